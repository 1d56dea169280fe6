"""How to measure a sparse Hessian with few Hessian–vector products (Gebremedhin et al. 2005).

Columns of one colour are added together in one product. Each entry can still be read, as long as
no other column of that colour has an entry in the same row.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Floats, Integers

DIRECTIONS = 32  # at a time, while the pattern is unknown
_FEW_COLUMNS = 1000  # so few are measured one by one
_CROWDED = 0.25  # if more of the sums of columns than this are not zero, those say too little

# From directions as rows, the Hessian times each of them.
Multiply = Callable[[Floats], Floats]


class Colouring(NamedTuple):
    """The entry (rows[k], columns[k]) is in that row of the product for its column's colour."""

    colours: Integers
    rows: Integers
    columns: Integers


def neighbours_in(pattern: sparse.csr_array) -> list[set[int]]:
    rows = np.split(pattern.indices, pattern.indptr[1:-1])
    return [set(row.tolist()) - {i} for i, row in enumerate(rows)]


def colouring_of(pattern: sparse.csr_array) -> Colouring:
    """By symmetry, an entry need be read only from the shorter of its two rows.

    So in each row, only its own colour and those of longer rows must occur once.
    """
    neighbours = neighbours_in(pattern)
    longest_first = np.argsort([-len(each) for each in neighbours], kind="stable")
    rank = np.argsort(longest_first)
    colours, ranks = np.zeros(len(rank), int), rank.tolist()
    taken = [0] * len(rank)  # the colours that each row reads, as the bits of an integer
    for row in longest_first.tolist():
        barred = functools.reduce(operator.or_, (taken[i] for i in neighbours[row]), taken[row])
        lowest_free = ~barred & (barred + 1)
        colours[row] = lowest_free.bit_length() - 1
        for i in (row, *neighbours[row]):
            if ranks[i] >= ranks[row]:
                taken[i] |= lowest_free
    rows, columns = (axis.astype(int) for axis in pattern.nonzero())
    is_read = rank[columns] <= rank[rows]
    return Colouring(colours, rows[is_read], columns[is_read])


def find_pattern(multiply: Multiply, size: int) -> sparse.csr_array:
    """Which entries of a symmetric matrix are not zero, in at least one of its two triangles.

    Lay the n columns out on a square grid, and add them up along each line of the grid. A column
    can have an entry in a row only if the sums of both its lines have one. So 2√n products leave
    a few candidates in each row, and a colouring of the candidates measures those exactly.
    """
    columns = np.arange(size)
    if size <= _FEW_COLUMNS:
        return _entries_in_sums(multiply, columns)
    lines = np.divmod(columns, math.isqrt(size))
    sums = [_entries_in_sums(multiply, line) for line in lines]
    most_entries = np.prod([each.sum(axis=0) for each in sums], axis=0)  # in each row
    _refuse_many_long_rows(multiply, size, np.flatnonzero(most_entries > limits.DENSE_EFFECTS))
    if max(each.nnz / math.prod(each.shape) for each in sums) > _CROWDED:
        return _entries_in_sums(multiply, columns)

    candidates = sums[0][lines[0]].multiply(sums[1][lines[1]])
    candidates = candidates.multiply(candidates.T) + sparse.eye_array(size, dtype=bool)
    colours, rows, columns = colouring_of(sparse.csr_array(candidates))
    is_entry = np.asarray(_entries_in_sums(multiply, colours)[colours[columns], rows]).ravel()
    found = np.ones(is_entry.sum(), bool), (rows[is_entry], columns[is_entry])
    return sparse.csr_array(found, shape=(size, size))


def require_few_dense(count: int) -> None:
    if count > limits.DENSE_EFFECTS:
        raise InputError(
            f"at least {count:,} of the random effects all depend on one another, over the limit "
            f"of {limits.DENSE_EFFECTS:,}. Make the states the effects, and not their shocks, and "
            "give an index's scale a parameter of its own."
        )


def _refuse_many_long_rows(multiply: Multiply, size: int, suspects: Integers) -> None:
    """Count their entries without storing any, as a pattern so dense would take gigabytes."""
    if len(suspects) <= limits.DENSE_EFFECTS:
        return
    count = 0
    for first in range(0, len(suspects), DIRECTIONS):
        rows = suspects[first : first + DIRECTIONS]
        directions = np.zeros((DIRECTIONS, size))
        directions[range(len(rows)), rows] = 1
        count += np.sum(np.count_nonzero(multiply(directions), axis=1) > limits.DENSE_EFFECTS)
        require_few_dense(count)


def _entries_in_sums(multiply: Multiply, groups: Integers) -> sparse.csr_array:
    """Group × row: where the sum of each group of columns is not zero."""
    weights = np.random.default_rng(0).uniform(1, 2, len(groups))  # so that no entries cancel
    count, blocks = groups.max() + 1, []
    for first in range(0, count, DIRECTIONS):
        directions = weights * (groups == np.c_[first : first + DIRECTIONS])
        blocks.append(sparse.csr_array(np.abs(multiply(directions)[: count - first]) > 0))
    return sparse.csr_array(sparse.vstack(blocks))
