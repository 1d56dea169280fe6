"""Names for the entries of the vector of quantities: trajectories, parameters, derived values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from krillfit.core.errors import InputError, unknown
from krillfit.core.labels import ALL_AREAS, Trajectories
from krillfit.core.names import select, split


@dataclass(frozen=True)
class Quantity:
    """A sum of entries of the vector of quantities, perhaps over another sum."""

    name: str
    numerator: tuple[int, ...]
    denominator: tuple[int, ...] = ()


class QuantityIndex:
    """Finds any quantity from its name."""

    def __init__(
        self,
        populations: Trajectories,
        parameters: Sequence[str],
        derived: Sequence[str],
        aliases: Mapping[str, str],
    ) -> None:
        self.labels = populations
        self.derived = list(derived)
        self._index = {n: populations.size + i for i, n in enumerate([*parameters, *derived])}
        self._spellings = {**aliases, **{name: name for name in self._index}}

    def named(self, name: str) -> Quantity:
        return Quantity(name, (self._index[name],))

    def trajectories(self) -> list[Quantity]:
        """Every population in every year, in the order of the vector."""
        labels = [(*pair, year) for pair in self.labels.pairs for year in self.labels.years]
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
        names = select(text, self._spellings)
        if names:
            return [self.named(name) for name in names]
        family, labels = split(text)
        if len(labels) in (1, 2) and labels[-1].isdecimal():
            group = self.labels.group(family)
            place = self.labels.place(labels[0] if len(labels) == 2 else ALL_AREAS)
            year = int(labels[-1])
            cells = self.labels.cells(group, place, year)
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
