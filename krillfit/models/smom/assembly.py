"""Build SMOM from a fit's settings and tables."""

from __future__ import annotations

import functools
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Floats, Model
from krillfit.core.names import Vocabulary, fold
from krillfit.inputs.tables.dates import HALVES
from krillfit.models.scotia_sea import FIRST_YEAR
from krillfit.models.smom import commentary, departures, observables, parameters
from krillfit.models.smom.dynamics import dynamics
from krillfit.models.smom.future import future_of
from krillfit.models.smom.geography import (
    REGIONS,
    Geography,
    fished_seasons,
    read_geography,
    read_sst,
)
from krillfit.models.smom.groups import with_groups
from krillfit.models.smom.labels import labels
from krillfit.models.smom.study import study

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs


def build(inputs: Inputs) -> Model:
    krill = inputs.setting("krill", "prescribed", choices=["prescribed", "local", "transport"])
    last = FIRST_YEAR + limits.YEARS - 1
    years = range(
        FIRST_YEAR, inputs.setting("final_year", 2007, least=FIRST_YEAR + 1, most=last) + 1
    )
    step_year = inputs.setting("step_year", 1986, least=FIRST_YEAR + 1, most=last)
    for table in ("fish_catch", "krill_catch", "sst", "transport", "boundaries"):
        inputs.has(table)  # which of these are read depends on the settings
    geography = with_groups(read_geography(inputs), inputs)
    moving, seen = (
        departures.declare(inputs, geography, years),
        observables.declare(geography, krill),
    )
    areas, groups = geography.areas, geography.groups

    # What is caught in the final year moves no state, so series may end a year earlier.
    data = {
        "krill": krill,
        "initial_krill": geography.krill,
        "after_step": np.array(years) >= step_year,
        "area_m2": geography.table.numbers("area_m2"),
        "smooth": inputs.setting("smooth", False),
        **moving.data,
        **_predator_data(inputs, geography, years[:-1]),
    }
    if krill != "prescribed":
        data |= _feeding_data(inputs, geography, data["places"]["h"])
        data |= _krill_data(inputs, geography, years[:-1])
    if krill == "transport":
        data |= _transport_data(inputs, geography)

    return Model(
        dynamics=dynamics,
        parameters=[*parameters.declare(geography, krill), *moving.parameters],
        random=moving.effects,
        observables=seen,
        plausible=parameters.plausible(geography),
        future=functools.partial(future_of, geography, data),
        study=functools.partial(study, areas),
        populations={"krill": areas} | {g: [p.area for p in geography.members(g)] for g in groups},
        years=years,
        data=data,
        derived={"K": areas, "Kstar": [f"{p.group},{p.area}" for p in geography.populations]},
        regions=geography.places,
        units={"krill": "tonnes", "K": "tonnes", "Kstar": "animals"}
        | dict.fromkeys(groups, "animals")
        | {"krill_catch": "tonnes", "fish_catch": "tonnes"}
        | observables.units(seen),
        labels=labels(geography, seen),
        catches=_catches(data),
        area_aliases=geography.aliases,
        commentary=functools.partial(commentary.comment, geography, years, data),
    )


def _catches(data: dict[str, Any]) -> dict[str, Floats]:
    fish = {"fish": data["fish_catch"][:, data["is_fish"]].T} if data["is_fish"].any() else {}
    return ({"krill": data["krill_catch"].sum(axis=1).T} if "krill_catch" in data else {}) | fish


def _predator_data(inputs: Inputs, geography: Geography, years: range) -> dict[str, Any]:
    areas, groups, populations = geography.areas, geography.groups, geography.populations
    group = np.array([groups.index(p.group) for p in populations])
    home = np.array([[*areas, "all"].index(p.area) for p in populations])
    edges = np.searchsorted(group, range(len(groups) + 1)).tolist()
    catch = np.zeros((len(years), len(populations)))
    if "fish" in groups:
        is_fish = group == groups.index("fish")
        by_area = inputs.series("fish_catch", areas, years, catches=True, aliases=geography.aliases)
        catch[:, is_fish] = by_area[:, home[is_fish]]
        for i in np.flatnonzero(by_area.any(axis=0) & ~np.isin(range(len(areas)), home[is_fish])):
            raise geography.table.error(i, f"{areas[i]} has no fish, yet it has fish catches.")
    kinds = tuple(map(geography.kind, groups))
    usual = [
        int(geography.given("T", geography.members(g)[0], parameters.FIRST_BREEDING[kind]))
        for g, kind in zip(groups, kinds, strict=True)
    ]
    ages = [
        inputs.setting(f"T[{g}]", age, least=1, most=50)
        for g, age in zip(groups, usual, strict=True)
    ]
    return {
        "groups": tuple((g, (edges[i], edges[i + 1])) for i, g in enumerate(groups)),
        "group": group,
        "kinds": kinds,
        "is_fish": np.array(kinds)[group] == "fish",
        # For each rate, the place of each population's parameter.
        "places": {
            rate: np.array(pd.factorize(np.array(geography.labels(rate)))[0])
            for rate in ("h", "S", "Sjuv", "P", "R", "depletion")
        },
        "female_share": inputs.setting("female_share", 0.67, least=0.01, most=1),
        "home": home,
        "first_breeding": np.array(ages),
        "fish_catch": catch,
    }


