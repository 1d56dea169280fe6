"""The tape and its sweeps, against JAX's own derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from programs import NAMED, POINT, SIZE, copies_in_innermost_loops, random_program
from pytest import approx

from krillfit.compiling.tape import TapedFunction, Untapeable, narrow, record, wide
from krillfit.compiling.tape.graph import graph_of

PARAMETERS, WEIGHT = 2, 0.1
INPUTS = np.append(POINT, WEIGHT)
CLOSE = {"rel": 1e-9, "abs": 1e-9}
PROGRAMS = {program.__name__: program for program in NAMED}
PROGRAMS |= {f"seed {seed}": random_program(seed) for seed in range(6)}


def with_total(program):
    """Its outputs follow one that rests on them all, and on a passive input."""

    def outputs(z, weight, _constants=None):
        found = program(z)
        return jnp.append(weight[0] * jnp.sum(jnp.sin(found)) ** 2, found)

    return outputs


def taped(outputs):
    return TapedFunction(record(outputs, SIZE, 1).only(slice(None)), PARAMETERS)


@pytest.mark.parametrize("name", PROGRAMS)
def test_derivatives_to_the_third(name):
    outputs = with_total(PROGRAMS[name])
    function = taped(outputs)
    here, directions = function.at(INPUTS), np.zeros((SIZE, 40))  # more than one batch
    directions[function.input_order] = np.triu(np.sin(np.outer(POINT, 9 * POINT[:40])))

    def by_jax(z):
        def values(z):
            return outputs(z, [WEIGHT])

        def trace(z):
            hessian = jax.hessian(lambda z: values(z)[0])(z)
            return jnp.trace(directions.T @ hessian @ directions) / 2, hessian

        moved = jax.vmap(values)(z[jnp.newaxis] + directions.T / 10)[:, 0]
        return values(z), jax.jacfwd(values)(z), *jax.grad(trace, has_aux=True)(z), moved

    reference = jax.jit(by_jax, compiler_options={"xla_backend_optimization_level": 0})
    values, jacobian, third, hessian, moved = jax.device_get(reference(POINT))
    assert here.outputs == approx(values, **CLOSE)
    assert here.gradient() == approx(jacobian[0], **CLOSE)
    assert here.jacobian_times(directions) == approx(jacobian @ directions, **CLOSE)
    assert here.hessian() == approx(hessian, **CLOSE)
    assert here.hessian(with_parameters=False) == approx(hessian[2:, 2:], **CLOSE)
    assert here.trace_gradient(directions) == approx(third, **CLOSE)
    assert function.at_many(INPUTS, directions / 10) == approx(moved, **CLOSE)


def test_an_infinite_slope_spoils_no_other_derivative():
    """The first parameter is 0, where its root has an infinite slope."""

    def outputs(z, _weight, _constants):
        total = jnp.sum((z[2:] + jnp.sqrt(z[0])) ** 3)
        return jnp.stack([total, jnp.where(z[0] > 0, jnp.log(z[0]), z[2] ** 2)])

    here = taped(outputs).at(np.append(0, INPUTS[1:]))
    assert not np.isfinite(here.gradient()[0])
    assert here.hessian(with_parameters=False) == approx(np.diag(6 * POINT[2:]))
    slopes = here.jacobian_times(np.eye(SIZE))
    assert np.isinf(slopes[0, 0]) and slopes[0, 2:] == approx(3 * POINT[2:] ** 2)
    assert slopes[1] == approx(2 * POINT[2] * np.eye(SIZE)[2])


def test_constants_are_folded_and_repeats_are_shared():
    def outputs(z, _weight, constants):
        twice = z[0] * z[1] + z[1] * z[0]
        return jnp.stack([twice * jnp.exp(constants).sum() + 0 * jnp.log(z).sum()])

    tape = record(outputs, SIZE, 1, np.zeros(3)).only(slice(None))
    assert len(tape.codes) - tape.leaves == 3 and 3 in tape.constants


def test_no_sweep_copies_an_array_at_every_turn():
    """That would leave every answer right, and make a fit a hundred times slower."""
    graph = graph_of(record(with_total(NAMED[1]), SIZE, 1).only(slice(1)), PARAMETERS)
    values, directions = np.ones(len(graph.nodes.codes)), np.eye(SIZE)
    model = jax.eval_shape(narrow.row_model, graph, values)
    for sweep, *arguments in [
        (narrow.values, graph.nodes, INPUTS),
        (narrow.row_model, graph, values),
        (wide.first_output, graph.nodes, INPUTS, directions),
        (wide.hessian, graph.rows, model, SIZE),
        (wide.trace_slopes, graph.rows, model, directions),
    ]:
        assert not copies_in_innermost_loops(sweep, *arguments), sweep.__name__


def test_such_a_copy_would_be_seen():
    def swaps(array, places):
        def turn(i, array):
            return array.at[places[i]].set(array[i]).at[i].set(array[places[i]])

        return lax.fori_loop(0, len(places), turn, array)

    assert copies_in_innermost_loops(swaps, np.ones(99), np.arange(99))


@pytest.mark.parametrize(
    ("program", "reason"),
    [
        (jnp.sort, "sorts"),
        (lambda z: z[jnp.argmax(z), None], "an index depends"),
        (lambda z: z[(9 * z).astype(int)], "whole number"),
        (lambda z: lax.cond(z[0] > 0, jnp.sin, jnp.cos, z), "cond"),
        (lambda z: jnp.linalg.solve(z[:4].reshape(2, 2), z[:2]), "matrix"),
        (lambda z: z.astype("float32").astype(float), "float32"),
        (lambda z: lax.fori_loop(0, 10**7, lambda _, z: jnp.sin(z), z), "too long"),
        (lambda z: z @ jnp.ones((SIZE, 10**5)), "too large"),
        (lambda z: jnp.outer(z, jnp.arange(50_000.0)).ravel(), "more than 2,000,000"),
    ],
)
def test_what_cannot_be_taped_says_why(program, reason):
    with pytest.raises(Untapeable, match=reason):
        record(lambda z, *_: program(z), SIZE, 1)
