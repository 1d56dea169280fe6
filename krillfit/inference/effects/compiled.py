"""The route on which JAX differentiates the joint density, and XLA compiles the derivatives.

It serves every model. A sparse Hessian takes one Hessian–vector product for each of its colours.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from krillfit.compiling.jit import jit
from krillfit.core.model import Floats, Integers
from krillfit.inference.effects import newton
from krillfit.inference.effects.colouring import find_pattern
from krillfit.inference.effects.factor import (
    Factor,
    correlated,
    factorised,
    solved,
    times,
    whitened,
)
from krillfit.inference.effects.marginal import Marginal, Mode, OuterArguments, joint, run
from krillfit.inference.effects.newton import NewtonEnd, Quadratic
from krillfit.inference.effects.ordering import Elimination
from krillfit.inference.evaluation.joint import Evaluation, Structure

_CHUNK = 16  # directions, rows or draws at a time

Output = Callable[[Evaluation], jax.Array]


class CompiledRoute:
    """See `Route`. Each function is compiled when it is first called."""

    def __init__(self, structure: Structure) -> None:
        def compiled(function: Callable[..., Any], **options: Any) -> Any:
            return jit(functools.partial(function, structure), **options)

        self._products = compiled(_products)
        self._slope = compiled(jax.value_and_grad(joint, argnums=2))
        self._descend = compiled(_descend)
        self._marginal = compiled(_marginal)
        self._pulled = compiled(_pulled, static_argnums=0)
        self._pushed = compiled(_pushed)
        self._densities = compiled(_densities)

    def pattern(self, outer: OuterArguments, u: Floats) -> sparse.csr_array:
        def multiply(directions: Floats) -> Floats:
            _, _, products = self._products(outer, u, directions)
            return np.asarray(products)

        return find_pattern(multiply, len(u))

    def slope(self, outer: OuterArguments, u: Floats) -> tuple[float, Floats]:
        value, gradient = self._slope(outer, u)
        return float(value), np.asarray(gradient)

    def descend(self, outer: OuterArguments, layout: Elimination, u: Floats) -> NewtonEnd:
        return self._descend(outer, layout, u)

    def marginal(self, outer: OuterArguments, layout: Elimination, u: Floats) -> Marginal:
        return jax.device_get(self._marginal(outer, layout, u))

    def compile_marginal(self, outer: OuterArguments, layout: Elimination, u: Floats) -> None:
        self._marginal.lower(outer, layout, u).compile()

    def location_roots(self, mode: Mode, rows: Integers) -> Floats:
        picked = sparse.eye_array(len(mode.outer.arguments.observations.weight), format="csr")[rows]
        return np.vstack([*self._roots(_locations, mode, picked)])

    def standard_errors(self, mode: Mode, weights: sparse.csr_array) -> Floats:
        size = len(mode.effects)
        if weights.shape[0] <= 2 * size:
            blocks = self._roots(_quantities, mode, weights)
            return np.concatenate([[], *(np.linalg.norm(block, axis=1) for block in blocks)])
        # With so many rows, a run for each effect is quicker than a run for each row.
        variances = np.zeros(weights.shape[0])
        for first in range(0, size, _CHUNK):
            slopes = weights @ np.asarray(self._pushed(mode, np.eye(size, _CHUNK, -first)))
            variances += np.einsum("ij,ij->i", slopes, slopes)
        return np.sqrt(variances)

    def _roots(self, output: Output, mode: Mode, weights: sparse.csr_array) -> Iterator[Floats]:
        for first in range(0, weights.shape[0], _CHUNK):
            rows = weights[first : first + _CHUNK].toarray()
            padded = np.pad(rows, ((0, _CHUNK - len(rows)), (0, 0)))  # one shape compiles once
            yield np.asarray(self._pulled(output, mode, padded))[: len(rows)]

    def densities(self, mode: Mode, noises: Floats) -> Floats:
        return np.asarray(self._densities(mode, noises))


compiled_route = functools.lru_cache(maxsize=32)(CompiledRoute)


def _in_chunks(function: Callable[[jax.Array], Any], rows: jax.Array) -> Any:
    """`function` of each `_CHUNK` rows, with zeros to fill the last. Its results are stacked."""
    padded = jnp.pad(rows, ((0, -len(rows) % _CHUNK), (0, 0)))
    return jax.lax.map(function, padded.reshape(-1, _CHUNK, rows.shape[1]))


def _products(structure: Structure, outer: OuterArguments, u: jax.Array, directions: Any) -> Any:
    """f, its gradient, and H times each direction."""
    slope = jax.value_and_grad(functools.partial(joint, structure, outer))
    push = jax.vmap(lambda direction: jax.jvp(slope, (u,), (direction,)), 0, (None, 0))
    if len(directions) <= 2 * _CHUNK:
        (value, gradient), (_, products) = push(directions)
        return value, gradient, products
    # A few at a time stay in the processor's cache, and their derivatives need little memory.
    (values, gradients), (_, products) = _in_chunks(jax.checkpoint(push), directions)
    return values[0], gradients[0], products.reshape(-1, len(u))[: len(directions)]


def _entries(layout: Elimination, products: jax.Array) -> jax.Array:
    return jnp.append(products, 0)[layout.sources]


def _quadratic(
    structure: Structure, outer: OuterArguments, layout: Elimination, u: jax.Array
) -> Quadratic:
    """One more product, along a direction whose entries all differ, checks the pattern."""
    check = jnp.asarray(np.sqrt(np.linspace(1, 3, len(u))))
    value, gradient, products = _products(structure, outer, u, jnp.vstack([layout.seeds, check]))
    entries = _entries(layout, products[:-1])
    unexplained = jnp.abs(products[-1] - times(layout, entries, check))
    stray = jnp.max(unexplained / (jnp.abs(products).sum(axis=0) + 1e-300))
    return Quadratic(value, gradient, entries, stray)


def _descend(
    structure: Structure, outer: OuterArguments, layout: Elimination, u: jax.Array
) -> NewtonEnd:
    return newton.descend(lambda u, _: _quadratic(structure, outer, layout, u), layout, u)


def _marginal(
    structure: Structure, outer: OuterArguments, layout: Elimination, u: jax.Array
) -> Marginal:
    def g(x: jax.Array, u: jax.Array) -> tuple[jax.Array, Factor]:
        value, _, products = _products(structure, outer._replace(x=x), u, layout.seeds)
        factor = factorised(layout, _entries(layout, products))
        return value + factor.log_determinant, factor

    def slope_in_u(x: jax.Array) -> jax.Array:
        return jax.grad(joint, argnums=2)(structure, outer._replace(x=x), u)

    def quantities(x: jax.Array, u: jax.Array) -> jax.Array:
        return run(structure, outer._replace(x=x), u).quantities

    def sensitivity(in_x: jax.Array, in_u: jax.Array) -> jax.Array:
        return jax.jvp(quantities, (outer.x, u), (in_x, in_u))[1]

    (value, factor), (g_by_x, g_by_u) = jax.value_and_grad(g, (0, 1), has_aux=True)(outer.x, u)
    shifts = -solved(layout, factor, jax.jacfwd(slope_in_u)(outer.x))
    sensitivities = jax.vmap(sensitivity, 1, 1)(jnp.eye(len(outer.x)), shifts)
    at_mode = run(structure, outer, u)
    volume = value - at_mode.parts.sum() - len(u) * math.log(2 * math.pi) / 2
    parts, gradient = jnp.append(at_mode.parts, volume), g_by_x + g_by_u @ shifts
    skew = whitened(layout, factor, g_by_u)
    return Marginal(parts, gradient, at_mode.quantities, sensitivities, shifts, factor, skew)


def _quantities(evaluation: Evaluation) -> jax.Array:
    return evaluation.quantities


def _locations(evaluation: Evaluation) -> jax.Array:
    return evaluation.comparison.location


def _pulled(structure: Structure, output: Output, mode: Mode, rows: jax.Array) -> jax.Array:
    """For each row of weights on an output, L⁻¹ times its gradient in u."""
    _, pull_back = jax.vjp(lambda u: output(run(structure, mode.outer, u)), mode.effects)
    (gradients,) = jax.lax.map(pull_back, rows)
    return whitened(mode.layout, mode.factor, gradients.T).T


def _pushed(structure: Structure, mode: Mode, noises: jax.Array) -> jax.Array:
    """The slopes of the quantities along L⁻ᵀ times each column of `noises`."""

    def slopes(move: jax.Array) -> jax.Array:
        return jax.jvp(
            lambda u: run(structure, mode.outer, u).quantities, (mode.effects,), (move,)
        )[1]

    return jax.vmap(slopes, 1, 1)(correlated(mode.layout, mode.factor, noises))


def _densities(structure: Structure, mode: Mode, noises: jax.Array) -> jax.Array:
    def of_chunk(noises: jax.Array) -> jax.Array:
        moves = correlated(mode.layout, mode.factor, noises.T).T
        return jax.lax.map(lambda move: joint(structure, mode.outer, mode.effects + move), moves)

    return _in_chunks(of_chunk, noises).ravel()[: len(noises)]


def from_noise(
    structure: Structure, outer: OuterArguments, layout: Elimination, start: Any, noise: Any
) -> tuple[jax.Array, jax.Array]:
    """Effects that would follow Laplace's approximation if `noise` were white; and ln |∂u/∂noise|.

    Both have derivatives in the parameters: one more step from the mode carries the mode's own.
    """
    end = _descend(structure, jax.lax.stop_gradient(outer), layout, start)
    slope = jax.grad(joint, argnums=2)(structure, outer, end.u)
    mode = end.u - solved(layout, end.factor, slope)
    factor = newton.damped_factor(layout, _quadratic(structure, outer, layout, mode), end.damping)
    return mode + correlated(layout, factor, noise), -factor.log_determinant
