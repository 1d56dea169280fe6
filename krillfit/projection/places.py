"""The populations of a projection, and the totals of them that are scored too."""

import functools
from dataclasses import dataclass

import numpy as np

from krillfit.core.labels import ALL_AREAS
from krillfit.core.model import Flags, Floats

AreasByName = tuple[tuple[str, tuple[str, ...]], ...]


@dataclass(frozen=True)
class Places:
    """A *place* is a population, a group's total, or the fished group's total in a region."""

    groups: AreasByName  # the fished one first
    first_year: int
    regions: AreasByName = ()
    # A model with seasons has run to the end of its last year, so its first catch is a year later.
    # Any other stands at the start of that year.
    catch_lag: int = 0

    @property
    def fished(self) -> str:
        return self.groups[0][0]

    @property
    def fished_areas(self) -> tuple[str, ...]:
        return self.groups[0][1]

    @functools.cached_property
    def populations(self) -> list[tuple[str, str]]:
        return [(group, area) for group, areas in self.groups for area in areas]

    @functools.cached_property
    def _members(self) -> dict[tuple[str, str], list[tuple[str, str]]]:
        """The populations in each place."""
        members = {population: [population] for population in self.populations}
        for group, areas in self.groups:
            if len(areas) == 1:
                continue
            for region, inside in self.regions if group == self.fished else ():
                members.setdefault((group, region), [(group, a) for a in areas if a in inside])
            members[group, ALL_AREAS] = [(group, area) for area in areas]
        return members

    @functools.cached_property
    def labels(self) -> list[tuple[str, str]]:
        """The group and area of each place. The populations come first."""
        return list(self._members)

    @functools.cached_property
    def summing(self) -> Floats:
        """Populations × places: 1 where a population counts towards a place."""
        places = self._members.values()
        return np.array([[each in own for own in places] for each in self.populations], float)

    @functools.cached_property
    def wholes(self) -> dict[str, int]:
        """The index of each group's total, which is the last of its places."""
        return {group: index for index, (group, _) in enumerate(self.labels)}

    @functools.cached_property
    def is_fished(self) -> Flags:
        return np.array([group == self.fished for group, _ in self.labels])

    @functools.cached_property
    def is_predator_stock(self) -> Flags:
        """True for each single population of a group that is not fished."""
        return ~self.is_fished & (np.arange(len(self.labels)) < len(self.populations))

    def totals(self, populations: Floats) -> Floats:
        """From a last axis of populations to one of places."""
        return populations @ self.summing

    def fished_totals(self, areas: Floats) -> Floats:
        """From a last axis of fished areas to one of the fished group's places."""
        return areas @ self.summing[: len(self.fished_areas), self.is_fished]
