"""SMOM's study design: four allocations, the feedback rule, and a ladder of catches."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

from krillfit.core.errors import InputError
from krillfit.modelling.allocation import ALLOCATIONS
from krillfit.models import monitoring
from krillfit.projection import study_design
from krillfit.projection.study import Request, Source, Study

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

TRIALS = 1000

_DESIGN = study_design.Design(
    "SMOM projection",
    catch_unit="tonnes",
    years=40,
    usual=[*((name, "fixed") for name in ALLOCATIONS), (ALLOCATIONS[0], "feedback")],
    numbers=dict(zip("1234", ALLOCATIONS, strict=True)),
    ladder=(0.5, 2, 4, 8),
    historical_needs="a catch_kg for every area in the table ssmus",
    is_collapse_lasting=True,
    inputs=[
        ("published", "The fishery's threshold, 20% of the first year's krill."),
        ("assumed", "sigma_BR = 0.1, no fish catch, and the mean SST of the fitted years."),
        *monitoring.INPUTS,
    ],
)


def study(request: Request, inputs: Inputs, sources: Sequence[Source]) -> Study:
    request.refuse("SMOM", gamma="give --catch, in tonnes")
    if len(sources) > 1:
        raise InputError(
            "SMOM is projected from one results folder. To pool fits, use a reference set."
        )
    found = study_design.study(request, inputs, sources, _DESIGN)
    omissions = list(found.omissions)
    if not inputs.setting("sigma_growth", 0.0):
        omissions.append(
            "process error in the krill stock, though surveys scatter with a log sd of 0.5 to 1.1 "
            "(set sigma_growth)"
        )
    return dataclasses.replace(found, omissions=omissions)
