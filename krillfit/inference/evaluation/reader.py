"""Values and gradients of many quantities at once."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from krillfit.core.model import Floats, Integers
from krillfit.inference.evaluation.point import Point
from krillfit.inference.evaluation.quantities import Quantity


class Reader:
    """Reads a list of quantities off any point. One that is undefined there reads NaN or inf."""

    def __init__(self, top: sparse.csr_array, bottom: sparse.csr_array) -> None:
        self._top, self._bottom = top, bottom
        self._is_plain = (np.diff(bottom.indptr) == 0).astype(float)

    @classmethod
    def of(cls, quantities: Sequence[Quantity], size: int) -> "Reader":
        tops, bottoms = [q.numerator for q in quantities], [q.denominator for q in quantities]
        return cls(_summing(tops, size), _summing(bottoms, size))

    @classmethod
    def of_series(cls, firsts: Sequence[tuple[int, ...]], years: int, size: int) -> "Reader":
        """Sums of populations through the years, given the entries of each in its first year."""
        columns = np.concatenate([np.add.outer(range(years), first).ravel() for first in firsts])
        starts = np.append(0, np.cumsum(np.repeat([len(first) for first in firsts], years)))
        top = sparse.csr_array((np.ones(len(columns)), columns, starts), (len(starts) - 1, size))
        return cls.of_sums(top)

    @classmethod
    def of_sums(cls, weights: sparse.csr_array) -> "Reader":
        """Weighted sums of the quantities, one for each row."""
        return cls(weights, sparse.csr_array(weights.shape))

    def only(self, rows: Integers) -> "Reader":
        return Reader(self._top[rows], self._bottom[rows])

    def values(self, point: Point) -> Floats:
        return self.values_of(point.quantities[:, np.newaxis])[:, 0]

    def values_of(self, columns: Floats) -> Floats:
        """The same for many points, whose vectors of quantities are the columns."""
        with np.errstate(all="ignore"):
            return (self._top @ columns) / (self._bottom @ columns + self._is_plain[:, np.newaxis])

    def weights(self, point: Point) -> sparse.csr_array:
        """The slope of each quantity in each of the point's own."""
        bottom = self._bottom @ point.quantities + self._is_plain
        with np.errstate(all="ignore"):
            top = self._top - sparse.diags_array(self.values(point)) @ self._bottom
            return sparse.csr_array(sparse.diags_array(1 / bottom) @ top)

    def gradients(self, point: Point) -> Floats:
        bottom = (self._bottom @ point.quantities + self._is_plain)[:, np.newaxis]
        used = np.union1d(self._top.indices, self._bottom.indices)
        slopes = point.sensitivities[used]
        with np.errstate(all="ignore"):
            correction = self.values(point)[:, np.newaxis] * (self._bottom[:, used] @ slopes)
            return (self._top[:, used] @ slopes - correction) / bottom


def _summing(entries: Sequence[tuple[int, ...]], size: int) -> sparse.csr_array:
    columns = np.array([entry for row in entries for entry in row], int)
    starts = np.cumsum([0, *map(len, entries)])
    return sparse.csr_array((np.ones(len(columns)), columns, starts), shape=(len(entries), size))


def read_one(quantity: Quantity, point: Point) -> tuple[float, Floats]:
    """One quantity and its gradient, without the set-up cost of a `Reader`."""
    top, bottom = list(quantity.numerator), list(quantity.denominator)
    value, gradient = point.quantities[top].sum(), point.sensitivities[top].sum(axis=0)
    if not bottom:
        return float(value), gradient
    with np.errstate(all="ignore"):
        divisor = point.quantities[bottom].sum()
        value = value / divisor
        return float(value), (gradient - value * point.sensitivities[bottom].sum(axis=0)) / divisor
