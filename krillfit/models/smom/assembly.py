"""Build SMOM from a fit's settings and tables."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Flags, Floats, Model
from krillfit.core.names import Vocabulary, fold
from krillfit.models.scotia_sea import FIRST_YEAR
from krillfit.models.smom import commentary, parameters
from krillfit.models.smom.dynamics import dynamics
from krillfit.models.smom.geography import REGIONS, Geography, read_geography

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

_SEASONS = ("summer", "winter")


def build(inputs: Inputs) -> Model:
    krill = inputs.setting("krill", "prescribed", choices=["prescribed", "local", "transport"])
    last = FIRST_YEAR + limits.YEARS - 1
    years = range(
        FIRST_YEAR, inputs.setting("final_year", 2007, least=FIRST_YEAR + 1, most=last) + 1
    )
    step_year = inputs.setting("step_year", 1986, least=FIRST_YEAR + 1, most=last)
    for table in ("fish_catch", "krill_catch", "sst", "transport", "boundaries"):
        inputs.has(table)  # which of these are read depends on the settings
    geography = read_geography(inputs)
    areas, groups = geography.areas, geography.groups

    # What is caught in the final year moves no state, so series may end a year earlier.
    data = {
        "krill": krill,
        "initial_krill": geography.krill,
        "after_step": np.array(years) >= step_year,
        **_predator_data(inputs, geography, years[:-1]),
    }
    if krill != "prescribed":
        data |= _krill_data(inputs, geography, years[:-1])
    if krill == "transport":
        data |= _transport_data(inputs, geography)

    return Model(
        dynamics=dynamics,
        parameters=parameters.declare(geography, krill),
        populations={"krill": areas} | {g: [p.area for p in geography.members(g)] for g in groups},
        years=years,
        data=data,
        derived={"K": areas, "Kstar": [f"{p.group},{p.area}" for p in geography.populations]},
        regions={
            region: [
                area for area, own in zip(areas, geography.regions, strict=True) if own == region
            ]
            for region in dict.fromkeys(geography.regions)
        },
        units={"krill": "tonnes", "K": "tonnes", "Kstar": "animals"}
        | dict.fromkeys(groups, "animals"),
        area_aliases=geography.aliases,
        commentary=functools.partial(commentary.comment, geography, years, data),
    )


def _predator_data(inputs: Inputs, geography: Geography, years: range) -> dict[str, Any]:
    areas, groups, populations = geography.areas, geography.groups, geography.populations
    stocks = list(dict.fromkeys(p.stock for p in populations))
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
    ages = [
        inputs.setting(f"T[{g}]", parameters.FIRST_BREEDING[g], least=1, most=50) for g in groups
    ]
    return {
        "groups": tuple((g, (edges[i], edges[i + 1])) for i, g in enumerate(groups)),
        "group": group,
        "stock": np.array([stocks.index(p.stock) for p in populations]),
        "home": home,
        "first_breeding": np.array(ages),
        "fish_catch": catch,
    }


def _krill_data(inputs: Inputs, geography: Geography, years: range) -> dict[str, Any]:
    areas, groups = geography.areas, geography.groups
    resident = np.full((len(groups), len(areas)), -1)
    for i, p in enumerate(geography.populations):
        resident[groups.index(p.group), areas.index(p.area) if p.region else slice(None)] = i
    qmax = np.array([geography.table.numbers(f"qmax_{group}", least=0) for group in groups])

    sst = read_sst(inputs, geography.regions, years)
    catch = inputs.series("krill_catch", areas, years, catches=True, aliases=geography.aliases)
    return {
        "resident": np.maximum(resident, 0),
        "qmax": np.where(resident >= 0, qmax, 0),
        "is_whale": np.array([[group == "whales"] for group in groups]),
        "sst": sst,
        "regions": tuple(geography.regions),
        "recent_catch": _recent_catch(geography),
        "krill_catch": catch[:, np.newaxis] * fished_seasons(geography.regions),
        "response_exponent": inputs.setting("n", 1, choices=[1, 2]),
        "sst_response": inputs.setting(
            "sst_response", "quadratic", choices=["quadratic", "printed"]
        ),
        "exchange": _exchange_draws(inputs, (len(years), len(_SEASONS), len(areas))),
    }


def _recent_catch(geography: Geography) -> Floats:
    """Only a projection needs it, and says so if it is lacking."""
    try:
        return geography.table.numbers("catch_kg", least=0, optional=True)
    except InputError:
        return np.full(len(geography.areas), np.nan)


def read_sst(inputs: Inputs, homes: Sequence[str], years: range) -> Floats:
    """For each year, season and area. `homes` is each area's region."""
    regions = [region for region in REGIONS if region in homes]
    columns = [f"{region}_{season}" for season in _SEASONS for region in regions]
    sst = inputs.series("sst", columns, years).reshape(len(years), len(_SEASONS), len(regions))
    return sst[:, :, [regions.index(region) for region in homes]]


def fished_seasons(homes: Sequence[str]) -> Flags:
    """The fleet fishes the south in summer, and the north in winter."""
    return np.array([[own == region for own in homes] for region in REGIONS])


def _exchange_draws(inputs: Inputs, shape: tuple[int, ...]) -> Floats:
    """The u of A1.2. It is drawn once, so that a fit sees one smooth likelihood."""
    is_random = inputs.setting("exchange", "mean", choices=["mean", "random"]) == "random"
    seed = inputs.setting("exchange_seed", 0, least=0)
    return np.random.default_rng(seed).uniform(size=shape) if is_random else np.ones(shape)


def _transport_data(inputs: Inputs, geography: Geography) -> dict[str, Any]:
    outside = inputs.table("boundaries", ["area", "krill_t"])
    names = [*geography.areas, *outside.texts("area")]
    for i, name in enumerate(outside.texts("area")):
        if [fold(other) for other in names].count(fold(name)) > 1:
            raise outside.error(i, f"{name} is the name of another area or boundary.")

    table = inputs.table("transport", ["season", "from", "to", "rate"])
    places = Vocabulary(names, geography.aliases)
    routes = list(
        zip(
            table.choices("season", Vocabulary(_SEASONS), "season"),
            table.choices("from", places, "area"),
            table.choices("to", places, "area"),
            strict=True,
        )
    )
    table.require_unique(routes, "season, from and to")
    rates = np.zeros((len(_SEASONS), len(names), len(names)))
    for i, ((season, source, sink), rate) in enumerate(
        zip(routes, table.numbers("rate", least=0), strict=True)
    ):
        if source == sink and rate > 0:
            raise table.error(i, f"krill cannot move from {source} to itself.")
        rates[_SEASONS.index(season), names.index(source), names.index(sink)] = rate
    return {"transport": rates, "boundaries": outside.numbers("krill_t", least=0)}
