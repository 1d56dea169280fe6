"""Build Foosa from a parameter file and a fit's settings."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Model, Observable, Plausible, Seasons
from krillfit.inputs.model_inputs import Inputs, as_number
from krillfit.modelling.allocation import ALLOCATIONS, require_weights
from krillfit.models.foosa import commentary, factors, season
from krillfit.models.foosa.dynamics import dynamics, with_factors
from krillfit.models.foosa.fishery import PULSE, first_weights
from krillfit.models.foosa.future import future_of
from krillfit.models.foosa.parameter_file import (
    COMPETITORS,
    TITLES,
    ParameterFile,
    read_parameter_file,
)
from krillfit.models.foosa.rewriting import rewritten
from krillfit.models.foosa.study import DEFAULT_GAMMA, HISTORICAL_NEEDS, OPTIONS, study
from krillfit.models.scotia_sea import ATLAS, FIRST_YEAR, REGION_OF, number_aliases

# Recruits an adult, yearly growth, and the peak over the start. All are assumed.
_MOST = {"seals": (0.7, 1.21, 41), "penguins": (0.4, 1.1, 1.8)}
_LATEST_STOP = 999  # so that a calendar year is never taken for a year of the run


def build(inputs: Inputs) -> Model:
    content, label = inputs.file("file")
    file = read_parameter_file(content, label)
    length = inputs.setting("years", 38, least=1, most=limits.YEARS)
    years = range(FIRST_YEAR, FIRST_YEAR + length)
    data: dict[str, Any] = {**_structure(file), **file.arrays, **_fishery(inputs, file, length)}
    _check_start(file, data)

    stocks = [(stock.group, file.areas[stock.home]) for stock in file.stocks]
    homes = {group: [area for own, area in stocks if own == group] for group, _ in data["groups"]}
    regions = {
        region: [area for area in file.areas if REGION_OF.get(area) == region]
        for region in ("south", "north")
    }
    return Model(
        dynamics=dynamics,
        parameters=factors.declare(
            stocks,
            (file.arrays["Jphi"] != 0).tolist(),
            is_bounded=inputs.setting("plausible_bounds", False),
        ),
        observables={
            f"{g}_recruits": Observable(areas, of=g, additive=True) for g, areas in homes.items()
        }
        | {
            f"{g}_recruits_per_adult": Observable(areas, of=g, optional=True)
            for g, areas in homes.items()
        },
        plausible=_plausible(list(homes)),
        baseline="The file as given",
        labels={f"{name}_factor": f"factor on {name}" for name in factors.COLUMNS}
        | {f"{g}_recruits": f"recruits of {g}" for g in homes},
        future=functools.partial(future_of, file.areas, stocks, data),
        study=functools.partial(study, file.areas, data),
        exporters={"foosa": functools.partial(rewritten, content, label)},
        populations={"krill": file.areas} | homes,
        years=years,
        data=data,
        regions={name: areas for name, areas in regions.items() if areas}
        | ATLAS.subareas_of(file.areas),
        units=dict.fromkeys(
            ["krill", "catch", *homes, *(f"{g}_recruits" for g in homes)], "animals"
        ),
        area_aliases=number_aliases({str(i + 1): area for i, area in enumerate(file.areas)}),
        commentary=functools.partial(commentary.comment, file, years, data),
        seasons=Seasons(file.seasons, data["census"], {"catch": file.areas}),
    )


def _plausible(groups: list[str]) -> list[Plausible]:
    found = [Plausible("krill", upper=10, per="start")]
    for group in groups:
        if group in _MOST:
            recruits, growth, peak = _MOST[group]
            found += [
                Plausible(f"{group}_recruits_per_adult", upper=recruits),
                Plausible(group, upper=growth, per="previous year"),
                Plausible(group, upper=peak, per="start"),
            ]
    return found


def _structure(file: ParameterFile) -> dict[str, Any]:
    """What steers the code, and so is compiled in."""
    groups = [stock.group for stock in file.stocks]
    return {
        "groups": tuple(
            (group, (groups.index(group), groups.index(group) + groups.count(group)))
            for group in TITLES
            if group in groups
        ),
        "competitor": np.array([COMPETITORS.index(group) for group in groups], int),
        "home": np.array([stock.home for stock in file.stocks], int),
        "lag": np.array([stock.age * file.seasons for stock in file.stocks], int),
        "krill_lag": file.krill_age * file.seasons,
        "first_season": file.first_season,
        "census": -file.first_season % file.seasons + 1,  # the first step that ends a season 1
        "has_anomaly": bool(file.arrays["Mprop"].any()),
        "is_breeding": file.arrays["Ralpha"].any(axis=1),
    }


def _fishery(inputs: Inputs, file: ParameterFile, years: int) -> dict[str, Any]:
    option = inputs.setting("allocation", "none", choices=["none", *OPTIONS, *OPTIONS.values()])
    name = OPTIONS.get(option, option)
    start = inputs.setting("start_year", 1, least=1, most=years)
    stop = inputs.setting(
        "stop_year", years + 1, least=start + 1, most=max(years + 1, _LATEST_STOP)
    )
    steps = np.arange(years * file.seasons) - (start - 1) * file.seasons
    is_fishing = (steps >= 0) & (steps < (stop - start) * file.seasons)
    pattern = file.arrays["catch_pattern"]
    gamma = inputs.setting("gamma", DEFAULT_GAMMA, least=0, most=10)
    limit = inputs.setting("limit", "none")
    if limit != "none" and gamma != DEFAULT_GAMMA:
        raise InputError("gamma and limit both give the size of the catch. Set only one.")
    million_tonnes = 0.0 if limit == "none" else as_number("limit", limit)
    if million_tonnes < 0:
        raise InputError(f"limit is {limit}, but cannot be negative.")
    interval, rescale = inputs.setting("reassess", 0, least=0), inputs.setting("rescale", False)
    if interval and name == PULSE:
        raise InputError("the pulse allocation has no shares to reassess. Choose 1, 2, 3 or 4.")
    return {
        "allocation": None if name == "none" else name,
        "reassess": interval * (name != "none"),
        "rescale_year": start * rescale,
        "gamma": gamma * (limit == "none"),
        "limit": million_tonnes,
        "is_fishery_set": (gamma, limit, start, stop, interval, rescale)
        != (DEFAULT_GAMMA, "none", 1, years + 1, 0, False),
        "fishing_pattern": pattern[steps % len(pattern)] * is_fishing[:, np.newaxis],
    }


def _check_start(file: ParameterFile, data: dict[str, Any]) -> None:
    """Refuse a start that divides by zero."""
    if not (data["allocation"] in ALLOCATIONS or file.arrays["is_demand"].any()):
        return
    ones = {factors.family(column): np.ones(len(file.stocks)) for column in factors.COLUMNS}
    prepared = season.prepared(with_factors(ones, data), is_fished=True)
    state = season.initial_state(prepared)
    for stock, number in zip(file.stocks, np.asarray(state.numbers[0]), strict=True):
        if not np.isfinite(number):
            raise InputError(
                f"{file.label}, block {TITLES[stock.group]}, line {stock.line}: init.type is Q, "
                "but the stock demands no krill in the first season."
            )
    if data["allocation"] in ALLOCATIONS:
        weights = np.asarray(first_weights(prepared, state)[data["allocation"]])
        require_weights(data["allocation"], weights, HISTORICAL_NEEDS)
