"""Foosa's parameters in a fit: factors that multiply the recruitment parameters of the file.

Stocks differ in size a million-fold, so what they can share is a factor, not a value.
"""

import math
from collections.abc import Sequence

from krillfit.core.model import Parameter
from krillfit.models.scotia_sea import REGION_OF

COLUMNS = ("Ralpha", "RSpeak", "RRpeak", "Rphi", "Jphi")
_BOUNDS = dict.fromkeys(COLUMNS, (0.05, 20.0)) | {
    # Far below its file value, RSpeak fits two counts with a cycle of booms and crashes.
    "RSpeak": (0.25, 4.0)
}
# The calendar says too little of the northern penguins for more. Rphi is what tells the linear
# parameter sets from the stable ones, so it is left alone.
_ESTIMATED = {
    "penguins": ("RRpeak", "RSpeak", "Jphi"),
    "penguins,north": ("RRpeak",),
    "seals": ("RRpeak", "RSpeak"),
    "whales": ("RRpeak",),
}


# With plausible_bounds. Wider bounds fit the calendar's end points by boom and bust.
_PLAUSIBLY_ESTIMATED = _ESTIMATED | {
    "penguins,south": ("RRpeak", "Jphi"),
    "penguins,north": ("RRpeak", "Jphi"),
}
_PLAUSIBLE_BOUNDS = {
    ("RSpeak", "seals"): (1.0, 4.0),
    ("RRpeak", "penguins"): (0.5, 2.0),
    ("RRpeak", "seals"): (0.5, 4.0),
    ("RRpeak", "seals,north"): (0.5, 8.0),
}


def family(column: str) -> str:
    return f"{column}_factor"


def own_name(column: str, group: str, area: str) -> str:
    return f"{family(column)}[{group},{area}]"


def _shared_label(group: str, area: str) -> str:
    """Penguins and seals of the Scotia Sea go by region, as the calendar does."""
    is_regional = group in ("penguins", "seals") and area in REGION_OF
    return f"{group},{REGION_OF[area]}" if is_regional else group


def declare(
    stocks: Sequence[tuple[str, str]], has_jphi: Sequence[bool], *, is_bounded: bool
) -> list[Parameter]:
    """For each column: the shared factors, then each stock's own, which is tied to one of them."""

    def factor(
        column: str, name: str, label: str, *, free: bool = False, tie: str | None = None
    ) -> Parameter:
        narrow = _PLAUSIBLE_BOUNDS if is_bounded else {}
        of_group = narrow.get((column, label.partition(",")[0]), _BOUNDS[column])
        return Parameter(
            name,
            1.0,
            *narrow.get((column, label), of_group),
            scale="log",
            free=free,
            tie=tie,
            unit="times the file's value",
            source="table",
            domain=(1e-6, math.inf),
        )

    labels = [_shared_label(*stock) for stock in stocks]
    parameters, usual = [], _PLAUSIBLY_ESTIMATED if is_bounded else _ESTIMATED
    for column in COLUMNS:
        estimated = {
            label
            for (group, _), label, is_given in zip(stocks, labels, has_jphi, strict=True)
            if column in usual.get(label, usual.get(group, ())) and (is_given or column != "Jphi")
        }
        shared = {label: f"{family(column)}[{label}]" for label in labels}
        parameters += [
            factor(column, name, label, free=label in estimated) for label, name in shared.items()
        ]
        parameters += [
            factor(column, own_name(column, *stock), label, tie=shared[label])
            for stock, label in zip(stocks, labels, strict=True)
        ]
    return parameters
