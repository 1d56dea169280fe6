"""The Cholesky factor L of a sparse matrix, in pure JAX. It is NaN unless that is positive."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from krillfit.inference.effects.ordering import Layout


class Factor(NamedTuple):
    roots: tuple[jax.Array, ...]  # each round's part of the diagonal
    columns: tuple[jax.Array, ...]
    rest: jax.Array

    @property
    def log_determinant(self) -> jax.Array:
        """Of L."""
        return jnp.sum(jnp.log(jnp.concatenate([*self.roots, jnp.diag(self.rest)])))


def factorised(layout: Layout, entries: jax.Array) -> Factor:
    roots, columns = [], []
    for each in layout.rounds:
        roots.append(jnp.sqrt(entries[each.pivots]))
        columns.append(column := entries[each.entries] / roots[-1][each.owners])
        entries = entries.at[each.targets].add(-column[each.left] * column[each.right])
    return Factor(tuple(roots), tuple(columns), jnp.linalg.cholesky(entries[layout.rest_entries]))


def whitened(layout: Layout, factor: Factor, vector: jax.Array) -> jax.Array:
    """L⁻¹·vector. Its squared length is the variance of a quantity with this gradient."""
    for each, root, column in zip(layout.rounds, factor.roots, factor.columns, strict=True):
        own = vector[each.pivots] / root
        vector = vector.at[each.pivots].set(own).at[each.rows].add(-column * own[each.owners])
    return vector.at[layout.rest].set(
        solve_triangular(factor.rest, vector[layout.rest], lower=True)
    )


def coloured(layout: Layout, factor: Factor, vector: jax.Array) -> jax.Array:
    """L⁻ᵀ·vector. It turns white noise into a draw with this matrix as its precision."""
    rest = solve_triangular(factor.rest, vector[layout.rest], lower=True, trans="T")
    vector = vector.at[layout.rest].set(rest)
    for each, root, column in [*zip(layout.rounds, factor.roots, factor.columns, strict=True)][
        ::-1
    ]:
        own = vector[each.pivots].at[each.owners].add(-column * vector[each.rows])
        vector = vector.at[each.pivots].set(own / root)
    return vector


def solved(layout: Layout, factor: Factor, vector: jax.Array) -> jax.Array:
    return coloured(layout, factor, whitened(layout, factor, vector))
