"""The study design of Watters et al. (2013): three allocations, at a ladder of harvest rates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.names import Vocabulary
from krillfit.core.study import Request, Study
from krillfit.modelling.allocation import ALLOCATIONS
from krillfit.models import monitoring
from krillfit.models.foosa.commentary import pattern_warnings
from krillfit.models.foosa.fishery import PULSE
from krillfit.models.foosa.future import seasonal_pattern
from krillfit.models.foosa.season import Data
from krillfit.models.scotia_sea import scored_regions

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

OPTIONS = dict(zip(("1", "2", "3", "4", "6"), (*ALLOCATIONS, PULSE), strict=True))
DEFAULT_GAMMA = 0.093
HISTORICAL_NEEDS = "a catch for every SSMU in the block SSMU.INFO, not NA"
_PERCENTAGES = (*range(2, 11, 2), 11, *range(12, 23, 2), *range(30, 121, 10))  # of the default γ

_INPUTS = [
    ("published", "The CVs of the errors in biomass and in the shares, 0.2."),
    (
        "reconstructed",
        "sigma = 0.7, boundary_sigma = 0.85 and the harvest rates, from the settings of a "
        "follow-up to Watters et al. (2013), whose own are not recorded.",
    ),
    ("assumed", "20 years of fishing and 20 of recovery."),
]


def study(areas: Sequence[str], data: Data, request: Request, inputs: Inputs) -> Study:
    warnings: list[str] = []
    if request.strategies:
        _, departures = seasonal_pattern(data)
        if inputs.setting("rescale", False) or not np.allclose(departures, 1):
            raise InputError(
                "a strategy's caps could not hold with rescale, or with a CATCH.SETUP that "
                "differs between years."
            )
    else:
        names = Vocabulary(OPTIONS.values(), OPTIONS)
        kinds = {names.find(text) == PULSE for text in request.allocations} or {False}
        for is_pulse in sorted(kinds):
            warnings += pattern_warnings(data, is_pulse=is_pulse)

    may_monitor = request.rules or request.strategies
    return Study(
        "Foosa projection",
        trials=500,
        years=20,
        recovery=20,
        catch_unit="tonnes",
        regions=scored_regions(areas),
        usual=[(name, "fixed") for name in ALLOCATIONS[:3]],
        aliases=OPTIONS,
        undivided=[PULSE],
        gammas=[DEFAULT_GAMMA, *(round(DEFAULT_GAMMA * each / 100, 9) for each in _PERCENTAGES)],
        historical_needs=HISTORICAL_NEEDS,
        has_first_errors=True,
        reassesses_itself=True,  # before a year's last season, which no yearly rule can
        is_collapse_lasting=True,
        inputs=[*_INPUTS, *(monitoring.INPUTS if may_monitor else [])],
        warnings=warnings,
    )
