"""Margins and anchors, on small models of a user's own with known answers."""

import numpy as np
import pytest
from helpers import MODELS, Z95, by_name, counts, curve_model, warning_with
from pytest import approx

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.inference.profile.one_side import ProfileSide

HUNTED = MODELS / "hunted.py"


@pytest.fixture
def fenced(write):
    """ln N is a in 2000 and b in 2001, and a + b may not exceed `most`."""

    def fit(most, **options):
        source = curve_model("jnp.where(t == 0, p['a'], p['b'])", "'a', 3, -5, 5", "'b', 3, -5, 5")
        source = source.replace(
            "return {", f"return {{'margins': jnp.array([{most} - p['a'] - p['b']]), "
        )
        model = write("model.py", source.replace("Model(d", "Model(margins=['a + b is small'], d"))
        return krillfit.fit(model, observations=counts([2000, 2001], np.e, 1.0), **options)

    return fit


def test_a_minimum_on_a_margin_from_an_infeasible_start(fenced):
    result = fenced(0, starts=1)
    assert result.converged and warning_with(result, "edge of what is feasible", "a + b is small")
    assert (
        list(result.estimates.estimate) == approx([0, 0], abs=1e-3)
        and result.estimates.se.isna().all()
    )
    # Upwards, b = −a and −lnL = 1 + a². Downwards, b is free again once a is under −1.
    assert result.estimates.upper[0] == approx(Z95 / np.sqrt(2), abs=2e-3)
    assert result.estimates.lower[0] == approx(1 - np.sqrt(Z95**2 + 2), abs=2e-3)


def test_a_margin_that_cannot_be_kept(fenced):
    result = fenced(-20)
    assert not result.converged and warning_with(result, "infeasible", "a + b is small")


def test_a_stock_hunted_to_a_millionth():
    """The counts after the hunt fix the survivors and r, by regression; N0 follows from those."""
    years = np.array([2030, 2033, 2036, 2040])
    truth = 10 * np.exp(0.1 * (years - 2030))
    result = krillfit.fit(HUNTED, observations=counts(years, truth, 0.1), starts=2)
    estimates, error = by_name(result.estimates), 0.1 / np.sqrt(np.sum((years - years.mean()) ** 2))
    assert result.converged
    assert list(estimates.estimate) == approx([(1e7 + 10) * np.exp(-3), 0.1], rel=1e-6)
    assert estimates.se["r"] == approx(error, rel=1e-3)
    rates = 0.1 + Z95 * error * np.array([-1, 1])
    assert list(estimates.loc["r", ["lower", "upper"]]) == approx(rates, rel=1e-3)
    assert list(estimates.loc["N0", ["upper", "lower"]]) == approx(
        1e7 * np.exp(-30 * rates), rel=2e-3
    )


def test_the_open_end_of_a_curve_is_on_the_profile(fenced):
    """−lnL = [(a − 1)² + (b − 1)²]/2. The point that shows that b = 5 is reached has a poor a."""
    fenced(99, starts=1, profile=False)
    problem = open_fit("model.py", observations=counts([2000, 2001], np.e, 1.0))
    best, end = (problem.objective.local(np.array(x, float)) for x in ([1, 1], [2.5, 5]))
    (b,) = problem.quantities("b")
    side = ProfileSide(problem.objective, best, b, 1, accuracy=1e-3, visit=lambda _: None)
    last = side.curve(end, steps=4, steps_beyond=0)[-1]
    assert last.x == approx([1, 5], abs=1e-2) and last.nll == approx(8, abs=1e-3)
