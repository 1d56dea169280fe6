"""SMOM's study design: four allocations, the feedback rule, and a ladder of catches."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from krillfit.core.errors import InputError
from krillfit.core.study import Request, Study
from krillfit.modelling.allocation import ALLOCATIONS
from krillfit.models import monitoring
from krillfit.models.scotia_sea import scored_regions

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs


def study(areas: Sequence[str], request: Request, inputs: Inputs) -> Study:
    request.refuse("SMOM", gamma="give --catch, in tonnes")
    if len(request.sources) > 1:
        raise InputError(
            "SMOM is projected from one results folder. To pool fits, use a reference set."
        )
    omissions = []
    if not inputs.setting("sigma_growth", 0.0):
        omissions.append(
            "process error in the krill stock, though surveys scatter with a log sd of 0.5 to 1.1 "
            "(set sigma_growth)"
        )
    return Study(
        "SMOM projection",
        years=40,
        catch_unit="tonnes",
        tables=["sst"],
        regions=scored_regions(areas),
        usual=[*((name, "fixed") for name in ALLOCATIONS), (ALLOCATIONS[0], "feedback")],
        aliases=dict(zip("1234", ALLOCATIONS, strict=True)),
        ladder=(0.5, 2, 4, 8),
        historical_needs="a catch_kg for every area in the table ssmus",
        is_collapse_lasting=True,
        inputs=[
            ("published", "The fishery's threshold, 20% of the first year's krill."),
            ("assumed", "sigma_BR = 0.1, no fish catch, and the mean SST of the fitted years."),
            *monitoring.INPUTS,
        ],
        omissions=omissions,
    )
