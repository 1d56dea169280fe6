"""SMOM's areas, and who lives in them, from the tables `ssmus` and `initial`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.models.scotia_sea import REGION_OF, number_aliases, proper_name

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs
    from krillfit.inputs.tables import Table

REGIONS = ("south", "north")
EVERYWHERE = "all"
WHALES_1970 = 5650.0

_TONNES_A_GRAM = 1e-6


@dataclass(frozen=True)
class Population:
    group: str
    area: str
    region: str  # empty for whales, which range over all areas
    number: float  # in 1970; for fish, the recent number

    @property
    def stock(self) -> str:
        """The label of the populations that share a growth rate and a depletion."""
        return f"{self.group},{self.region}" if self.region else self.group


@dataclass(frozen=True)
class Geography:
    areas: list[str]
    aliases: dict[str, str]  # an SSMU's number stands for its code
    regions: list[str]
    krill: Floats  # tonnes in 1970
    populations: list[Population]
    table: Table

    @property
    def groups(self) -> list[str]:
        return list(dict.fromkeys(population.group for population in self.populations))

    def members(self, group: str) -> list[Population]:
        return [population for population in self.populations if population.group == group]


def read_geography(inputs: Inputs) -> Geography:
    table = inputs.table("ssmus", ["ssmu", "area_m2"])
    areas = _area_names(table)
    numbers = table.optional_texts("number")
    table.require_unique([number or i for i, number in enumerate(numbers)], "number")
    aliases = number_aliases(dict(zip(numbers, areas, strict=True)))
    regions = _regions(table, areas)

    initial = inputs.table("initial", ["ssmu", "krill_g_m2"])
    listed = initial.choices("ssmu", Vocabulary(areas, aliases), "area")
    initial.require_unique(listed, "area")
    if absent := [area for area in areas if area not in listed]:
        raise InputError(f"{initial.label} has no row for {absent[0]}, which {table.label} lists.")
    order = [listed.index(area) for area in areas]
    krill = _positive(initial, "krill_g_m2")[order] * _positive(table, "area_m2") * _TONNES_A_GRAM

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
    if not populations:
        raise InputError(f"{initial.label} and {table.label} hold no predators at all.")
    return Geography(areas, aliases, regions, krill, populations, table)


def _area_names(table: Table) -> list[str]:
    if not 1 <= len(table) <= limits.AREAS:
        raise InputError(f"{table.label} must list between 1 and {limits.AREAS} areas.")
    areas = [proper_name(text) for text in table.texts("ssmu")]
    for i, area in enumerate(areas):
        if fold(area) in ("", EVERYWHERE, "whales", *REGIONS) or set(area) & set("[],*"):
            raise table.error(
                i, f"'{area}' cannot name an area: avoid all, south, north, whales and [ ] , *"
            )
    table.require_unique([fold(area) for area in areas], "area")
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
