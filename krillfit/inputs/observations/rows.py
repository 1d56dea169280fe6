"""One observation, and the checks that it must pass alone."""

import math
from dataclasses import dataclass

from krillfit.core.errors import InputError
from krillfit.core.labels import Trajectories
from krillfit.likelihood.families import LOGNORMAL, ErrorFamily


@dataclass
class Observation:
    """A row of the table of observations. A number that it does not have is NaN."""

    group: str
    area: str
    year: int
    end_year: int | None
    kind: str
    series: str
    statement: str
    value: float
    low: float
    high: float
    extra_sigma: str
    file: str
    row: int
    family: ErrorFamily
    trials: float
    effort: float
    dispersion: float = math.nan  # as stated, in the family's own terms
    bin: str = ""
    n: float = math.nan  # the effective sample size of a composition
    sample: int = -1  # the number of that composition, in its file

    @property
    def sigma(self) -> float:
        return self.dispersion if self.family.has_sigma else math.nan

    @property
    def subject(self) -> tuple[str, str, str, int, int | None, str]:
        """What it is an observation of."""
        return self.group, self.area, self.bin, self.year, self.end_year, self.kind


def check_value(row: Observation) -> None:
    """Refuse what the row's family cannot give. A range that is one value becomes that value."""
    has_no_range = math.isnan(row.low) and math.isnan(row.high)
    if "value" not in row.family.columns and (has_no_range or row.low == row.high):
        row.family = LOGNORMAL
        row.value = row.value if has_no_range else row.low
    family = row.family
    if row.kind not in family.kinds:
        raise InputError(f"the family {family.name} cannot be of the kind {row.kind}.")
    if not math.isnan(row.effort) and (row.kind == "trend" or family.is_share):
        what = "a trend" if row.kind == "trend" else f"the family {family.name}"
        raise InputError(f"{what} cannot have an offset or an effort.")
    if row.kind == "trend":
        if abs(row.value) >= 1:
            raise InputError(
                f"the trend is {row.value:g}; give a yearly rate, such as 0.05 for 5%."
            )
        return
    low = 0 if math.isnan(row.low) else row.low
    high = math.inf if math.isnan(row.high) else row.high
    problem = family.check(row.value, low, high, row.trials)
    if problem:
        raise InputError(problem)


def locate(row: Observation, labels: Trajectories) -> None:
    """Give the row the model's own names, and check that the model has what it observes."""
    row.group, row.area = labels.group(row.group), labels.place(row.area)
    if row.family.is_share and not row.family.is_composition:
        shares = (name for name, each in labels.observables.items() if each.share_of == row.group)
        row.group = next(shares, row.group)
    if row.family.is_composition and row.group not in labels.bins:
        raise InputError(
            f"the family {row.family} is for a group with bins, and {row.group} has none."
        )
    row.bin = labels.bin(row.group, row.bin)
    labels.cells(row.group, row.area, row.year, row.bin)
    if row.kind == "trend":
        if row.end_year is None or row.end_year <= row.year:
            raise InputError("a trend needs an end_year that is later than its year.")
        labels.cells(row.group, row.area, row.end_year, row.bin)
    elif row.end_year not in (None, row.year):
        raise InputError(f"only a trend has an end_year, and this row's kind is {row.kind}.")
    else:
        row.end_year = None
    if row.low > row.high:
        raise InputError(f"low ({row.low:g}) is above high ({row.high:g}).")
