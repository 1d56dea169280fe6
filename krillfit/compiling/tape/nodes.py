"""The list of nodes while it is being recorded.

Nodes are added a whole array at a time. None is added if its value is known already: because its
operands are constants, because it is a case such as 1·x, or because the same node exists.
"""

from typing import Any, NamedTuple

import numpy as np

from krillfit.compiling.tape.operations import WITHOUT_DERIVATIVE, Operation
from krillfit.compiling.tape.tape import Tape, Untapeable
from krillfit.core.model import Integers

MOST_NODES = 2_000_000
ZERO, ONE = 0, 1  # the first two nodes
CONSTANT, PASSIVE, ACTIVE = range(3)  # a node is of the higher kind of its two operands

_UNKNOWN = -1
_OPERAND_BITS = 28  # a node's code and its two operands are packed into one integer, as its key


class NodeArray(NamedTuple):
    """An array that depends on the inputs. One that does not is a plain NumPy array."""

    nodes: Integers


class NodeList:
    def __init__(self, active_inputs: int, passive_inputs: int) -> None:
        self._size = 0
        self._codes = np.full(MOST_NODES, -1, np.int8)
        self._left, self._right = np.zeros((2, MOST_NODES), np.int32)
        self.kinds = np.zeros(MOST_NODES, np.int8)
        self.values = np.zeros(MOST_NODES)  # of the constants
        self._operations: dict[Operation, int] = {}  # the code of each
        self._by_key: dict[int, int] = {}
        self._by_value: dict[int, int] = {}  # each constant, by its 64 bits

        self.nodes_of(np.array([0.0, 1.0]))
        self.active_inputs = self._new_inputs(active_inputs, ACTIVE)
        self.passive_inputs = self._new_inputs(passive_inputs, PASSIVE)

    def _new_inputs(self, count: int, kind: int) -> NodeArray:
        self._require_room(count)
        nodes = np.arange(self._size, self._size + count)
        self._size += count
        self.kinds[nodes] = kind
        return NodeArray(nodes)

    def _require_room(self, count: int) -> None:
        if self._size + count > MOST_NODES:
            raise Untapeable(f"it has more than {MOST_NODES:,} operations")

    def _looked_up(self, table: dict[int, int], keys: Integers) -> Integers:
        """The node of each key. A key that is not yet in the table gets the next free number."""
        known = len(table)
        offset = self._size - known
        nodes = [table.setdefault(key, len(table) + offset) for key in keys.tolist()]
        self._require_room(len(table) - known)
        self._size += len(table) - known
        return np.array(nodes, np.int64)

    def nodes_of(self, array: Any) -> Integers:
        """The numbers of an array's nodes. A plain array becomes constants."""
        if isinstance(array, NodeArray):
            return array.nodes
        values = np.array(array, float).ravel() + 0.0  # the sum turns −0 into 0
        nodes = self._looked_up(self._by_value, values.view(np.int64))
        self.values[nodes] = values
        return nodes.reshape(np.shape(array))

    def apply(self, name: str, a: Any, b: Any = ZERO, **parameters: Any) -> Integers:
        """The nodes φ(a, b), for two arrays of node numbers that broadcast together."""
        if np.shape(a) != np.shape(b):
            a, b = np.broadcast_arrays(a, b)
        shape, a, b = np.shape(a), np.ravel(a), np.ravel(b)
        if name in ("add", "mul"):  # so that b + a is found to be a + b, and ZERO or ONE is first
            a, b = np.minimum(a, b), np.maximum(a, b)
        operation = Operation(name, tuple(parameters.items()))
        kinds = np.maximum(self.kinds[a], self.kinds[b])

        nodes = self._simplified(name, a, b)
        is_foldable = (nodes == _UNKNOWN) & (kinds == CONSTANT)
        if is_foldable.any():
            operands = self.values[a[is_foldable]], self.values[b[is_foldable]]
            nodes[is_foldable] = self.nodes_of(operation.apply_to_constants(*operands))
        is_left = nodes == _UNKNOWN
        if is_left.any():
            nodes[is_left] = self._added(operation, a[is_left], b[is_left], kinds[is_left])
        return nodes.reshape(shape)

    def _added(self, operation: Operation, a: Integers, b: Integers, kinds: Any) -> Integers:
        code = self._operations.setdefault(operation, len(self._operations))
        if code > np.iinfo(self._codes.dtype).max:
            raise Untapeable("it has too many different operations")
        nodes = self._looked_up(self._by_key, (code << _OPERAND_BITS | a) << _OPERAND_BITS | b)
        self._codes[nodes], self._left[nodes], self._right[nodes] = code, a, b
        self.kinds[nodes] = PASSIVE if operation.name in WITHOUT_DERIVATIVE else kinds
        return nodes

    def _simplified(self, name: str, a: Integers, b: Integers) -> Integers:
        """For each result, the node that it equals whatever the inputs are, or _UNKNOWN."""
        match name:
            case "add":
                return np.where(a == ZERO, b, _UNKNOWN)
            case "sub":
                return np.where(b == ZERO, a, _UNKNOWN)
            case "mul":
                return np.where(a == ZERO, ZERO, np.where(a == ONE, b, _UNKNOWN))
            case "div":
                return np.where((a == ZERO) | (b == ONE), a, _UNKNOWN)
            case "stop_gradient":
                return np.where(self.kinds[a] == ACTIVE, _UNKNOWN, a)
            case "displacement":
                return np.where(self.kinds[a] == ACTIVE, _UNKNOWN, ZERO)
            case "if" | "unless":
                is_taken = (a != ZERO) if name == "if" else (a == ZERO)
                is_settled = (self.kinds[a] == CONSTANT) | (b == ZERO)
                return np.where(is_settled, np.where(is_taken, b, ZERO), _UNKNOWN)
        return np.full(len(a), _UNKNOWN)

    def finished(self, outputs: Integers) -> Tape:
        """The tape, with the nodes renumbered so that the leaves come first."""
        codes, kinds = self._codes[: self._size], self.kinds[: self._size]
        is_leaf, is_constant = codes < 0, kinds == CONSTANT
        order = np.argsort(np.where(is_leaf, is_constant, 2), kind="stable")
        renumbered = np.argsort(order)
        return Tape(
            active_inputs=len(self.active_inputs.nodes),
            passive_inputs=len(self.passive_inputs.nodes),
            constants=self.values[np.flatnonzero(is_constant)],
            operations=tuple(self._operations),
            codes=codes[order].astype(int),
            left=np.where(is_leaf[order], 0, renumbered[self._left[order]]),
            right=np.where(is_leaf[order], 0, renumbered[self._right[order]]),
            is_active=kinds[order] == ACTIVE,
            outputs=renumbered[outputs],
        )
