"""Lanes against `jax.vmap`, on named and random programs and on every shipped model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from programs import NAMED, POINT, SIZE, random_program
from pytest import approx

import krillfit
from krillfit.compiling import lanes
from krillfit.fitting.opening import open_fit
from krillfit.inference.evaluation.joint import evaluate

PROGRAMS = {program.__name__: program for program in NAMED}
PROGRAMS |= {f"seed {seed}": random_program(seed) for seed in range(10, 18)}
ROWS = np.random.default_rng(1).uniform(0.2, 0.9, (2 * lanes.WIDTH, SIZE))
# The others differ from one of these only in their reference set.
FITS = [name for name in krillfit.list_fits().name if name != "smom-factorial"]


def quickly(function, *arguments):
    options = {"xla_backend_optimization_level": 0}
    return jax.device_get(jax.jit(function, compiler_options=options)(*arguments))


@pytest.mark.parametrize("name", PROGRAMS)
def test_values_and_jacobians(name):
    program = PROGRAMS[name]

    def both_ways(rows, point):
        slopes = lanes.jacobian(lambda z: (program(z), None), point)[1]
        by_jax = jax.vmap(program)(rows), jax.jacfwd(program)(point)
        return (lanes.over_rows(program)(rows), slopes), by_jax

    for ours, theirs in zip(*quickly(both_ways, ROWS, POINT), strict=True):
        assert ours == approx(theirs, rel=1e-11, abs=1e-12)


def test_what_has_no_rule_is_left_to_vmap():
    def program(z):
        halved = jax.lax.while_loop(lambda x: x > z[1] / 9, lambda x: x / 2, z[0])
        either = jax.lax.cond(z[2] > 0.5, jnp.sin, jnp.cos, z[3])
        solved = jnp.linalg.solve(z[:9].reshape(3, 3) + 2 * jnp.eye(3), z[9:12])
        return jnp.hstack([halved, either, solved, jnp.sort(z), z[jnp.argmax(z[:5])]])

    assert quickly(lanes.over_rows(program), ROWS) == approx(quickly(jax.vmap(program), ROWS))


def test_a_nan_stays_in_its_lane():
    rows = ROWS.copy()
    rows[3] = np.nan
    found = quickly(lanes.over_rows(PROGRAMS["reductions"]), rows)
    assert np.flatnonzero(np.isnan(found).any(axis=1)).tolist() == [3]


@pytest.mark.parametrize("name", FITS)
def test_each_shipped_model(name):
    objective = open_fit(name).objective
    space = objective.space
    shifts = 1e-3 * space.width * np.random.default_rng(0).normal(size=(8, len(space.start)))
    rows = np.clip(space.start + shifts, space.lower, space.upper)

    def run(x):
        found = evaluate(objective.structure, x, objective.arguments)
        return jnp.hstack([found.quantities, found.comparison.nll, found.terms])

    ours, theirs = quickly(lambda x: (lanes.over_rows(run)(x), jax.vmap(run)(x)), rows)
    assert np.ptp(theirs[:, np.isfinite(theirs).all(axis=0)], axis=0).max() > 0
    np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-9)