def _feeding_data(inputs: Inputs, geography: Geography, h_places: Any) -> dict[str, Any]:
    areas, groups = geography.areas, geography.groups
    kinds = np.array([[geography.kind(group)] for group in groups])
    usual = np.array([geography.table.numbers(f"qmax_{kind}", least=0) for kind in kinds[:, 0]])
    resident, qmax = np.zeros(usual.shape, int), np.zeros(usual.shape)
    for i, p in reversed(list(enumerate(geography.populations))):
        row, home = groups.index(p.group), areas.index(p.area) if p.region else slice(None)
        resident[row] = np.where(qmax[row] > 0, resident[row], i)  # an empty area's is the first
        resident[row, home], qmax[row, home] = i, geography.given("qmax", p, usual[row, home])
        if p.is_listed and not qmax[row, home].any() and geography.given("qmax", p, None) is None:
            raise InputError(
                f"{geography.table.label} has no qmax_{kinds[row, 0]} for {p.area}, so {p.group} "
                "would eat nothing there. Give them a qmax in the table groups."
            )
    places = h_places[resident]
    roaming = inputs.setting("roaming", "none", choices=["none", *REGIONS])
    h = inputs.setting("h_feeding", 0.0, least=0, most=0.999)
    return ({"h_feeding": h} if h else {}) | {
        "resident": resident,
        "feeding_place": places[:, :1] if (places == places[:, :1]).all() else places,
        "qmax": qmax,
        "is_whale": kinds == "whales",
        "roams": np.isin(kinds, ["penguins", "seals"]) & (np.array(geography.regions) == roaming),
        "balance": inputs.setting("balance", "home", choices=["home", "seasonal"]),
        "response_exponent": inputs.setting("n", 1, choices=[1, 2]),
    }


def _krill_data(inputs: Inputs, geography: Geography, years: range) -> dict[str, Any]:
    areas = geography.areas
    sst = read_sst(inputs, geography.regions, years)
    catch = inputs.catches(
        "krill_catch",
        areas,
        years,
        fished_seasons(geography.regions),
        regions=geography.places,
        aliases=geography.aliases,
    )
    return {
        "sst": sst,
        "regions": tuple(geography.regions),
        "historical_catch": _historical_catch(geography),
        "krill_catch": catch.tonnes,
        "has_halves": catch.has_halves,
        "sst_response": inputs.setting(
            "sst_response", "quadratic", choices=["quadratic", "printed"]
        ),
        "exchange": _exchange_draws(inputs, (len(years), len(HALVES), len(areas))),
    }


def _historical_catch(geography: Geography) -> Floats:
    """Only a projection needs it, and says so if it is lacking."""
    try:
        return geography.table.numbers("catch_kg", least=0, optional=True)
    except InputError:
        return np.full(len(geography.areas), np.nan)


def _exchange_draws(inputs: Inputs, shape: tuple[int, ...]) -> Floats:
    """The u of A1.2. It is drawn once, so that a fit sees one smooth likelihood."""
    is_random = inputs.setting("exchange", "mean", choices=["mean", "random"]) == "random"
    seed = inputs.setting("exchange_seed", 0, least=0)
    return np.random.default_rng(seed).uniform(size=shape) if is_random else np.ones(shape)


def _transport_data(inputs: Inputs, geography: Geography) -> dict[str, Any]:
    outside = inputs.table("boundaries", ["area", "krill_t"], amounts=["krill_t"])
    names = [*geography.areas, *outside.texts("area")]
    for i, name in enumerate(outside.texts("area")):
        if [fold(other) for other in names].count(fold(name)) > 1:
            raise outside.error(i, f"{name} is the name of another area or boundary.")

    places = Vocabulary(names, geography.aliases)
    route = ["season", "from", "to"]
    labels = {"season": Vocabulary(HALVES), "from": places, "to": places}
    table = inputs.table("transport", [*route, "rate"], key=route, labels=labels)
    routes = zip(*map(table.texts, route), strict=True)
    rates = np.zeros((len(HALVES), len(names), len(names)))
    for i, ((season, source, sink), rate) in enumerate(
        zip(routes, table.numbers("rate", least=0), strict=True)
    ):
        if source == sink and rate > 0:
            raise table.error(i, f"krill cannot move from {source} to itself.")
        rates[HALVES.index(season), names.index(source), names.index(sink)] = rate
    is_balanced = inputs.setting("balanced_transport", False)
    held = outside.numbers("krill_t", least=0)
    # The boundaries never depart from their 1970 level, so balanced transport takes none from them.
    return {"transport": rates, "is_balanced": is_balanced, "boundaries": held * (not is_balanced)}
