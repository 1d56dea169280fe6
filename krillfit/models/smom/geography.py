"""SMOM's areas, and who lives in them, from the tables `ssmus`, `initial` and `krill_density`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.inputs.tables.dates import HALVES
from krillfit.models.scotia_sea import ATLAS, REGION_OF, number_aliases, proper_name

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs
    from krillfit.inputs.tables import Table

KINDS = ("penguins", "seals", "fish", "whales")
REGIONS = ("south", "north")
EVERYWHERE = "all"
WHALES_1970 = 5650.0

_TONNES_A_GRAM = 1e-6


@dataclass(frozen=True)
class Population:
    group: str
    area: str
    region: str  # empty for whales, which range over all areas
    number: float  # in 1970; for the fish of the table ssmus, the recent number
    is_listed: bool = False  # in the table groups

    @property
    def stock(self) -> str:
        """The label of the populations that share a growth rate and a depletion."""
        return f"{self.group},{self.region}" if self.region else self.group

    def usual_label(self, rate: str) -> str:
        return self.stock if rate in ("R", "depletion") else self.group


@dataclass(frozen=True)
class Geography:
    areas: list[str]
    aliases: dict[str, str]  # an SSMU's number stands for its code
    regions: list[str]
    krill: Floats  # tonnes in 1970
    populations: list[Population]
    table: Table
    likes: Mapping[str, str] = field(default_factory=dict)  # the kind of each added group
    # What the table groups gives, by rate, group and area: a parameter's label, and its value.
    rates: Mapping[tuple[str, str, str], tuple[str, float]] = field(default_factory=dict)

    def kind(self, group: str) -> str:
        return self.likes.get(group, group)

    @property
    def places(self) -> dict[str, list[str]]:
        """The areas of each region, and of each subarea."""
        homes = list(zip(self.areas, self.regions, strict=True))
        regions = {name: [a for a, own in homes if own == name] for name in self.regions}
        return regions | ATLAS.subareas_of(self.areas)

    @property
    def zones(self) -> list[str]:
        """Each area's subarea, or else its region. Random changes are shared within a zone."""
        zone_of = {area: name for name, areas in self.places.items() for area in areas}
        return [zone_of[area] for area in self.areas]

    def labels(self, rate: str) -> list[str]:
        """For each population, the label of the parameter that holds this rate."""
        return [
            self.rates.get((rate, p.group, p.area), [p.usual_label(rate)])[0]
            for p in self.populations
        ]

    def given(self, rate: str, population: Population, otherwise: Any) -> Any:
        return self.rates.get((rate, population.group, population.area), ("", otherwise))[1]

    @property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(population.group for population in self.populations))

    def members(self, group: str) -> list[Population]:
        return [population for population in self.populations if population.group == group]


def read_geography(inputs: Inputs) -> Geography:
    table = inputs.table(
        "ssmus",
        ["ssmu", "area_m2"],
        optional=["number", "region", "catch_kg", *KINDS, *(f"qmax_{kind}" for kind in KINDS)],
        key=["ssmu"],
        amounts=["area_m2", "catch_kg", "fish"],
    )
    areas = _area_names(table)
    numbers = table.optional_texts("number")
    table.require_unique([number or i for i, number in enumerate(numbers)], "number")
    aliases = number_aliases(dict(zip(numbers, areas, strict=True)))
    regions = _regions(table, areas)

    places = Vocabulary(areas, aliases)
    density = [] if inputs.has("krill_density") else ["krill_g_m2"]
    initial, order = _by_area(inputs, "initial", density, places, table)
    surveys, rows = initial, order
    if not density:
        surveys, rows = _by_area(inputs, "krill_density", ["krill_g_m2"], places, table)
    krill = _positive(surveys, "krill_g_m2")[rows] * _positive(table, "area_m2") * _TONNES_A_GRAM

    counts = {
        "penguins": initial.numbers("penguins", least=0)[order],
        "seals": initial.numbers("seals", least=0)[order],
        "fish": table.numbers("fish", least=0),
    }
    populations = [
        Population(group, area, region, number)
        for group, by_area in counts.items()
        for area, region, number in zip(areas, regions, by_area.tolist(), strict=True)
        if number > 0
    ]
    whales = initial.numbers("whales", least=0).sum() if "whales" in initial else WHALES_1970
    if whales > 0:
        populations.append(Population("whales", EVERYWHERE, "", float(whales)))
    if not (populations or inputs.has("groups")):
        raise InputError(f"{initial.label} and {table.label} hold no predators at all.")
    return Geography(areas, aliases, regions, krill, populations, table)


def _by_area(
    inputs: Inputs, name: str, columns: Sequence[str], areas: Vocabulary, ssmus: Table
) -> tuple[Table, list[int]]:
    """A table with a row for each area, and the place of each area's row."""
    table = inputs.table(
        name,
        ["ssmu", *columns],
        key=["ssmu"],
        labels={"ssmu": areas},
        amounts=["penguins", "seals", "whales"],
    )
    listed = table.texts("ssmu")
    for area in areas.labels:
        if area not in listed:
            raise InputError(f"{table.label} has no row for {area}, which {ssmus.label} lists.")
    return table, [listed.index(area) for area in areas.labels]


def _area_names(table: Table) -> list[str]:
    if not 1 <= len(table) <= limits.AREAS:
        raise InputError(f"{table.label} must list between 1 and {limits.AREAS} areas.")
    areas = [proper_name(text) for text in table.texts("ssmu")]
    for i, area in enumerate(areas):
        if fold(area) in ("", EVERYWHERE, "whales", *REGIONS) or set(area) & set("[],*"):
            raise table.error(
                i, f"'{area}' cannot name an area: avoid all, south, north, whales and [ ] , *"
            )
    return areas


def _regions(table: Table, areas: list[str]) -> list[str]:
    if "region" in table:
        return table.choices("region", Vocabulary(REGIONS), "region")
    for i, area in enumerate(areas):
        if area not in REGION_OF:
            raise table.error(
                i, f"{area} is not a Scotia Sea SSMU, so add a column 'region': south or north."
            )
    return [REGION_OF[area] for area in areas]


def _positive(table: Table, column: str) -> Floats:
    values = table.numbers(column)
    for i in np.flatnonzero(values <= 0):
        raise table.error(i, f"{column} is {values[i]:g}, but must be positive.")
    return values


def read_sst(inputs: Inputs, homes: Sequence[str], years: range) -> Floats:
    """For each year, season and area. `homes` is each area's region."""
    regions = [region for region in REGIONS if region in homes]
    columns = [f"{region}_{season}" for season in HALVES for region in regions]
    sst = inputs.series("sst", columns, years).reshape(len(years), len(HALVES), len(regions))
    return sst[:, :, [regions.index(region) for region in homes]]


def fished_seasons(homes: Sequence[str]) -> Floats:
    """In the paper the fleet fishes the south in summer, and the north in winter."""
    return np.array([[own == region for own in homes] for region in REGIONS], float)
