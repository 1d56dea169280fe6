"""The declaration of a kind of table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from krillfit.core import limits
from krillfit.core.names import Vocabulary, fold

# Headings that serve in any table when a declared column is absent, the surest first.
_SYNONYMS = {
    "year": ("season",),
    "area": ("ssmu", "subarea"),
    "ssmu": ("area",),
    "value": ("estimate",),
    "half": ("half_year", "season"),
    "season": ("half", "half_year"),
}
# What messages call an entry of these columns.
_NOUNS = {"ssmu": "area", "from": "area", "to": "area", "half": "half-year"}


@dataclass(frozen=True)
class Layout:
    """What a kind of table holds. Columns are named in any case."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    # No two rows may agree in all of these columns.
    key: Sequence[str] = ()
    # The labels that a column may hold. Its cells are read in the labels' own spelling.
    labels: Mapping[str, Vocabulary] = field(default_factory=dict)
    # Columns of quantities that add up, such as tonnes, where a merged cell would count twice.
    amounts: Sequence[str] = ()
    # Further headings for a column, in this kind of table only.
    synonyms: Mapping[str, Sequence[str]] = field(default_factory=dict)
    # The values of the option `repeats` that this kind of table can obey.
    repeats: Sequence[str] = ("refuse",)
    most_rows: int = limits.ROWS

    @property
    def declared(self) -> set[str]:
        return {fold(name) for name in (*self.required, *self.optional, *self.key)}

    def synonyms_of(self, name: str) -> list[str]:
        """A heading that is declared as a column of its own is not a synonym of another."""
        headings = [*_SYNONYMS.get(name, ()), *map(fold, self.synonyms.get(name, ()))]
        return [heading for heading in headings if heading not in self.declared]


def noun(column: str) -> str:
    return _NOUNS.get(column, column)
