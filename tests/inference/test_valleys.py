"""Likelihoods with several valleys, and the compiled descent that makes many searches quick."""

import os

import numpy as np
import pytest
from helpers import MODELS, by_name, counts, curve_model
from pytest import approx
from scipy.optimize import brentq

import krillfit
from krillfit.core.progress import no_progress
from krillfit.fitting.opening import open_fit
from krillfit.inference.search.starts import minimise
from krillfit.inference.search.valleys import survey
from krillfit.inference.solve.downhill import descend
from krillfit.inference.solve.penalty import Axis, Penalty

YEARS = np.array([2030, 2033, 2036, 2040])
RECOVERY = counts(YEARS, 10 * np.exp(0.1 * (YEARS - 2030)) * [1.1, 0.9, 1, 1.05], 0.1)
CUTOFF = 1.920729410347062


def residual(a, b):
    """Its square has a wide valley at 0, and a narrow one at (9.9, 9.9) behind one at (9.9, 0)."""
    wide = np.sqrt(a**2 + b**2 + 1)
    between = np.sqrt(400 * (a - 9.9) ** 2 + b**2 + 6.2)
    narrow = np.sqrt(400 * (a - 9.9) ** 2 + 400 * (b - 9.9) ** 2 + 2)
    return np.minimum(np.minimum(wide, between), narrow)


@pytest.fixture
def three_valleys(write):
    formula = (
        "jnp.sqrt(jnp.minimum(jnp.minimum(A**2 + B**2 + 1, 400 * (A - 9.9) ** 2 + B**2 + 6.2), "
        "400 * (A - 9.9) ** 2 + 400 * (B - 9.9) ** 2 + 2))"
    )
    formula = formula.replace("A", "p['a']").replace("B", "p['b']")
    write("model.py", curve_model(formula, "'a', 0.5, -10, 10", "'b', 0.5, -10, 10"))
    return write("fit.toml", "model = 'model.py'\nstarts = 1\nhops = 1\n")


def test_the_survey_reaches_a_valley_through_one_above_the_cutoff(three_valleys):
    objective = open_fit(three_valleys, observations=counts([2000], 1.0, 1.0)).objective
    best = minimise(objective, objective.space.start)
    ends = survey(objective, best, best.nll + CUTOFF, no_progress)
    assert best.nll == approx(0.5) and {round(end.nll, 2) for end in ends} == {0.5, 1, 3.1}


@pytest.mark.parametrize("seed", [0, 1])
def test_limits_cover_a_narrow_valley_whatever_the_seed(three_valleys, seed):
    result = krillfit.fit(three_valleys, observations=counts([2000], 1.0, 1.0), seed=seed)
    edge = brentq(lambda b: residual(9.9, b) ** 2 / 2 - 0.5 - CUTOFF, 9.9, 10)
    assert list(result.estimates.upper) == approx([edge, edge], abs=1e-3)
    assert list(result.estimates.lower) == approx([-np.sqrt(2 * CUTOFF)] * 2, abs=1e-3)


@pytest.mark.parametrize("is_held", [False, True])
def test_the_compiled_descent_ends_where_numpys_does(is_held):
    objective = open_fit(MODELS / "hunted.py", observations=RECOVERY).objective
    penalty = Penalty(Axis(objective.index.named("r"), 200.0), 0.13 / 200, 2e4) if is_held else None
    for values in ({"N0": 2e6, "r": 0.06}, {"N0": 3e5, "r": 0.15}, {"N0": 9e6, "r": 0.02}):
        start = objective.local(objective.space.vector(values))
        start, ends = penalty.attach(start) if penalty else start, []
        for objective.compiles_descents in (False, True):
            ends.append(descend(objective, start, tolerance=1e-12, penalty=penalty))
        assert ends[1].nll == approx(ends[0].nll, abs=1e-8) and ends[1].nll < start.nll - 1
        assert ends[1].x == approx(ends[0].x, rel=1e-5)
        if not is_held:  # the slope of a regression
            assert ends[1].x[1] == approx(np.polyfit(YEARS, np.log(RECOVERY.value), 1)[0], rel=1e-5)


def test_no_digit_depends_on_the_cores(monkeypatch):
    """This model is heavy enough for its searches to share threads."""

    def on(cores):
        monkeypatch.setattr(os, "cpu_count", lambda: cores)
        return by_name(krillfit.fit("mori-butterworth", starts=2, profile=False).estimates)

    assert on(1).estimate.to_dict() == on(4).estimate.to_dict()
