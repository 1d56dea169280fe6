"""From the pattern of a symmetric matrix: how it is stored, measured and factorised.

Rows are eliminated in the order of multiple minimum degree (Liu 1985), which keeps the fill small.
Once the rows that are left are few, or are mostly linked to one another, they are factorised as a
dense matrix. All of the sparse work is listed here as arrays of indices, so that the time to
compile a factorisation does not depend on the pattern.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from krillfit.compiling.loops import Edges, Indices, indices
from krillfit.core.model import Floats, Integers
from krillfit.inference.effects.colouring import colouring_of, neighbours_in, require_few_dense

ALWAYS_DENSE = 64  # so few rows are quicker as a dense matrix
_MOST_UPDATES = 40_000_000  # each takes 16 bytes


class Updates(NamedTuple):
    """Gaussian elimination, as steps on stored entries: target −= left·right/pivot."""

    targets: Indices
    left: Indices
    right: Indices
    pivots: Indices


class Elimination(NamedTuple):
    """A matrix is stored as one vector: its diagonal, and then its lower triangle with the fill."""

    seeds: Floats  # the directions in which to multiply it, one for each colour
    sources: Integers  # of each stored entry among those products, or past their end for fill
    pivots: Integers  # the rows that are eliminated one by one
    below: Edges  # the entries under the pivots: from the pivot's row, to the entry's own
    below_entries: Integers  # where those are stored
    updates: Updates
    rest: Integers  # the rows that are left to a dense factorisation
    rest_entries: Integers  # where their entries are stored, as a square array

    @property
    def is_dense(self) -> bool:
        return len(self.pivots) == 0


def elimination_of(pattern: sparse.csr_array) -> Elimination:
    size = pattern.shape[0]
    columns, rest = _eliminate(neighbours_in(pattern))
    require_few_dense(len(rest))

    key = functools.partial(_key, size)
    pivots = np.array(list(columns), int)
    counts = np.array([len(column) for column in columns.values()], int)
    below_rows = np.concatenate([np.zeros(0, int), *columns.values()])
    below_pivots = np.repeat(pivots, counts)
    square = key(rest[:, np.newaxis], rest[np.newaxis])
    keys = np.unique(np.hstack([range(size), square.ravel(), key(below_rows, below_pivots)]))
    below_entries = np.searchsorted(keys, key(below_rows, below_pivots))

    # Each pair of entries under a pivot updates the entry at which their two rows cross.
    left, right = _pairs_within(counts)
    updates = Updates(
        targets=indices(np.searchsorted(keys, key(below_rows[left], below_rows[right]))),
        left=indices(below_entries)[left],
        right=indices(below_entries)[right],
        pivots=indices(below_pivots)[left],
    )

    colours, i, j = colouring_of(pattern)
    seeds = (np.arange(colours.max() + 1)[:, np.newaxis] == colours).astype(float)
    sources = np.full(len(keys), seeds.size)
    sources[np.searchsorted(keys, key(i, j))] = colours[j] * size + i

    below = Edges(indices(below_rows), indices(below_pivots))
    rest_entries = np.searchsorted(keys, square)
    return Elimination(seeds, sources, pivots, below, below_entries, updates, rest, rest_entries)


def _key(size: int, i: Integers, j: Integers) -> Integers:
    """A number for the entry (i, j) or (j, i), by which the diagonal sorts first."""
    return np.where(i == j, i, size + np.minimum(i, j) * size + np.maximum(i, j))


def _pairs_within(counts: Integers) -> tuple[Integers, Integers]:
    """A list is cut into groups of these sizes. Every pair i ≤ j of places in the same group."""
    places = np.arange(counts.sum())
    partners = np.repeat(np.cumsum(counts), counts) - places
    left = np.repeat(places, partners)
    steps = np.arange(len(left)) - np.repeat(np.cumsum(partners) - partners, partners)
    return left, left + steps


def _eliminate(neighbours: list[set[int]]) -> tuple[dict[int, Integers], Integers]:
    """Each pivot in order, with the rows of the entries under it; and the rows that are left.

    Each pass takes rows of about the least degree that share no entry with one another.
    """
    remaining = list(range(len(neighbours)))
    columns: dict[int, Integers] = {}
    updates = 0
    while len(remaining) > ALWAYS_DENSE:
        remaining.sort(key=lambda row: len(neighbours[row]))
        least = len(neighbours[remaining[0]])
        if 3 * least > len(remaining) or updates > _MOST_UPDATES:
            break
        touched: set[int] = set()
        for pivot in remaining[:-1]:
            linked = neighbours[pivot]
            if len(linked) > 2 * least + 2:
                break
            if pivot in touched:
                continue
            columns[pivot] = np.array(sorted(linked), int)
            updates += len(linked) * (len(linked) + 1) // 2
            touched |= linked
            for row in linked:  # the pivot's neighbours become one another's
                neighbours[row] |= linked
                neighbours[row] -= {pivot, row}
        remaining = [row for row in remaining if row not in columns]
    return columns, np.array(sorted(remaining))
