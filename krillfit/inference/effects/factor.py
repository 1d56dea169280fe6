"""The Cholesky factor L of a sparse symmetric matrix H = L·Lᵀ, in pure JAX.

Gaussian elimination of the pivots gives L = (I + M)·D^½, where D is their diagonal and M holds the
multipliers, which are the entries under each pivot divided by that pivot. The rows that are left
have a dense factor. L is NaN unless H is positive definite.

Each step is one loop over the lists in an `Elimination`, and has a derivative in reverse mode.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular

from krillfit.compiling import loops
from krillfit.compiling.loops import add_to_entry, entry
from krillfit.inference.effects.ordering import Elimination, Updates


class Factor(NamedTuple):
    roots: Any  # of the pivots
    multipliers: Any
    rest: Any

    @property
    def log_determinant(self) -> jax.Array:
        """Of L, which is half that of H."""
        return jnp.sum(jnp.log(jnp.concatenate([self.roots, jnp.diag(self.rest)])))


def factorised(layout: Elimination, entries: jax.Array) -> Factor:
    if not layout.is_dense:
        entries = _eliminated(layout.updates, entries)
    return Factor(
        roots=jnp.sqrt(entries[layout.pivots]),
        multipliers=entries[layout.below_entries] / entries[layout.below.sources],
        rest=jnp.linalg.cholesky(entries[layout.rest_entries]),
    )


def _eliminate(updates: Updates, entries: jax.Array) -> jax.Array:
    def turn(i: Any, entries: jax.Array) -> jax.Array:
        left, right, pivot = (entry(entries, entry(places, i)) for places in updates[1:])
        return add_to_entry(entries, entry(updates.targets, i), -left * right / pivot)

    return loops.loop(0, len(updates.targets), turn, entries)


def _eliminate_and_save(updates: Updates, entries: jax.Array) -> tuple[jax.Array, Any]:
    eliminated = _eliminate(updates, entries)
    return eliminated, (updates, eliminated)


def _elimination_adjoints(saved: Any, adjoints: jax.Array) -> tuple[None, jax.Array]:
    """The updates in reverse. Each reads only entries that are final, so none need be stored."""
    updates, entries = saved

    def turn(count: Any, adjoints: jax.Array) -> jax.Array:
        # Each update takes three turns, so that a turn writes to only one of its three operands.
        i, operand = count // 3, (count % 3).astype(int)
        places = [entry(each, i) for each in updates[1:]]
        left, right, pivot = (entry(entries, place) for place in places)
        slope = lax.select_n(operand, -right, -left, left * right / pivot) / pivot
        passed = slope * entry(adjoints, entry(updates.targets, i))
        return add_to_entry(adjoints, lax.select_n(operand, *places), passed)

    return None, loops.loop_back(0, 3 * len(updates.targets), turn, adjoints)


_eliminated = jax.custom_vjp(_eliminate)
_eliminated.defvjp(_eliminate_and_save, _elimination_adjoints)


def _divided(layout: Elimination, factor: Factor, vector: jax.Array) -> jax.Array:
    """D^(−½)·vector, in the pivots' rows."""
    roots = jnp.ones(len(vector)).at[layout.pivots].set(factor.roots)
    return vector / jnp.expand_dims(roots, range(1, vector.ndim))


def whitened(layout: Elimination, factor: Factor, vector: jax.Array) -> jax.Array:
    """L⁻¹·vector. Its squared length is the variance of a quantity with this gradient.

    Here and below, `vector` may also be a matrix with a vector in each column.
    """
    if layout.is_dense:
        return solve_triangular(factor.rest, vector, lower=True)
    vector = _divided(layout, factor, loops.solve(layout.below, -factor.multipliers, vector))
    rest = solve_triangular(factor.rest, vector[layout.rest], lower=True)
    return vector.at[layout.rest].set(rest)


def correlated(layout: Elimination, factor: Factor, vector: jax.Array) -> jax.Array:
    """L⁻ᵀ·vector. It turns white noise into a draw with H as its precision."""
    if layout.is_dense:
        return solve_triangular(factor.rest, vector, lower=True, trans="T")
    rest = solve_triangular(factor.rest, vector[layout.rest], lower=True, trans="T")
    vector = _divided(layout, factor, vector.at[layout.rest].set(rest))
    return loops.solve_transposed(layout.below, -factor.multipliers, vector)


def solved(layout: Elimination, factor: Factor, vector: jax.Array) -> jax.Array:
    """H⁻¹·vector."""
    return correlated(layout, factor, whitened(layout, factor, vector))


def variances(layout: Elimination, entries: jax.Array) -> jax.Array:
    """The diagonal of H⁻¹, which is the slope of ln det H in the diagonal of H."""
    slopes = jax.grad(lambda each: 2 * factorised(layout, each).log_determinant)(entries)
    return slopes[: layout.seeds.shape[1]]


def times(layout: Elimination, entries: jax.Array, vector: jax.Array) -> jax.Array:
    """H·vector."""
    (rows, pivots), below = layout.below, entries[layout.below_entries]
    product = entries[: len(vector)] * vector
    product = product.at[layout.rest].set(entries[layout.rest_entries] @ vector[layout.rest])
    return product.at[rows].add(below * vector[pivots]).at[pivots].add(below * vector[rows])
