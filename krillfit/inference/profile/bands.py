"""Bands: the profile limits of one population in every year.

Neighbouring years have their limits at nearly the same parameters. So limits are solved for in a
few years, the *knots*, and the other years take the furthest of the points that those searches met.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from krillfit.core.interleaving import Task
from krillfit.inference.profile.region import BAND, SIDES, ConfidenceRegion

_LONGEST_GAP = 8  # years between the first knots
_MOST_FIRST_GAPS = 8
_MOST_KNOTS = 25  # about; a longer band is never solved for in every year


def _first_knots(years: int) -> list[int]:
    gaps = min(math.ceil((years - 1) / _LONGEST_GAP), _MOST_FIRST_GAPS)
    return np.unique(np.linspace(0, years - 1, gaps + 1).round().astype(int)).tolist()


def trace(region: ConfidenceRegion, indices: Sequence[int]) -> Task[None]:
    """`indices` are those of the population's years, among the region's quantities.

    A gap between knots is halved for as long as solving for its middle year moves that year's limit
    by more than the accuracy of a band.
    """
    knots = _first_knots(len(indices))
    shortest_gap = max((len(indices) - 1) // _MOST_KNOTS, 1)
    for side in SIDES:
        for knot in reversed(knots):
            yield from region.settle(side, indices[knot], BAND, share=True)
        gaps = list(itertools.pairwise(knots))
        while gaps:
            before, after = gaps.pop()
            if after - before <= shortest_gap:
                continue
            middle = (before + after) // 2
            i = indices[middle]
            known = region.extreme[side, i]
            yield from region.settle(side, i, BAND, share=True)
            solved = region.extreme[side, i]
            if solved - known > 2 * BAND * (solved - region.centre[side, i]):
                gaps += [(before, middle), (middle, after)]


def widen(region: ConfidenceRegion, indices: Sequence[int]) -> Task[None]:
    """Push a band outwards briefly at its first knots, where solving would take too long."""
    for side, knot in itertools.product(SIDES, _first_knots(len(indices))):
        i = indices[knot]
        yield from region.limit_from(region.furthest(side, i), side, i, BAND, is_brief=True)
