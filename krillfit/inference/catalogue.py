"""Names for the entries of the vector of quantities: trajectories, parameters, derived values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from krillfit.errors import InputError, unknown
from krillfit.model import Model
from krillfit.names import Vocabulary, select, split

ALL_AREAS = "all"


@dataclass(frozen=True)
class Quantity:
    """A sum of entries of the vector of quantities, perhaps over another sum."""

    name: str
    numerator: tuple[int, ...]
    denominator: tuple[int, ...] = ()


class Populations:
    """Where each group, area and year lies among the trajectories."""

    def __init__(self, model: Model) -> None:
        self.years = [int(year) for year in model.years]
        self.areas = {group: list(areas) for group, areas in model.populations.items()}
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

    def place(self, text: str) -> str:
        place = self._places.find(text)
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


class Catalogue:
    """Finds any quantity from its name."""

    def __init__(
        self,
        populations: Populations,
        parameters: Sequence[str],
        derived: Sequence[str],
        aliases: Mapping[str, str],
    ) -> None:
        self.populations = populations
        self.derived = list(derived)
        self._index = {n: populations.size + i for i, n in enumerate([*parameters, *derived])}
        self._spellings = {**aliases, **{name: name for name in self._index}}

    def named(self, name: str) -> Quantity:
        return Quantity(name, (self._index[name],))

    def trajectories(self) -> list[Quantity]:
        """Every population in every year, in the order of the vector."""
        labels = [
            (*pair, year) for pair in self.populations.pairs for year in self.populations.years
        ]
        return [Quantity("{}[{},{}]".format(*label), (i,)) for i, label in enumerate(labels)]

    def find(self, text: str, others: Sequence[str] = ()) -> list[Quantity]:
        """What `text` stands for: parameters, derived values, `group[area,year]` or `A/B`.

        `others` are further names to offer if it stands for nothing.
        """
        parts = _split_ratio(text)
        if len(parts) == 1:
            return self._find_term(text, others)
        terms = [self._find_term(part, others) for part in parts]
        if [len(term) for term in terms] != [1, 1]:
            raise InputError(f"'{text}' must be one quantity over one other.")
        (top,), (bottom,) = terms
        return [Quantity(f"{top.name}/{bottom.name}", top.numerator, bottom.numerator)]

    def _find_term(self, text: str, others: Sequence[str]) -> list[Quantity]:
        if names := select(text, self._spellings):
            return [self.named(name) for name in names]
        family, labels = split(text)
        if len(labels) in (1, 2) and labels[-1].isdecimal():
            group = self.populations.group(family)
            place = self.populations.place(labels[0] if len(labels) == 2 else ALL_AREAS)
            year = int(labels[-1])
            cells = self.populations.cells(group, place, year)
            return [Quantity(f"{group}[{place},{year}]", cells)]
        raise InputError(
            unknown("parameter or quantity", text.strip(), [*self._index, *others])
            + " A trajectory is written group[area,year], and a ratio A/B."
        )


def _split_ratio(text: str) -> list[str]:
    """Split at each slash outside brackets, since an area's name may hold one."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "[") - (character == "]")
        if character == "/" and depth == 0:
            parts.append("")
        else:
            parts[-1] += character
    return parts
