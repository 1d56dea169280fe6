"""Curved valleys, plateaus, merging rates, kinks and bounds. SciPy gives the answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import counts, curve_model
from pytest import approx
from scipy.optimize import least_squares

import krillfit

T = np.arange(11.0)
LEVEL = counts(np.arange(2000, 2006), [95, 110, 102, 90, 108, 99], 0.1)
# The curve, its true parameters, and a far start.
REGRESSIONS = {
    "valley": ("b[0] * jnp.exp(b[1] / (b[2] + 50 + 7 * t))", [0.006, 6000, 350], [0.02, 4000, 250]),
    "plateau": ("b[0] * (1 - jnp.exp(-b[1] * (t + 1)))", [210, 0.5], [1, 1]),
    "rates": (
        "b[0] * jnp.exp(-b[1] * t / 5) + b[2] * jnp.exp(-b[3] * t / 5)",
        [1, 0.5, 3, 3],
        [0.3, 0.9, 6, 5],
    ),
    "rational": (
        "b[0] * (t + 1) * (t + b[1]) / (t * t + b[2] * t + b[3])",
        [2, 3, 1, 9],
        [25, 39, 41, 39],
    ),
}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_far_start_between_wide_bounds(write, name):
    formula, truth, start = REGRESSIONS[name]

    def log_curve(b):
        return jnp.log(eval(formula, {"jnp": jnp, "b": b, "t": T}))

    data = log_curve(np.array(truth)) + 1e-3 * np.random.default_rng(0).normal(size=11)
    residuals = jax.jit(lambda b: (log_curve(b) - data) / 1e-3)
    known = least_squares(residuals, truth, jax.jacfwd(residuals), xtol=1e-14, ftol=1e-14)
    source = curve_model(
        f"jnp.log({formula})".replace("b[", "p['b']["),
        *(f"'b[{i}]', {s}, {-1000 * s}, {1000 * s}" for i, s in enumerate(start)),
    )
    observed = counts(2000 + T.astype(int), np.exp(data), 1e-3)
    result = krillfit.fit(write("m.py", source), observations=observed, starts=1, profile=False)
    assert result.converged and result.nll == approx(known.cost, abs=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(known.jac.T @ known.jac)))
    assert sorted(result.estimates.se) == approx(sorted(errors), rel=0.1)
    assert not any("told apart" in text for text in result.warnings)


def test_a_minimum_on_a_kink_converges(write):
    source = curve_model("5 + jnp.abs(p['a'] - p['b']) + (p['b'] - 1) ** 2", *_two(0.3, -2))
    result = krillfit.fit(write("m.py", source), observations=LEVEL, starts=1, profile=False)
    assert result.converged and list(result.estimates.estimate) == approx([1, 1], abs=1e-3)


def _two(a, b):
    return f"'a', {a}, -9, 9", f"'b', {b}, -9, 9"


def test_an_infinite_slope_on_a_bound_is_no_saddle(write):
    source = curve_model("jnp.log(120 + 30 * jnp.sqrt(p['a']))", "'a', 0.5, 0, 1")
    result = krillfit.fit(write("m.py", source), observations=LEVEL)
    assert result.converged and result.nll == approx(10.971402, abs=1e-6)
    assert (result.estimates.estimate[0], result.estimates.on_bound[0]) == (0, "lower")


def test_jittered_starts_avoid_a_bound_where_the_model_cannot_run(write):
    model = write("m.py", curve_model("jnp.log(p['N'])", "'N', 50, 0, 1e5"))
    result = krillfit.diagnose(krillfit.fit(model, observations=LEVEL), "jitter", model=model)
    assert result.record["diagnostics"]["jitter"][0].startswith("20 of 20")
