"""The labels of a model's trajectories: group, area and year."""

from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Model, Observable
from krillfit.core.names import Vocabulary

ALL_AREAS = "all"


class Trajectories:
    """Where each group, area and year lies. Populations come first, and then other observables."""

    def __init__(self, model: Model) -> None:
        self.years = [int(year) for year in model.years]
        self.areas = {group: list(areas) for group, areas in model.populations.items()}
        self.populations = [(group, area) for group, areas in self.areas.items() for area in areas]
        self.areas |= {name: list(each.areas) for name, each in model.observables.items()}
        self.observables = {
            name: model.observables.get(name, Observable(areas))
            for name, areas in self.areas.items()
        }
        self.additive = [
            name
            for name, each in self.observables.items()
            if each.additive or name in model.populations
        ]
        self.pairs = [(group, area) for group, areas in self.areas.items() for area in areas]
        self.size = len(self.pairs) * len(self.years)
        self._regions = model.regions
        self._row = {pair: i for i, pair in enumerate(self.pairs)}
        self._column = {year: i for i, year in enumerate(self.years)}
        self._groups = Vocabulary(self.areas)
        places = [area for _, area in self.pairs] + [*model.regions, ALL_AREAS]
        self._places = Vocabulary(dict.fromkeys(places), model.area_aliases)

    def group(self, text: str) -> str:
        group = self._groups.find(text)
        if group is None:
            raise InputError(unknown("group", text, self.areas))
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
        areas = self.areas[group]
        if place in areas:
            return [place]
        region = areas if place == ALL_AREAS else self._regions.get(place, ())
        members = [area for area in areas if area in region]
        if not members:
            raise InputError(
                f"the model has no {group} in {place}. It has them in: {', '.join(areas)}."
            )
        if len(members) > 1 and group not in self.additive:
            raise InputError(f"{group} cannot be summed over the areas of {place}. Name one area.")
        return members

    def cells(self, group: str, place: str, year: int) -> tuple[int, ...]:
        if year not in self._column:
            raise InputError(
                f"the year {year} is outside the model, which runs from "
                f"{self.years[0]} to {self.years[-1]}."
            )
        return tuple(
            self._row[group, area] * len(self.years) + self._column[year]
            for area in self.members(group, place)
        )
