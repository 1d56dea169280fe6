"""Which populations a run has all but lost."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from krillfit.core.model import Flags, Floats
from krillfit.core.wording import listing

# A population has collapsed once it is under this share of its first size.
COLLAPSE = 0.01


def _is_fallen(series: Floats) -> Flags:
    return series < COLLAPSE * series[..., :1]


def has_collapsed(series: Floats) -> Flags:
    """For each row, which is a population through the years."""
    return np.any(_is_fallen(series), axis=1)


def collapses(
    populations: Mapping[str, Sequence[str]], years: Sequence[int], output: Mapping[str, Any]
) -> dict[str, int]:
    """The year in which each such population, as `group[area]`, first fell so low."""
    found = {}
    for group, areas in populations.items():
        for area, series in zip(areas, output[group], strict=True):
            fallen = np.flatnonzero(_is_fallen(series))
            if len(fallen):
                found[f"{group}[{area}]"] = years[fallen[0]]
    return found


def collapse_warnings(found: Mapping[str, int], years: Sequence[int]) -> list[str]:
    fallen = listing((f"{name} in {year}" for name, year in found.items()), most=20)
    return [f"Collapsed to under {COLLAPSE:.0%} of the {years[0]} size: {fallen}."] if found else []
