"""The largest level of fishing at which no population's risk of depletion is over a stated one.

Every level runs on the same random numbers, so each trial has a level at which it is first
depleted. The answer is a quantile of those, and resampling the trials gives its error.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from krillfit.core.model import Floats

LADDER = (0.25, 0.5, 2, 4, 8, 16, 32)  # multiples of the main level
NARROWING = (0.2, 0.05, 0.01)  # each later round runs this far on either side of the answer
_CLOSE = 0.03  # the most that the levels on either side of the answer may differ
_RESAMPLES = 200


class Largest(NamedTuple):
    level: float  # infinite if even the highest level meets the risk; NaN if nothing is scored
    population: int  # whose risk is reached first


def crossings(relative: Mapping[float, Floats], depletion: float) -> Floats:
    """From trials × populations at each level, the level at which each is first depleted."""
    before, last = 0.0, np.ones_like(next(iter(relative.values())))
    found = np.full_like(last, np.inf)
    for level, now in sorted(relative.items()):
        with np.errstate(all="ignore"):
            between = before + (level - before) * (last - depletion) / (last - now)
        found = np.where(np.isinf(found) & (now < depletion), between, found)
        before, last = level, now
    return np.where(np.isnan(last), np.nan, found)


def largest(crossed: Floats, risk: float) -> Largest:
    ordered, counts = np.sort(crossed, axis=0), np.sum(~np.isnan(crossed), axis=0)
    if not counts.any():
        return Largest(math.nan, 0)
    allowed = np.floor(risk * counts + 1e-9).astype(int)
    levels = ordered[np.minimum(allowed, len(ordered) - 1), np.arange(len(counts))]
    first = int(np.nanargmin(np.minimum(levels, np.finfo(float).max)))
    return Largest(float(levels[first]), first)


def between(level: float, tried: Collection[float]) -> list[float]:
    """Two levels that narrow the gap in which the answer lies, unless that is narrow already."""
    if not math.isfinite(level):
        return []
    low = max((each for each in tried if each <= level), default=0)
    high = min((each for each in tried if each > level), default=low)
    if high - low <= _CLOSE * high:
        return []
    return np.geomspace(low or high / 1000, high, 4)[1:3].tolist()


def error(crossed: Floats, risk: float, highest: float, repeats: float) -> float:
    """The standard error of the level. Trials that share a draw count as one."""
    generator, count = np.random.default_rng(0), len(crossed)
    picks = (generator.integers(count, size=count) for _ in range(_RESAMPLES))
    levels = [min(largest(crossed[rows], risk).level, highest) for rows in picks]
    return float(np.nanstd(levels, ddof=1) * math.sqrt(repeats))
