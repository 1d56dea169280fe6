"""The engine's shortcuts give what the long way gives."""

import io

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import Z95, by_name, counts, curve_model
from numpy.testing import assert_allclose

import krillfit
from krillfit.fitting.opening import open_fit
from krillfit.inference.neighbours import points_near
from krillfit.inference.profile.newton_limits import newton_limits
from krillfit.inference.search.starts import minimise
from krillfit.storage import csv_tables

# Each of 20 years has a level of its own, until the first passes 2 and lifts all the others.
SWITCH = curve_model(
    "p['a'][:11] + p['a'][9:] + jnp.maximum(p['a'][0] - 2, 0)",
    *(f"'a[{i}]', 0.1, -5, 5" for i in range(20)),
)


def test_packed_jacobians_are_the_whole_ones():
    problem = open_fit("smom-extended")
    objective, space = problem.objective, problem.space
    whole = jax.jit(jax.jacfwd(lambda x: objective.trace(x).quantities))
    assert objective.blocks()[0].max() == 17
    for x in np.random.default_rng(0).uniform(space.lower, space.upper, (5, len(space.free))):
        point, expected = objective.local(x), whole(x)
        is_finite = np.isfinite(point.quantities)
        error = np.abs(point.sensitivities[:] - expected)[is_finite]
        assert (
            error <= 1e-10 * (np.abs(expected) + np.abs(point.quantities)[:, None])[is_finite]
        ).all()


def test_a_link_that_was_hidden_at_the_start_comes_to_light(write):
    observed = counts(np.arange(2000, 2011), np.ones(11), 0.5)
    problem = open_fit(write("switch.py", SWITCH), observations=observed)
    objective, x = problem.objective, problem.space.start
    base = objective.local(x)
    assert objective.blocks()[0].max() > 5
    xs = x + 3 * np.eye(20)[[0, 5]]
    nearby = points_near(objective, base, xs)
    assert objective.blocks()[0].max() == 0
    assert_allclose(nearby[0].root[:, 0], [4] + [2] * 10)
    for point, x in zip(nearby, xs, strict=True):
        assert_allclose(point.scores, objective.local(x).scores)


def test_newton_limits_of_a_linear_model_are_walds(write):
    model = curve_model(
        "p['a'] + p['b'] * t + p['c'] * t**2", "'a', 0, -9, 9", "'b', 0, -9, 9", "'c', 0, -0.01, 9"
    )
    years = np.arange(11.0)
    problem = open_fit(
        write("curve.py", model),
        observations=counts(2000 + np.arange(11), np.exp(1 + years / 5), 0.5),
    )
    best = minimise(problem.objective, problem.space.start)
    limits = {
        (limit.parameter, limit.side): limit
        for limit in newton_limits(problem.objective, best, range(3), Z95, 2e-6)
    }
    design = np.vander(years, 3, increasing=True) / 0.5
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert len(limits) == 6
    assert [key for key, limit in limits.items() if limit.is_open] == [(2, 0)]
    # These three leave c above its bound.
    for (i, side), centre in {(0, 1): 1, (1, 0): 0.2, (2, 1): 0}.items():
        assert limits[i, side].x[i] == pytest.approx(
            centre + (2 * side - 1) * Z95 * errors[i], rel=1e-5
        )


@pytest.mark.parametrize("changes", [{}, {"S[fish]": 0.6, "h[fish]": 0.47, "S[seals]": 0.96}])
def test_newton_limits_are_those_of_the_search(monkeypatch, changes):
    def limits():
        return by_name(krillfit.fit("smom-extended", set=changes, starts=1).estimates)

    direct = limits()
    monkeypatch.setattr("krillfit.inference.profile.region.newton_limits", lambda *_: [])
    searched = limits()
    assert_allclose(direct[["lower", "upper"]], searched[["lower", "upper"]], rtol=1e-3)
    assert direct.note.tolist() == searched.note.tolist()


def test_csv_files_are_as_pandas_writes_them():
    generator = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "text": ["a,b", 'say "x"', "two\nlines", "", None, "é"],
            "number": [*generator.lognormal(0, 30, 2), np.nan, np.inf, 1e22, 1.0],
            "whole": pd.array([1, None, 3, 1, 10**15, 0], "Int64"),
            "flag": [True, False] * 3,
            "mixed": pd.Series([1, True, 1.0, "x", None, 0.1], dtype=object),
        }
    )
    assert csv_tables.to_csv(table) == table.to_csv(index=False, lineterminator="\n").encode(
        "utf-8-sig"
    )
    assert list(pd.read_csv(io.BytesIO(csv_tables.to_csv(table[:0])))) == list(table)


def test_a_better_fit_on_the_way_to_a_direct_limit_is_not_passed_over(write):
    """The start is a shallow minimum, and the first step lands in a deeper one at a = 0.25."""
    bumps = "0.5 - 0.01 * jnp.exp(-(p['a'] * 20)**2) - 0.3 * jnp.exp(-((p['a'] - 0.25) * 20)**2)"
    model = write("bumps.py", curve_model(bumps, "'a', 0, -0.5, 0.5"))
    result = krillfit.fit(model, observations=counts([2000], [1.0], 1.0), starts=1)
    assert result.estimates.estimate.item() == pytest.approx(0.25, abs=1e-4)


def test_limits_where_one_direction_is_a_trillion_times_steeper(write):
    formula = "1e12 * (p['b'] - p['c']) * (t == 0) + (p['a'] + p['b'] - p['c']) * (t > 0)"
    model = write(
        "steep.py", curve_model(formula, "'a', 0, -5, 5", "'b', 0, -1, 1", "'c', 0, -1, 1")
    )
    limits = krillfit.fit(
        model, observations=counts([2000, 2001], [1.0, 1.0], 1.0), starts=1
    ).estimates
    assert_allclose([limits.lower[0], limits.upper[0]], [-Z95, Z95], rtol=1e-4)


def test_the_curves_of_a_linear_model_are_parabolas(write):
    model = curve_model("p['a'] + p['b'] * t", "'a', 0, -9, 9", "'b', 0, -9, 9")
    rows = counts(2000 + np.arange(11), np.exp(1 + np.arange(11) / 5), 0.5)
    curves = krillfit.fit(write("line.py", model), observations=rows).tables["profiles"]
    design = np.vander(np.arange(11.0), 2, increasing=True) / 0.5
    variances = np.diag(np.linalg.inv(design.T @ design))
    for (_, own), centre, variance in zip(curves.groupby("name"), (1, 0.2), variances, strict=True):
        assert len(own) > 10 and own.delta_nll.iloc[[0, -1]].min() > Z95**2 / 2
        assert_allclose(own.delta_nll, (own.value - centre) ** 2 / variance / 2, atol=1e-6)
