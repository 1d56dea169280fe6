"""The largest level of fishing at which no population's risk of depletion is over a stated one.

Every level runs on the same random numbers. So in each trial, each population has a *critical
level*, at which it is first depleted. That is found by linear interpolation between the levels that
were run. The risk at a level is the share of critical levels under it, so the level with a risk p
is their p quantile. The answer is the least such quantile over the populations, and a bootstrap of
the trials gives its standard error.
"""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from krillfit.core.model import Floats

_CLOSE = 0.03  # the most that the levels on either side of the answer may differ
_RESAMPLES = 200


class Largest(NamedTuple):
    level: float  # infinite if even the highest level meets the risk; NaN if nothing is scored
    population: int  # whose risk is reached first


def critical_levels(
    relative: Mapping[float, Floats], depletion: float, unfished: Floats | None = None
) -> Floats:
    """`relative` has, at each level, the trials × populations of size over a reference size.

    `unfished` has the same with no catch. It is 1 where the reference is the unfished twin.
    """
    previous_level = 0.0
    previous = np.ones_like(next(iter(relative.values()))) if unfished is None else unfished
    critical = np.where(previous < depletion, 0.0, np.inf)
    for level, sizes in sorted(relative.items()):
        with np.errstate(all="ignore"):
            rise = (level - previous_level) * (previous - depletion) / (previous - sizes)
        is_first_depleted = np.isinf(critical) & (sizes < depletion)
        critical = np.where(is_first_depleted, previous_level + rise, critical)
        previous_level, previous = level, sizes
    return np.where(np.isnan(previous), np.nan, critical)


def largest(critical: Floats, risk: float) -> Largest:
    """If k trials may be depleted, each population allows its (k + 1)th lowest critical level."""
    ordered, scored = np.sort(critical, axis=0), np.sum(~np.isnan(critical), axis=0)
    if not scored.any():
        return Largest(math.nan, 0)
    may_fail = np.floor(risk * scored + 1e-9).astype(int)
    allowed = ordered[np.minimum(may_fail, len(ordered) - 1), np.arange(len(scored))]
    # nanargmin ranks NaN level with infinity, so infinity is made finite first.
    limiting = int(np.nanargmin(np.minimum(allowed, np.finfo(float).max)))
    return Largest(float(allowed[limiting]), limiting)


def levels_around(level: float, tried: Collection[float]) -> list[float]:
    """Two levels that narrow the gap in which the answer lies, unless that is narrow already."""
    if not 0 < level < math.inf:
        return []
    low = max((each for each in tried if each <= level), default=0)
    high = min((each for each in tried if each > level), default=low)
    if high - low <= _CLOSE * high:
        return []
    return np.geomspace(low or high / 1000, high, 4)[1:3].tolist()


def standard_error(critical: Floats, risk: float, highest: float, repeats: float) -> float:
    """By the bootstrap. `repeats` trials share each draw of the parameters, and count as one."""
    generator, count = np.random.default_rng(0), len(critical)
    resamples = (generator.integers(count, size=count) for _ in range(_RESAMPLES))
    levels = [min(largest(critical[rows], risk).level, highest) for rows in resamples]
    return float(np.nanstd(levels, ddof=1) * math.sqrt(repeats))
