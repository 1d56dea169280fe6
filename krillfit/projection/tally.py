"""Running sums over trials, from which each measure and its Monte Carlo error follow.

Every measure is a ratio estimator, R = Σn / Σd, of each trial's numerator n and denominator d. For
a probability, d is 1 if the trial is scored and n is 1 if the event occurred. The standard error is

    se(R) = √Σ(n − R·d)² / Σd        (Cochran 1977, Sampling Techniques, chapter 6),

which needs only the sums of n, d, n², n·d and d².
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from krillfit.core.division import divide
from krillfit.core.model import Floats

_ROUNDING = 1e-13  # of Σn², under which the scatter is only rounding error


class Measure(NamedTuple):
    value: Floats
    se: Floats
    denominator: Floats


@dataclass
class Tally:
    """The results of one scenario so far."""

    sums: dict[str, Floats] = field(default_factory=dict)  # the five sums of each measure
    kept: dict[str, list[Floats]] = field(default_factory=dict)  # pieces, with a row for each trial
    peaks: dict[str, Floats] = field(default_factory=dict)  # the most in any trial
    statistics: dict[str, list[Floats]] = field(default_factory=dict)  # the study's own, as `kept`
    # How many trials share each random draw of the parameters. They count as one in the errors.
    repeats: float = 1

    def add(self, other: "Tally") -> "Tally":
        for name, sums in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + sums
        for name, pieces in other.kept.items():
            self.kept.setdefault(name, []).extend(pieces)
        for name, pieces in other.statistics.items():
            self.statistics.setdefault(name, []).extend(pieces)
        for name, peak in other.peaks.items():
            self.peaks[name] = np.maximum(self.peaks.get(name, peak), peak)
        self.repeats = max(self.repeats, other.repeats)
        return self

    @property
    def trials(self) -> int:
        return sum(map(len, self.kept["catch"]))

    def every(self, name: str) -> Floats:
        """What was kept under this name, with a row for each trial."""
        return np.concatenate(self.kept[name])

    def estimate(self, name: str) -> Measure:
        n, d, nn, nd, dd = self.sums[name]
        ratio = divide(n, d)
        scatter = nn - 2 * ratio * nd + ratio**2 * dd
        scatter = np.where(scatter > _ROUNDING * nn, scatter, 0)
        return Measure(ratio, divide(np.sqrt(scatter * self.repeats), d), d)


def five_sums(n: Floats, d: Floats) -> Floats:
    """Over the first axis, which is that of the trials."""
    return np.array([n, d, n * n, n * d, d * d]).sum(axis=1)


def pooled(tallies: Sequence[Tally]) -> Tally:
    return functools.reduce(Tally.add, tallies, Tally())


def quantiles(values: Floats, levels: Mapping[str, float]) -> dict[str, Floats]:
    """Over the first axis, leaving out NaN."""
    # np.nanquantile loops in Python, so it is given only the columns that have some NaN.
    columns = np.sort(np.moveaxis(values, 0, -1))  # NaN goes last
    has_gaps = np.isnan(columns[..., -1]) & ~np.isnan(columns[..., 0])
    with_gaps = columns[has_gaps]
    found = np.quantile(columns, list(levels.values()), axis=-1, overwrite_input=True)
    if has_gaps.any():
        found[:, has_gaps] = np.nanquantile(with_gaps, list(levels.values()), axis=-1)
    return dict(zip(levels, found, strict=True))
