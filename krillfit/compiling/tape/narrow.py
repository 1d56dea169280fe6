"""Sweeps that carry one number for each node.

With v the nodes' values, J the matrix of the edges' weights, and f the first output:

    values     v[i] = φ(v[a], v[b])     from the first node to the last
    adjoints   λ = (I − J)⁻ᵀ·e          λ[i] = ∂f/∂v[i], where e marks f's node
    scales     s = (I − J′)⁻¹·o         J′ has only the edges into nodes that own no row,
                                        and o marks the nodes that do own one

The gradient of f is λ at the inputs. Its Hessian is a sum over the nodes of λ·φ″, each times the
slopes of its two operands. `row_model` collects that sum by rows, for the wide sweeps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from krillfit.compiling import loops
from krillfit.compiling.loops import entry, take
from krillfit.compiling.tape.graph import Graph, Nodes, Partials


class RowModel(NamedTuple):
    """The tape near one point, to the second order, in terms of rows.

    Along some directions, a join with the parents a and b has the slopes z = w_a·z_a + w_b·z_b.
    The Hessian of f along those directions is the sum over rows of

        square·zᵀz + cross·(z_aᵀz_b + z_bᵀz_a).
    """

    weights: jax.Array  # w_a and w_b of each row, in turn
    square: jax.Array
    cross: jax.Array


def values(nodes: Nodes, inputs: jax.Array) -> jax.Array:
    leaves = jnp.concatenate([inputs, nodes.constants])
    branches = [operation.apply for operation in nodes.operations]

    def turn(node: Any, known: jax.Array) -> jax.Array:
        a, b = (entry(known, entry(side, node)) for side in nodes.operands)
        return loops.with_entry(known, node, lax.switch(entry(nodes.codes, node), branches, a, b))

    size = len(nodes.codes)
    return loops.loop(len(leaves), size, turn, jnp.pad(leaves, (0, size - len(leaves))))


def _evaluated(partials: Partials, values: jax.Array) -> jax.Array:
    a, b = (take(values, side) for side in partials.operands)
    return partials.operation.derivative(partials.sides, a, b)


def edge_weights(graph: Graph, values: jax.Array) -> jax.Array:
    slopes = [_evaluated(partials, values) for partials in graph.slopes]
    if not slopes:
        return jnp.zeros(0)
    return jnp.concatenate(slopes).at[graph.slope_places].get(mode="promise_in_bounds")


def adjoints(graph: Graph, weights: jax.Array) -> jax.Array:
    marked = jnp.zeros(len(graph.nodes.codes)).at[graph.nodes.outputs[0]].set(1)
    return loops.solve_transposed(graph.edges, weights, marked)


def row_weights(
    graph: Graph, weights: jax.Array, scales: jax.Array, multiply: Callable[..., Any] = jnp.multiply
) -> jax.Array:
    """An edge into a join has the weight φ′, times the scale of the operand that it comes from."""
    edges = graph.rows.edges.node_edges
    if len(weights) == 0:
        return jnp.zeros(len(edges))
    return multiply(take(weights, edges), take(scales, take(graph.edges.sources, edges)))


def row_model(graph: Graph, values: jax.Array) -> RowModel:
    """It has derivatives in the `values`, in reverse mode, from which come f's third ones."""
    rows, weights = graph.rows, edge_weights(graph, values)
    influence = adjoints(graph, weights)
    # A parameter on its bound may have an infinite slope. That shows in the gradient. Here it
    # would meet the zeros of other directions, and spread NaN through the whole Hessian.
    weights = jnp.where(jnp.isfinite(weights), weights, 0)
    within = take(weights, rows.scale_edge_places) if len(weights) else weights
    scales = loops.solve(rows.scale_edges, within, rows.is_owner.astype(float))

    count = len(rows.slots)
    sums = jnp.zeros(2 * count)  # each row's square, and then each row's cross
    for partials in graph.curvatures:
        p, q = (partials.operands[side] for side in partials.sides)
        terms = take(influence, partials.nodes) * _evaluated(partials, values)
        terms *= take(scales, p) * take(scales, q)
        places = take(rows.of_node, p)
        if partials.sides[0] != partials.sides[1]:
            # A mixed derivative is a join's cross. If both operands have one row, it is counted
            # twice in that row's square.
            is_join = take(rows.is_owner, partials.nodes)
            places = jnp.where(is_join, count + take(rows.of_node, partials.nodes), places)
            terms = jnp.where(is_join, terms, 2 * terms)
        sums = sums.at[places].add(terms, mode="promise_in_bounds")
    return RowModel(row_weights(graph, weights, scales), sums[:count], sums[count:])
