"""From the pattern of a symmetric matrix: how to measure it cheaply, and how to factorise it."""

import functools
import operator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Floats, Integers

_SMALL = 64  # so few rows are quicker as a dense matrix
_MOST_ROUNDS = 64


class Round(NamedTuple):
    """Rows that share no entry, and so are eliminated together."""

    pivots: Integers
    entries: Integers  # those under the pivots
    rows: Integers  # of each entry
    owners: Integers  # its place among the pivots
    # The product of two of those entries is taken from a third.
    left: Integers
    right: Integers
    targets: Integers


class Layout(NamedTuple):
    """A matrix is stored as its diagonal and then its lower triangle, with room for fill."""

    seeds: Floats  # the directions in which to multiply it
    sources: Integers  # of each stored entry among those products, or past their end for fill
    rounds: tuple[Round, ...]
    rest: Integers  # the rows that are left to a dense factorisation
    rest_entries: Integers  # a square array of them


def layout_of(pattern: sparse.csr_array) -> Layout:
    size = pattern.shape[0]
    neighbours = [
        set(row.tolist()) - {i}
        for i, row in enumerate(np.split(pattern.indices, pattern.indptr[1:-1]))
    ]
    rank = np.argsort(np.argsort([-len(each) for each in neighbours], kind="stable"))
    colours = _colours(neighbours, rank)
    eliminated, rest = _eliminate([set(each) for each in neighbours])
    if len(rest) > limits.DENSE_EFFECTS:
        raise InputError(
            f"{len(rest):,} of the random effects all bear on one another, over the limit of "
            f"{limits.DENSE_EFFECTS:,}. Make the states the effects, and not their shocks, and "
            "give an index's scale a parameter of its own."
        )

    def key(i: Integers, j: Integers) -> Integers:
        """The diagonal sorts first."""
        return np.where(i == j, i, size + np.minimum(i, j) * size + np.maximum(i, j))

    columns = [
        (np.repeat(list(group), [len(r) for r in group.values()]), np.hstack([*group.values()]))
        for group in eliminated
    ]
    square = key(rest[:, np.newaxis], rest[np.newaxis])
    keys = np.unique(np.hstack([range(size), square.ravel(), *(key(*pair) for pair in columns)]))
    rounds = []
    for group, (own, rows) in zip(eliminated, columns, strict=True):
        counts = np.array([len(each) for each in group.values()])
        pairs = {count: np.array(np.triu_indices(count)) for count in set(counts)}
        firsts = np.cumsum(counts) - counts
        left, right = np.hstack([pairs[c] + first for c, first in zip(counts, firsts, strict=True)])
        entries, targets = (
            np.searchsorted(keys, key(*p)) for p in ((own, rows), (rows[left], rows[right]))
        )
        owners = np.repeat(range(len(group)), counts)
        parts = (list(group), entries, rows, owners, left, right, targets)
        rounds.append(Round._make(np.array(part, np.int32) for part in parts))

    seeds = (np.arange(colours.max() + 1)[:, np.newaxis] == colours).astype(float)
    i, j = pattern.nonzero()
    i, j = i[rank[j] <= rank[i]].astype(int), j[rank[j] <= rank[i]].astype(int)
    sources = np.full(len(keys), seeds.size)
    sources[np.searchsorted(keys, key(i, j))] = colours[j] * size + i
    return Layout(seeds, sources, tuple(rounds), rest, np.searchsorted(keys, square))


def _colours(neighbours: list[set[int]], rank: Integers) -> Integers:
    """Rows of one colour share a product. An entry is read from the shorter of its two rows.

    So in each row, its own colour and those of longer rows must occur only once.
    """
    colours, taken = np.zeros(len(rank), int), [0] * len(rank)  # each a set of bits
    places = rank.tolist()
    for row in np.argsort(rank).tolist():
        barred = functools.reduce(operator.or_, (taken[i] for i in neighbours[row]), taken[row])
        bit = ~barred & (barred + 1)
        colours[row] = bit.bit_length() - 1
        for i in (row, *neighbours[row]):
            if places[i] >= places[row]:
                taken[i] |= bit
    return colours


def _eliminate(neighbours: list[set[int]]) -> tuple[list[dict[int, Integers]], Integers]:
    """By multiple minimum degree (Liu 1985): each round's pivots with their rows, and the rest."""
    left = list(range(len(neighbours)))
    rounds: list[dict[int, Integers]] = []
    while len(left) > _SMALL and len(rounds) < _MOST_ROUNDS:
        left.sort(key=lambda i: len(neighbours[i]))
        least = len(neighbours[left[0]])
        if 3 * least > len(left):
            break
        group, touched = {}, set()
        for i in left[:-1]:
            own = neighbours[i]
            if len(own) > 2 * least + 2:
                break
            if i not in touched:
                group[i] = np.array(sorted(own), int)
                touched |= own
                for j in own:
                    neighbours[j] |= own
                    neighbours[j] -= {i, j}
        rounds.append(group)
        left = [i for i in left if i not in group]
    return rounds, np.array(sorted(left))
