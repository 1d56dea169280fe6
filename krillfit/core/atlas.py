"""The geography of a set of named areas."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from krillfit.core.model import Floats

Position = tuple[float, float]  # degrees east and north


@dataclass(frozen=True, kw_only=True)
class Atlas:
    subareas: Mapping[str, Sequence[str]]  # with the areas in each
    # Reads the outline of each area, in the order of drawing, and the outlines of the land.
    outlines: Callable[[], tuple[Mapping[str, Floats], Sequence[Floats]]]
    south_west: Position
    north_east: Position
    meridians: Sequence[float]
    parallels: Sequence[float]
    labels: Mapping[str, Position]  # where each area's name is written
    open_sea: Sequence[str]  # areas so large that their names need no pointer
    colour_bar: tuple[Position, Position]  # two opposite corners, the lower left one first
    note: str  # for the caption of every map

    def subareas_of(self, areas: Sequence[str]) -> dict[str, list[str]]:
        """The subareas that hold any of `areas`, with those that they hold."""
        found = {name: [a for a in areas if a in own] for name, own in self.subareas.items()}
        return {name: members for name, members in found.items() if members}
