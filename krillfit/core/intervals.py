"""A profile interval, and its cut-off."""

from statistics import NormalDist
from typing import Literal, NamedTuple

# closed: at the cut-off. open: the bounds come first. stopped: the search could go no further.
Status = Literal["closed", "open", "stopped"]


class Interval(NamedTuple):
    lower: float
    upper: float
    lower_status: Status
    upper_status: Status


def cutoff(level: float) -> float:
    """The rise in −lnL at a limit: half the chi-square quantile, on one degree of freedom."""
    return NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2
