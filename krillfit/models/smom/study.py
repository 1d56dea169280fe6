"""SMOM's study design: four allocations, the feedback rule, and a ladder of catches."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from krillfit.core.errors import InputError
from krillfit.core.study import Request, Study
from krillfit.modelling.allocation import ALLOCATIONS
from krillfit.models import monitoring
from krillfit.models.scotia_sea import scored_regions
from krillfit.models.smom.future import CLOSURE

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

_THRESHOLD = ("published", "The fishery's threshold, 20% of the first year's krill.")


def study(areas: Sequence[str], request: Request, inputs: Inputs) -> Study:
    request.refuse("SMOM", gamma="give --catch, in tonnes")
    if len(request.sources) > 1:
        raise InputError(
            "SMOM is projected from one results folder. To pool fits, use a reference set."
        )
    omissions = []
    if not any(inputs.setting(name, 0.0) for name in ("sigma_production", "sigma_growth")):
        omissions.append("random variation in the production of krill (set sigma_production)")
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
            *([_THRESHOLD] if inputs.setting("closure", CLOSURE) == CLOSURE else []),
            ("assumed", "sigma_BR = 0.1, no fish catch, and the mean SST of the fitted years."),
            *monitoring.INPUTS,
        ],
        omissions=omissions,
    )
