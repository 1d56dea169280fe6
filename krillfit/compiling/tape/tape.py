"""A finished tape."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from krillfit.compiling.tape.operations import Operation
from krillfit.core.model import Flags, Floats, Integers


class Untapeable(Exception):
    """A function cannot be taped. The message says why, in words that follow "because"."""


class Tape(NamedTuple):
    """The nodes are the active inputs, the passive inputs, the constants, and then the operations.

    The nodes before the operations are the leaves.
    """

    active_inputs: int
    passive_inputs: int
    constants: Floats
    operations: tuple[Operation, ...]
    # These four have an entry for each node. A leaf has the code −1, and node 0 as its operands.
    codes: Integers  # the place of the node's φ in `operations`
    left: Integers
    right: Integers
    is_active: Flags
    outputs: Integers

    @property
    def leaves(self) -> int:
        return self.active_inputs + self.passive_inputs + len(self.constants)

    def only(self, outputs: slice) -> "Tape":
        """The tape of some of the outputs, with all of the inputs."""
        wanted, inputs = self.outputs[outputs], self.active_inputs + self.passive_inputs
        is_kept = self._ancestors(wanted, range(self.leaves, len(self.codes)))
        is_kept[:inputs] = True
        # A node stays active only if its derivative reaches an output.
        active = self.leaves + np.flatnonzero(self.is_active[self.leaves :])
        is_active = self.is_active & self._ancestors(wanted, active.tolist())
        is_active[: self.active_inputs] = True

        renumbered = np.cumsum(is_kept) - 1
        codes = self.codes[is_kept]
        used = np.unique(codes[codes >= 0])
        return self._replace(
            constants=self.constants[is_kept[inputs : self.leaves]],
            operations=tuple(self.operations[code] for code in used),
            codes=np.where(codes < 0, -1, np.searchsorted(used, codes)),
            left=renumbered[self.left[is_kept]],
            right=renumbered[self.right[is_kept]],
            is_active=is_active[is_kept],
            outputs=renumbered[wanted],
        )

    def _ancestors(self, nodes: Integers, through: Iterable[int]) -> Flags:
        """These nodes, and all that they are computed from by way of the nodes `through`."""
        left, right = self.left.tolist(), self.right.tolist()
        is_reached = np.isin(np.arange(len(left)), nodes).tolist()
        for node in sorted(through, reverse=True):
            if is_reached[node]:
                is_reached[left[node]] = is_reached[right[node]] = True
        return np.array(is_reached)
