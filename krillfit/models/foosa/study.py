"""The study design of Watters et al. (2013): three allocations, at a ladder of harvest rates."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from krillfit.core.errors import InputError
from krillfit.modelling.allocation import ALLOCATIONS
from krillfit.models import monitoring
from krillfit.models.foosa.assembly import DEFAULT_GAMMA, HISTORICAL_NEEDS, OPTIONS
from krillfit.models.foosa.commentary import pattern_warnings
from krillfit.projection import rules, study_design
from krillfit.projection.study import Request, Scenario, Source, Study

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

TRIALS = 500
_PERCENTAGES = (*range(2, 11, 2), 11, *range(12, 23, 2), *range(30, 121, 10))  # of the default γ

_DESIGN = study_design.Design(
    "Foosa projection",
    catch_unit="tonnes",
    years=20,
    recovery=20,
    usual=[(name, "fixed") for name in ALLOCATIONS[:3]],
    numbers=OPTIONS,
    gammas=[DEFAULT_GAMMA, *(round(DEFAULT_GAMMA * each / 100, 9) for each in _PERCENTAGES)],
    historical_needs=HISTORICAL_NEEDS,
    has_first_errors=True,
    is_collapse_lasting=True,
    reassesses_itself=True,
    inputs=[
        ("published", "The CVs of the errors in biomass and in the shares, 0.2."),
        (
            "reconstructed",
            "sigma = 0.7, boundary_sigma = 0.85 and the harvest rates, from the settings of a "
            "follow-up to Watters et al. (2013), whose own are not recorded.",
        ),
        ("assumed", "20 years of fishing and 20 of recovery."),
    ],
)


def _is_pulse(scenario: Scenario) -> bool:
    return bool(scenario.controls["allocation"] == len(ALLOCATIONS))


def _as_the_original(scenario: Scenario) -> Scenario:
    """It reassesses before a year's last season, which no yearly rule can."""
    controls = dict(scenario.controls)
    if _is_pulse(scenario) and controls["reassess"]:
        raise InputError("the pulse allocation has no shares to reassess. Choose 1, 2, 3 or 4.")
    controls["plan"] = controls["plan"]._replace(is_divided=not _is_pulse(scenario))
    controls["reassess_within"] = controls["reassess"]
    rule = rules.fixed if scenario.rule is rules.reassess else scenario.rule
    return dataclasses.replace(scenario, rule=rule, controls=controls)


def study(request: Request, inputs: Inputs, sources: Sequence[Source]) -> Study:
    found = study_design.study(request, inputs, sources, _DESIGN)
    scenarios, warnings = found.cases[0].scenarios, list(found.warnings)
    files = {case.name: case.first.data["own"].data for case in found.cases}
    if request.strategies:
        is_even = all(np.allclose(data["pattern_cycle"], 1) for data in files.values())
        if inputs.setting("rescale", False) or not is_even:
            raise InputError(
                "a strategy's caps could not hold with rescale, or with a CATCH.SETUP that "
                "differs between years."
            )
    else:
        scenarios = list(map(_as_the_original, scenarios))
        warnings += [
            f"In {name}: {warning}"
            for name, data in files.items()
            for is_pulse in sorted(set(map(_is_pulse, scenarios)))
            for warning in pattern_warnings(data, is_pulse=is_pulse)
        ]
    has_rule = any(scenario.rule is not rules.fixed for scenario in scenarios)
    return dataclasses.replace(
        found,
        cases=[dataclasses.replace(case, scenarios=scenarios) for case in found.cases],
        inputs=[*found.inputs, *(monitoring.INPUTS if has_rule else [])],
        warnings=warnings,
    )
