"""A tape's indices, laid out for the sweeps.

An *edge* joins an active node to an active operand. Its weight is the partial derivative of the
node in that operand.

The wide sweeps carry a vector of slopes for a node, so it pays to carry few. A node that depends on
the inputs through a single earlier node has slopes that are a multiple of that node's. So only the
inputs, and the *joins* of two different vectors, have a *row* of slopes. Every other active node
has the number of a row, and a *scale* by which to multiply it. Often three nodes in ten have a
row of their own.

The rows are sorted by the latest input that they depend on. An input that acts only in the last
years then needs only the last rows, which saves about half of the work.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from krillfit.compiling.loops import Edges, Indices, indices
from krillfit.compiling.tape.operations import LEFT, RIGHT, Operation
from krillfit.compiling.tape.tape import Tape
from krillfit.core.model import Flags, Floats, Integers


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Partials:
    """One partial derivative of one operation, at all the nodes that need it."""

    operation: Operation = dataclasses.field(metadata={"static": True})
    sides: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    nodes: Indices
    operands: tuple[Indices, Indices]


class Slots(NamedTuple):
    """Places in a workspace. Each is used again after its last reader, so they stay in cache."""

    workspace: Floats  # zeros, as many as there are slots
    own: Indices
    operands: tuple[Indices, Indices]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Nodes:
    """What gives the values."""

    operations: tuple[Operation, ...] = dataclasses.field(metadata={"static": True})
    constants: Floats
    codes: Indices
    operands: tuple[Indices, Indices]
    outputs: Indices
    slots: Slots


class RowEdges(NamedTuple):
    """Two edges for each row: first to its left parent, and then to its right one."""

    node_edges: Indices  # the same edge between nodes
    parents: Indices
    parent_slots: Indices
    is_last_reader: Flags  # whether no later edge has that parent


class TapeRows(NamedTuple):
    """Row 0 is always zero. The active inputs come next, and then the joins."""

    of_node: Indices
    is_owner: Flags  # for each node, whether the row is its own
    scale_edges: Edges  # into the nodes that have no row of their own
    scale_edge_places: Indices  # among all the edges
    edges: RowEdges
    slots: Indices
    workspace: Floats
    input_order: Indices  # those that act latest come first
    first_row: Indices  # the first that depends on the kth input in that order, or on one before it


class Graph(NamedTuple):
    nodes: Nodes
    edges: Edges
    slopes: tuple[Partials, ...]
    slope_places: Indices  # of each edge's weight, among all the `slopes`
    curvatures: tuple[Partials, ...]
    rows: TapeRows


def graph_of(tape: Tape, parameters: int) -> Graph:
    """The first `parameters` inputs come last in `input_order`, whenever they act."""
    operands = np.column_stack([tape.left, tape.right])
    has_edge = (tape.is_active & (tape.codes >= 0))[:, np.newaxis] & tape.is_active[operands]
    edges = Edges(indices(np.nonzero(has_edge)[0]), indices(operands[has_edge]))
    edge_numbers = np.cumsum(has_edge).reshape(has_edge.shape) - 1  # by node and side

    slopes, curvatures = [], []
    for operation in tape.operations:
        slopes += _partials(tape, has_edge, operation, [(LEFT,), (RIGHT,)])
        curvatures += _partials(tape, has_edge, operation, list(operation.curved_pairs))
    edge_of_slope = [edge_numbers[each.nodes, each.sides[0]] for each in slopes]
    slope_places = indices(np.argsort(np.concatenate([np.zeros(0), *edge_of_slope])))

    nodes = Nodes(
        tape.operations,
        tape.constants,
        indices(np.maximum(tape.codes, 0)),
        (indices(tape.left), indices(tape.right)),
        indices(tape.outputs),
        _slots(operands, tape.leaves, tape.outputs),
    )
    rows = _rows(tape, edges, edge_numbers, parameters)
    return jax.device_put(Graph(nodes, edges, tuple(slopes), slope_places, tuple(curvatures), rows))


def _partials(
    tape: Tape, has_edge: Flags, operation: Operation, derivatives: list[tuple[int, ...]]
) -> list[Partials]:
    """None is taken in an operand that is not active. It could be NaN, as that of (−2)³ in 3 is."""
    is_own = tape.codes == tape.operations.index(operation)
    found = []
    for sides in derivatives:
        nodes = np.flatnonzero(is_own & has_edge[:, sides].all(axis=1))
        if len(nodes):
            operands = indices(tape.left[nodes]), indices(tape.right[nodes])
            found.append(Partials(operation, sides, indices(nodes), operands))
    return found


def _rows(tape: Tape, edges: Edges, edge_numbers: Integers, parameters: int) -> TapeRows:
    leaves = 1 + tape.active_inputs
    row_of_node, owners = _find_joins(tape)
    parents = row_of_node[np.column_stack([tape.left[owners], tape.right[owners]])]
    parents[:leaves] = 0
    is_owner = np.isin(np.arange(len(row_of_node)), owners[1:])

    input_order = _latest_first(parents, leaves, parameters)
    lateness = _lateness(parents, input_order)
    row_order = np.argsort(lateness, kind="stable")
    renumbered = np.argsort(row_order)
    owners, parents = owners[row_order], renumbered[parents[row_order]]
    first_row = np.searchsorted(lateness[row_order], np.arange(len(input_order), 0, -1))

    slots = _slots(parents, leaves, kept=np.zeros(0, int))
    is_last_reader = _last_readers(parents, leaves)[parents] == np.c_[: len(parents)]
    row_edges = RowEdges(
        indices(np.maximum(edge_numbers[owners], 0).ravel()),
        indices(parents.ravel()),
        np.column_stack(slots.operands).ravel(),
        is_last_reader.ravel(),
    )
    within = np.flatnonzero(~is_owner[edges.targets])
    return TapeRows(
        of_node=indices(renumbered[row_of_node]),
        is_owner=is_owner,
        scale_edges=Edges(edges.targets[within], edges.sources[within]),
        scale_edge_places=indices(within),
        edges=row_edges,
        slots=slots.own,
        workspace=slots.workspace,
        input_order=indices(input_order),
        first_row=indices(first_row),
    )


def _find_joins(tape: Tape) -> tuple[Integers, Integers]:
    """The row of each node, which is 0 unless it is active; and the node that owns each row."""
    inputs = tape.active_inputs
    owners = [0, *range(inputs)]
    row_of_node = [*range(1, 1 + inputs), *[0] * (len(tape.codes) - inputs)]
    left, right = tape.left.tolist(), tape.right.tolist()
    for node in np.flatnonzero(tape.is_active)[inputs:].tolist():
        a, b = row_of_node[left[node]], row_of_node[right[node]]
        if a and b and a != b:
            row_of_node[node] = len(owners)
            owners.append(node)
        else:
            row_of_node[node] = a or b
    return np.array(row_of_node), np.array(owners)


def _latest_first(parents: Integers, leaves: int, parameters: int) -> Integers:
    """The inputs, by the length of their longest path to an output. A late one has a short path."""
    path = [0] * len(parents)
    for row, (a, b) in reversed(list(enumerate(parents.tolist()))[leaves:]):
        path[a] = max(path[a], path[row] + 1)
        path[b] = max(path[b], path[row] + 1)
    is_parameter = np.arange(leaves - 1) < parameters
    return np.lexsort(np.array([path[1:leaves], is_parameter]))


def _lateness(parents: Integers, input_order: Integers) -> Integers:
    """For each join, the rank of the latest input that it depends on, from 1. For a leaf, 0.

    A join is at least as late as its parents, so a stable sort by this keeps it after them.
    """
    leaves = 1 + len(input_order)
    lateness = [0, *(len(input_order) - np.argsort(input_order)).tolist()]
    for a, b in parents[leaves:].tolist():
        lateness.append(max(lateness[a], lateness[b]))
    return np.array([0] * leaves + lateness[leaves:])


def _last_readers(operands: Integers, leaves: int) -> Integers:
    """The last entry that has each one as an operand, or 0. For a leaf it is past the end."""
    last = np.zeros(len(operands), int)
    np.maximum.at(last, operands[leaves:], np.c_[leaves : len(operands)])
    last[:leaves] = len(operands)
    return last


def _slots(operands: Integers, leaves: int, kept: Integers) -> Slots:
    """A slot for each entry. Leaves and the `kept` keep theirs, and an unread entry has slot 0."""
    last_readers = _last_readers(operands, leaves)
    last_readers[kept] = len(operands)
    last = last_readers.tolist()
    slots, count = list(range(leaves)), leaves
    free: list[int] = []
    for i, pair in enumerate(operands[leaves:].tolist(), leaves):
        if not last[i]:
            slots.append(0)
        elif free:
            slots.append(free.pop())
        else:
            slots.append(count)
            count += 1
        free += [slots[operand] for operand in set(pair) if last[operand] == i]
    own = indices(slots)
    return Slots(np.zeros(count), own, (own[operands[:, LEFT]], own[operands[:, RIGHT]]))
