"""Build Foosa from a parameter file and a fit's settings."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Model, Seasons
from krillfit.inputs.model_inputs import Inputs, as_number
from krillfit.models.allocation import ALLOCATIONS, require_weights
from krillfit.models.foosa import commentary, factors, season
from krillfit.models.foosa.dynamics import PULSE, dynamics, stock_and_weights, with_factors
from krillfit.models.foosa.parameter_file import (
    COMPETITORS,
    TITLES,
    ParameterFile,
    read_parameter_file,
)
from krillfit.models.scotia_sea import FIRST_YEAR, REGION_OF, number_aliases, subareas_of

OPTIONS = dict(zip(("1", "2", "3", "4", "6"), (*ALLOCATIONS, PULSE), strict=True))
DEFAULT_GAMMA = 0.093
HISTORICAL_NEEDS = "a catch for every SSMU in the block SSMU.INFO, not NA"
_LATEST_STOP = 999  # so that a calendar year is never taken for a year of the run


def build(inputs: Inputs) -> Model:
    file = read_parameter_file(*inputs.file("file"))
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
        parameters=factors.declare(stocks, (file.arrays["Jphi"] != 0).tolist()),
        populations={"krill": file.areas} | homes,
        years=years,
        data=data,
        regions={name: areas for name, areas in regions.items() if areas} | subareas_of(file.areas),
        units=dict.fromkeys(["krill", "catch", *homes], "animals"),
        area_aliases=number_aliases({str(i + 1): area for i, area in enumerate(file.areas)}),
        commentary=functools.partial(commentary.comment, file, years, data),
        seasons=Seasons(file.seasons, data["census"], {"catch": file.areas}),
    )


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
    return {
        "allocation": ALLOCATIONS.index(name) if name in ALLOCATIONS else {PULSE: PULSE}.get(name),
        "gamma": gamma * (limit == "none"),
        "limit": million_tonnes,
        "is_fishery_set": (gamma, limit, start, stop) != (DEFAULT_GAMMA, "none", 1, years + 1),
        "fishing_pattern": pattern[steps % len(pattern)] * is_fishing[:, np.newaxis],
    }


def _check_start(file: ParameterFile, data: dict[str, Any]) -> None:
    """Refuse a start that divides by zero."""
    if not (isinstance(data["allocation"], int) or file.arrays["is_demand"].any()):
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
    if isinstance(data["allocation"], int):
        weights = np.asarray(stock_and_weights(prepared, state)[1])
        require_weights(data["allocation"], weights, HISTORICAL_NEEDS)
