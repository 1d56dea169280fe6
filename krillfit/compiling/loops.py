"""Loops over lists of instructions. XLA compiles each as quickly for a million as for ten.

The tape's sweeps and the sparse Cholesky factorisation are built from these. Two rules keep such a
loop fast:

- A turn writes to an array only after its last read of the array's old contents. Otherwise XLA
  copies the whole array at every turn, which is a hundred times slower. A test checks the compiled
  code for such copies.
- Indices are unsigned, or JAX tests each one for being negative.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike, NDArray

State = TypeVar("State")
Indices = NDArray[np.uint32]


def indices(values: ArrayLike) -> Indices:
    return np.asarray(values).astype(np.uint32)


def entry(array: Any, i: Any) -> jax.Array:
    """`array[i]`, for one index."""
    return lax.dynamic_index_in_dim(array, i, keepdims=False)


def with_entry(array: jax.Array, i: Any, value: Any) -> jax.Array:
    return lax.dynamic_update_index_in_dim(array, value, i, 0)


def add_to_entry(array: jax.Array, i: Any, value: Any) -> jax.Array:
    return with_entry(array, i, entry(array, i) + value)


def take(array: Any, places: Any) -> jax.Array:
    """`array[places]`, for many indices that are known to be in range."""
    return array.at[places].get(mode="promise_in_bounds")


def loop(first: Any, stop: Any, turn: Callable[[Any, State], State], state: State) -> State:
    """`state = turn(i, state)` for each i in `range(first, stop)`."""
    if isinstance(first, int) and isinstance(stop, int) and first >= stop:
        return state  # the arrays may be empty, and then the turn cannot be traced
    return lax.fori_loop(jnp.uint32(first), jnp.uint32(stop), turn, state)


def loop_back(first: Any, stop: int, turn: Callable[[Any, State], State], state: State) -> State:
    """As `loop`, but from the last i to the first."""
    return loop(0, stop - first, lambda i, now: turn(np.uint32(stop - 1) - i, now), state)


class Edges(NamedTuple):
    """The places of the non-zeros of a matrix A: its rows are targets, and its columns sources.

    Every edge into an entry comes before every edge out of it. So A is strictly triangular, in some
    order of its rows.
    """

    targets: Indices
    sources: Indices


def forward_substitution(
    edges: Edges,
    weights: jax.Array,
    values: Any,
    multiply: Callable[[Any, Any], jax.Array] = jnp.multiply,
) -> jax.Array:
    """(I − A)⁻¹·values, where `weights` are A's non-zeros. `values` is a vector or a matrix."""

    def turn(i: Any, values: jax.Array) -> jax.Array:
        passed = multiply(entry(weights, i), entry(values, entry(edges.sources, i)))
        return add_to_entry(values, entry(edges.targets, i), passed)

    return loop(0, len(weights), turn, values)


def back_substitution(edges: Edges, weights: jax.Array, values: jax.Array) -> jax.Array:
    """(I − A)⁻ᵀ·values."""

    def turn(i: Any, values: jax.Array) -> jax.Array:
        passed = entry(weights, i) * entry(values, entry(edges.targets, i))
        return add_to_entry(values, entry(edges.sources, i), passed)

    return loop_back(0, len(weights), turn, values)


# The same two with derivatives in reverse mode, for vectors. JAX's own derivative of such a loop
# would store a whole vector at every turn. If v = (I − A)⁻¹·b, then with bars for adjoints,
# b̄ = (I − A)⁻ᵀ·v̄, and the weight of an edge has the adjoint b̄[target]·v[source].


@jax.custom_vjp
def solve(edges: Edges, weights: jax.Array, values: jax.Array) -> jax.Array:
    return forward_substitution(edges, weights, values)


@jax.custom_vjp
def solve_transposed(edges: Edges, weights: jax.Array, values: jax.Array) -> jax.Array:
    return back_substitution(edges, weights, values)


def _saving(substitution: Callable[..., jax.Array]) -> Callable[..., Any]:
    def run(edges: Edges, weights: jax.Array, values: jax.Array) -> tuple[jax.Array, Any]:
        solution = substitution(edges, weights, values)
        return solution, (edges, weights, solution)

    return run


def _solve_adjoints(saved: Any, adjoint: jax.Array) -> tuple[None, jax.Array, jax.Array]:
    edges, weights, solution = saved
    pulled = back_substitution(edges, weights, adjoint)
    return None, take(pulled, edges.targets) * take(solution, edges.sources), pulled


def _transposed_adjoints(saved: Any, adjoint: jax.Array) -> tuple[None, jax.Array, jax.Array]:
    edges, weights, solution = saved
    pulled = forward_substitution(edges, weights, adjoint)
    return None, take(solution, edges.targets) * take(pulled, edges.sources), pulled


solve.defvjp(_saving(forward_substitution), _solve_adjoints)
solve_transposed.defvjp(_saving(back_substitution), _transposed_adjoints)
