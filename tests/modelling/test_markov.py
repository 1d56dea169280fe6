"""A process that is written once: its density, its simulation and its future, in closed form."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import by_name
from scipy import stats

import krillfit
from krillfit import (
    Future,
    InputError,
    Markov,
    Model,
    MultivariateNormal,
    Normal,
    Observable,
    Parameter,
    RandomEffect,
)

YEARS = np.arange(2000, 2008)
CATCH = np.array([3.0, 0, 5, 2, 8, 1, 4])
SEEN = np.array([101.0, 99, 103, 96, 98, 90, 93, 88])
ROWS = pd.DataFrame({"group": "stock", "year": YEARS, "value": SEEN, "sd": 2.0})


def grow(p, data, x):
    return Normal(jnp.maximum(x + p["gain"] - data["catch"], 10), p["sd"])


def walk(first=None, step=grow, **changes):
    parts = {
        "dynamics": lambda p, _: {"stock": p["x"], "last_squared": p["x"][-1] ** 2},
        "parameters": [Parameter("gain", 1), Parameter("sd", 1.5, free=False)],
        "random": [RandomEffect("x", YEARS, Markov(step, first))],
        "populations": ["stock"],
        "observables": {"stock": Observable(family="normal")},
        "data": {"catch": CATCH},
    }
    return Model(years=YEARS, **parts | changes)


@pytest.fixture(scope="module")
def fitted():
    return krillfit.fit(walk(Normal(100, 5)), observations=ROWS, starts=1, bias_correct=True)


def test_the_likelihood_and_the_bias_correction_are_the_normal_ones(fitted):
    gain, t = fitted.record["values"]["gain"], np.arange(8)
    mean, of_states = (
        100 + gain * t - np.append(0, np.cumsum(CATCH)),
        25 + 1.5**2 * np.minimum.outer(t, t),
    )
    whole = of_states + 4 * np.eye(8)
    density = stats.multivariate_normal.logpdf(SEEN, mean, whole)
    assert fitted.record["nll_full"] == pytest.approx(-density, abs=1e-8)
    variance = (of_states - of_states @ np.linalg.solve(whole, of_states))[-1, -1]
    row = by_name(fitted.tables["derived"]).loc["last_squared"]
    assert row.bias_corrected - row.estimate == pytest.approx(variance, rel=1e-5)


def test_the_default_future_is_the_same_process(fitted):
    options = {"catch": 6, "years": 4, "trials": 2000, "last_state": "mode", "trajectories": True}
    result = krillfit.project(fitted, **options)
    paths = result.tables["trial_trajectories"].query("level == 6").groupby("year")["stock[all]"]
    change = paths.mean()[2011] - paths.mean()[2007]
    assert change == pytest.approx(4 * (fitted.record["values"]["gain"] - 6), abs=0.2)
    assert paths.std()[2011] == pytest.approx(1.5 * 2, rel=0.05)
    assert any("The whole catch counts as taken" in text for text in result.warnings)


def test_the_decision_rule_with_a_known_unexploited_stock():
    future = Future(spawning="stock", unexploited=lambda p, past: (100.0, 200.0))
    run = krillfit.simulate(walk(future=future), observations=ROWS, set={"gain": 0})
    last = run.trajectories.value.iloc[-1]
    rule = krillfit.project(run, decision_rule=True, years=1, catch=3, trials=4000).tables[
        "decision_rule"
    ]
    expected = np.array([last - 20 - stats.norm.ppf(0.9) * 1.5, last - 75])
    assert np.all(np.abs(rule.catch - expected) < 3 * rule.se) and rule.se.max() < 0.1
    assert (rule.catch / rule.gamma).tolist() == pytest.approx([200, 200])


def test_a_first_state_with_no_density_is_held_and_other_effects_are_drawn_first():
    effects = [
        RandomEffect("x", YEARS, Markov(lambda p, data, x: Normal(x + p["drift"][0], 1e-6))),
        RandomEffect("drift", ["one"], Normal(3, 0.5)),
    ]
    model = walk(random=effects)
    runs = [krillfit.simulate(model, observations=ROWS, noise=True, seed=seed) for seed in (1, 2)]
    drawn = np.array([run.tables["simulated_trajectories"].value for run in runs])
    assert drawn[:, 0] == pytest.approx(runs[0].trajectories.value[0])
    steps = np.diff(drawn)
    assert np.ptp(steps, axis=1).max() < 1e-4 and np.all(np.abs(steps - 3) < 2)
    assert abs(steps[0, 0] - steps[1, 0]) > 1e-3


def test_a_multivariate_step_has_its_density_and_its_correlation():
    years, covariance = range(1, 401), np.array([[1, 1.6], [1.6, 4]])
    model = Model(
        dynamics=lambda p, _: {"level": p["u"]},
        parameters=[],
        random=[
            RandomEffect(
                "u",
                (["a", "b"], years),
                Markov(lambda p, _, u: MultivariateNormal(u, covariance), Normal(0, 1)),
            )
        ],
        observables={"level": Observable(["a", "b"], family="normal")},
        years=years,
    )
    rows = pd.DataFrame(
        {"group": "level", "area": ["a", "b"], "year": 3, "value": [1.0, 5], "sd": 1}
    )
    run = krillfit.simulate(model, observations=rows, noise=True)
    density = stats.multivariate_normal.logpdf([1, 5], cov=2 * np.eye(2) + 2 * covariance)
    assert run.record["nll_full"] == pytest.approx(-density, abs=1e-7)
    drawn = run.tables["simulated_trajectories"].value.to_numpy().reshape(2, -1)
    np.testing.assert_allclose(np.cov(np.diff(drawn)), covariance, rtol=0.2)


def test_a_catch_sets_a_process_that_is_fishing_mortality():
    effects = [
        RandomEffect("x", YEARS, Markov(lambda p, _, x: Normal(x - jnp.exp(p["f"]), 0.01)), 4.6),
        RandomEffect(
            "f", YEARS, Markov(lambda p, _, f: Normal(f, 0.1), Normal(-4, 0.1), "landed"), -4
        ),
    ]
    model = walk(
        random=effects,
        dynamics=lambda p, _: {
            "stock": jnp.exp(p["x"]),
            "landed": -jnp.exp(p["x"]) * jnp.expm1(-jnp.exp(p["f"])),
        },
    )
    run = krillfit.simulate(model, observations=ROWS)
    fans = krillfit.project(run, catch=10, years=3, trials=2, set={"noise": False}).tables["fans"]
    assert np.diff(fans[fans.level == 10]["median"]) == pytest.approx([-10] * 3)


def test_a_future_that_the_process_does_not_give_is_refused_or_warned_of():
    summed = walk(dynamics=lambda p, _: {"stock": jnp.cumsum(p["x"]) / jnp.arange(1, 9)})
    with pytest.raises(InputError, match="stock depends on the states of earlier years"):
        krillfit.project(krillfit.simulate(summed, observations=ROWS), catch=1)
    unfished = krillfit.simulate(walk(step=lambda p, _, x: Normal(x, 1)), observations=ROWS)
    result = krillfit.project(unfished, catch=5, years=2, trials=2)
    assert result.tables["summary"].catch[0] == 0
    assert any("No catch enters this model" in text for text in result.warnings)
    with pytest.raises(InputError, match="`spawning` and `unexploited`"):
        krillfit.project(unfished, decision_rule=True)
