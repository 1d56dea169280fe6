"""Sweeps that carry a vector for each row or node: one entry, or lane, for each direction or point.

Let V hold some directions in the inputs as its columns, and let Z hold every row's slopes along
them. With the `RowModel` of f, write A for its weights and W for its squares and crosses, both as
sparse matrices. Then

    forward    Z = (I − A)⁻¹·V
    back       Y = (I − A)⁻ᵀ·W·Z        the inputs' rows of Y are H·V, where H is f's Hessian

The same two sweeps give third derivatives. T = ½ tr(VᵀHV) = ½ tr(ZᵀWZ) depends on the point only
through the row model. For a row with the parents a and b, and with dots for sums over directions,

    ∂T/∂w_a = y·z_a        ∂T/∂square = ½ z·z        ∂T/∂cross = z_a·z_b.

A narrow sweep carries those back to the inputs. So the gradient of T costs little more than H.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from krillfit.compiling import loops
from krillfit.compiling.loops import entry, with_entry
from krillfit.compiling.tape.graph import Nodes, TapeRows
from krillfit.compiling.tape.narrow import RowModel

DIRECTIONS = 16  # in one sweep. With more, Z no longer fits in the processor's cache.
POINTS = 64


def _in_batches(columns: jax.Array, lanes: int) -> jax.Array:
    """A matrix as batch × row × lane, with zeros to fill the last batch."""
    padded = jnp.pad(columns, ((0, 0), (0, -columns.shape[1] % lanes)))
    return padded.reshape(len(columns), padded.shape[1] // lanes, lanes).swapaxes(0, 1)


def _side_by_side(batches: jax.Array, columns: int) -> jax.Array:
    count, rows, lanes = batches.shape
    return batches.swapaxes(0, 1).reshape(rows, count * lanes)[:, :columns]


def first_output(nodes: Nodes, inputs: jax.Array, moves: jax.Array) -> jax.Array:
    """f at many points. Each column of `moves` is added to the active inputs."""
    slots, branches = nodes.slots, [operation.apply for operation in nodes.operations]
    leaves = jnp.concatenate([inputs, nodes.constants])
    unmoved = jnp.asarray(slots.workspace).at[: len(leaves)].set(leaves)

    def turn(node: Any, known: jax.Array) -> jax.Array:
        a, b = (entry(known, entry(side, node)) for side in slots.operands)
        value = lax.switch(entry(nodes.codes, node), branches, a, b)
        return with_entry(known, entry(slots.own, node), value)

    def batch(lanes: jax.Array) -> jax.Array:
        start = jnp.tile(unmoved[:, jnp.newaxis], POINTS).at[: len(lanes)].add(lanes)
        known = loops.loop(len(leaves), len(nodes.codes), turn, start)
        return entry(known, slots.own[nodes.outputs[0]])

    return lax.map(batch, _in_batches(moves, POINTS)).ravel()[: moves.shape[1]]


def _forward(
    rows: TapeRows,
    weights: jax.Array,
    z: jax.Array,
    directions: jax.Array,
    first_row: Any,
    multiply: Callable[..., Any] = jnp.multiply,
) -> jax.Array:
    """Z along one batch of directions. Joins before `first_row` keep what they have in `z`."""

    def turn(row: Any, z: jax.Array) -> jax.Array:
        from_left, from_right = (
            multiply(entry(weights, edge), entry(z, entry(rows.edges.parents, edge)))
            for edge in (2 * row, 2 * row + 1)
        )
        return with_entry(z, row, from_left + from_right)

    return loops.loop(first_row, len(z), turn, z.at[1 : 1 + len(directions)].set(directions))


def slopes(
    rows: TapeRows,
    weights: jax.Array,
    directions: jax.Array,
    wanted: Any,
    multiply: Callable[..., Any],
) -> jax.Array:
    """The `wanted` rows of Z, along any number of directions."""

    def batch(z: jax.Array, lanes: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = _forward(rows, weights, z, lanes, 1 + len(lanes), multiply)
        return z, loops.take(z, wanted)

    empty = jnp.zeros((len(rows.slots), DIRECTIONS))
    _, batches = lax.scan(batch, empty, _in_batches(directions, DIRECTIONS))
    return _side_by_side(batches, directions.shape[1])


class _Back(NamedTuple):
    """The state of the sweep back."""

    y: jax.Array  # by slots. A row's own term, square·z, is added only when the row is read.
    dots: jax.Array | None  # two for each edge, if third derivatives are wanted


def _back(rows: TapeRows, model: RowModel, z: jax.Array, first_row: Any, dots: Any) -> _Back:
    """Y along one batch of directions. Each turn takes one edge, so that it writes to one row."""
    edges = rows.edges

    def turn(edge: Any, state: _Back) -> _Back:
        row, parent_slot = edge >> 1, entry(edges.parent_slots, edge)
        own_z, other_z = entry(z, row), entry(z, entry(edges.parents, edge ^ 1))
        own_y = entry(state.y, entry(rows.slots, row)) + entry(model.square, row) * own_z
        passed = entry(model.weights, edge) * own_y + entry(model.cross, row) * other_z
        # The last reader of a row is the first to write to its slot, and finds another row there.
        before = jnp.where(entry(edges.is_last_reader, edge), 0, entry(state.y, parent_slot))

        dots = state.dots
        if dots is not None:
            # The left edge takes z·z and y·z_b. The right one takes z_a·z_b and y·z_a.
            parent_z = entry(z, entry(edges.parents, edge))
            of_z = jnp.sum(jnp.where(edge & 1, parent_z * other_z, own_z * own_z))
            of_y = jnp.sum(own_y * other_z)
            dots = loops.add_to_entry(dots, edge, jnp.stack([of_z, of_y]))
            passed += 0 * of_y  # makes XLA read y before it writes to y, and so not copy it
        return _Back(with_entry(state.y, parent_slot, before + passed), dots)

    start = _Back(jnp.zeros((len(rows.workspace), DIRECTIONS)), dots)
    return loops.loop_back(2 * first_row, len(edges.parents), turn, start)


def _both_ways(
    rows: TapeRows, model: RowModel, directions: jax.Array, count: Any, dots: Any
) -> tuple[jax.Array, Any]:
    """H times the first `count` directions, and `dots` with all their sums added.

    The kth direction may move only the first k inputs in `input_order`. The rows that depend on
    none of those are skipped, so its product is right for those k inputs alone.
    """
    inputs, batches = len(directions), _in_batches(directions, DIRECTIONS)

    def batch(i: Any, state: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        z, products, dots = state
        lanes = entry(batches, i)
        last_input = jnp.minimum((i + 1) * DIRECTIONS, jnp.uint32(count)) - 1
        first_row = entry(rows.first_row, last_input)  # which only falls, so earlier rows are zero
        z = _forward(rows, model.weights, z, lanes, first_row)
        y, dots = _back(rows, model, z, first_row, dots)
        product = y[1 : 1 + inputs] + model.square[1 : 1 + inputs, jnp.newaxis] * lanes
        return z, with_entry(products, i, product), dots

    start = jnp.zeros((len(rows.slots), DIRECTIONS)), jnp.zeros_like(batches), dots
    _, products, dots = loops.loop(0, (count + DIRECTIONS - 1) // DIRECTIONS, batch, start)
    return _side_by_side(products, directions.shape[1]), dots


def hessian(rows: TapeRows, model: RowModel, count: Any) -> jax.Array:
    """H. It is right only among the first `count` inputs in `input_order`."""
    order = rows.input_order
    products, _ = _both_ways(rows, model, jnp.eye(len(order))[:, order], count, None)
    upper = jnp.triu(products[order])
    restored = jnp.argsort(order)
    return (upper + jnp.triu(upper, 1).T)[restored][:, restored]


def trace_slopes(rows: TapeRows, model: RowModel, directions: jax.Array) -> RowModel:
    """The slope of T in each entry of the row model. The directions are as for `_both_ways`."""
    empty = jnp.zeros((len(rows.edges.parents), 2))
    _, dots = _both_ways(rows, model, directions, directions.shape[1], empty)
    z_z, y_zb, za_zb, y_za = dots.reshape(-1, 4).T
    z_z = z_z.at[1 : 1 + len(directions)].set(jnp.sum(directions**2, axis=1))
    return RowModel(weights=jnp.column_stack([y_za, y_zb]).ravel(), square=z_z / 2, cross=za_zb)
