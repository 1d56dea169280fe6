"""The labels of a model's trajectories: group, area, any bin, and year."""

import contextlib

from krillfit.core.errors import InputError, unknown
from krillfit.core.model import ALL_AREAS as ALL_AREAS
from krillfit.core.model import Model, Observable
from krillfit.core.names import Vocabulary


class Trajectories:
    """Where each value lies in one vector: populations, other observables, and then binned ones.

    `areas`, `pairs` and `additive` are of the groups that have no bins.
    """

    def __init__(self, model: Model) -> None:
        self.years = [int(year) for year in model.years]
        populations = {group: Observable(areas) for group, areas in model.populations.items()}
        self.observables = populations | dict(model.observables)
        self.populations = [(g, area) for g, each in populations.items() for area in each.areas]
        self.areas = {g: list(each.areas) for g, each in self.observables.items() if not each.bins}
        self.pairs = [(group, area) for group, areas in self.areas.items() for area in areas]
        self._summable = [
            g for g, each in self.observables.items() if each.additive or g in populations
        ]
        self.additive = [group for group in self._summable if group in self.areas]

        self.axes: dict[str, str] = {}  # of each binned group, such as "age"
        self.bins: dict[str, list[str]] = {}
        for group, each in self.observables.items():
            for axis, bins in (each.bins or {}).items():
                self.axes[group], self.bins[group] = axis, [_bin_label(one) for one in bins]
        self.binned = [
            (group, area, one)
            for group, bins in self.bins.items()
            for area in self.observables[group].areas
            for one in bins
        ]

        rows = [*((*pair, "") for pair in self.pairs), *self.binned]
        self.size = len(rows) * len(self.years)
        self.unbinned_size = len(self.pairs) * len(self.years)
        self.all_areas = list(dict.fromkeys(area for _, area, _ in rows))
        self._regions = model.regions
        self._row = {labels: i for i, labels in enumerate(rows)}
        self._column = {year: i for i, year in enumerate(self.years)}
        self._groups = Vocabulary(self.observables)
        self._bins = {group: Vocabulary(bins) for group, bins in self.bins.items()}
        places = [*self.all_areas, *model.regions, ALL_AREAS]
        self._places = Vocabulary(dict.fromkeys(places), model.area_aliases)

    def shape(self, group: str) -> tuple[int, ...]:
        """Of the group's array in the model's output."""
        bins = [len(self.bins[group])] if group in self.bins else []
        return len(self.observables[group].areas), *bins, len(self.years)

    def bin(self, group: str, text: str) -> str:
        """The label of a group's bin; or nothing, for a group with no bins."""
        if group not in self.bins:
            if text:
                raise InputError(f"{group} has no bins, so leave the bin empty.")
            return ""
        found = self._bins[group].find(_bin_label(text))
        if found is None and not text:
            raise InputError(f"{group} is by {self.axes[group]}, so name one in the column bin.")
        if found is None:
            raise InputError(unknown(self.axes[group], text, self.bins[group]))
        return found

    def group(self, text: str) -> str:
        group = self._groups.find(text)
        if group is None:
            raise InputError(unknown("group", text, self.observables))
        return group

    def find_place(self, text: str) -> str | None:
        return self._places.find(text.strip())

    def place(self, text: str) -> str:
        place = self.find_place(text)
        if place is None:
            raise InputError(unknown("area", text, self._places.labels))
        return place

    def members(self, group: str, place: str) -> list[str]:
        """The areas of `group` that an area, a region or `all` stands for."""
        areas = self.observables[group].areas
        if place in areas:
            return [place]
        region = areas if place == ALL_AREAS else self._regions.get(place, ())
        members = [area for area in areas if area in region]
        if not members:
            raise InputError(
                f"the model has no {group} in {place}. It has them in: {', '.join(areas)}."
            )
        if len(members) > 1 and group not in self._summable:
            raise InputError(f"{group} cannot be summed over the areas of {place}. Name one area.")
        return members

    def cells(self, group: str, place: str, year: int, bin: str = "") -> tuple[int, ...]:
        if group in self.bins and not bin:
            raise InputError(f"{group} is by {self.axes[group]}, so it has no one value in a year.")
        if year not in self._column:
            raise InputError(
                f"the year {year} is outside the model, which runs from "
                f"{self.years[0]} to {self.years[-1]}."
            )
        return tuple(
            self._row[group, area, bin] * len(self.years) + self._column[year]
            for area in self.members(group, place)
        )


def _bin_label(given: object) -> str:
    """20, 20.0 and "20.0" are one bin."""
    with contextlib.suppress(ValueError):
        return f"{float(str(given)):.12g}"
    return str(given)
