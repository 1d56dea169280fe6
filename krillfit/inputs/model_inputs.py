"""What a model's `build` function may ask for: settings, tables and yearly series."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import pandas as pd

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown
from krillfit.core.model import ALL_AREAS, Floats
from krillfit.core.names import Vocabulary, fold, select
from krillfit.core.wording import listing
from krillfit.inputs import entries
from krillfit.inputs.catches import LAYOUT, Catches, CatchReader
from krillfit.inputs.config import TableSource, Value
from krillfit.inputs.files import Files, label
from krillfit.inputs.series import CONTINUATIONS, read_series
from krillfit.inputs.tables import Layout, Table

Setting = TypeVar("Setting", bool, int, float, str)


@dataclass(frozen=True)
class Usage:
    """A record of what a model asked for."""

    settings: dict[str, Value] = field(default_factory=dict)  # with the values in force
    chosen: set[str] = field(default_factory=set)  # those of them that the user set
    spellings: dict[str, str] = field(default_factory=dict)  # how the user wrote each of those
    tables: dict[str, Callable[[], list[str]]] = field(default_factory=dict)  # with their notes
    offered: set[str] = field(default_factory=set)  # tables that the model could have read

    def notes(self) -> list[str]:
        return [note for notes in self.tables.values() for note in notes()]


def areas_in(observations: Table, otherwise: str = ALL_AREAS) -> list[str]:
    """A table for a model with one area need not name it."""
    return observations.texts("area") if "area" in observations else [otherwise] * len(observations)


def is_spelling(text: str, setting: str) -> bool:
    """Single letters are told apart by case, as parameters such as T and t may be."""
    is_long = len(setting.split("[")[0]) > 1
    return bool(select(text, {setting: setting})) and (is_long or text[0] == setting[0])


class Inputs:
    """The settings and tables of a fit's TOML, checked as they are asked for."""

    def __init__(
        self,
        settings: Mapping[str, Value],
        tables: Mapping[str, TableSource],
        files: Files,
        usage: Usage,
        observed: Sequence[Table] = (),
    ) -> None:
        self._given, self._sources, self._files = settings, tables, files
        self._usage, self._observed = usage, observed

    def setting(
        self,
        name: str,
        default: Setting,
        *,
        choices: Sequence[Setting] = (),
        least: float = -math.inf,
        most: float = math.inf,
    ) -> Setting:
        """The value of a setting, of the same type as its default."""
        value: Any = default
        for spelling, given in self._given.items():
            if is_spelling(spelling, name):
                self._usage.spellings[spelling] = name
                self._usage.chosen.add(name)
                value = _convert(name, given, default)
        if choices:
            by_text = {fold(str(choice)): choice for choice in choices}
            if fold(str(value)) not in by_text:
                raise InputError(f"{name}: " + unknown("value", str(value), map(str, choices)))
            value = by_text[fold(str(value))]
        if math.isinf(most) and _counts_years(name, default):
            most = max(limits.LAST_YEAR, float(default))  # before a model sizes arrays by it
        if not isinstance(value, str) and not least <= value <= most:
            raise InputError(f"{name} is {value}, but must be between {least:g} and {most:g}.")
        self._usage.settings[name] = value
        return value

    def table(
        self,
        name: str,
        columns: Sequence[str],
        *,
        optional: Sequence[str] = (),
        key: Sequence[str] = (),
        labels: Mapping[str, Sequence[str] | Vocabulary] | None = None,
        amounts: Sequence[str] = (),
    ) -> Table:
        """The table that the TOML lists as `name`, which must have these columns.

        Args:
            name: The table's key under `[tables]`.
            columns: The columns that it must have.
            optional: The columns that it may have. A note names any other that is not read.
            key: Columns in all of which no two rows may agree.
            labels: For a column, the labels that it may hold. They are read in this spelling.
            amounts: Columns of quantities that add up, in which merged cells are refused.
        """
        vocabularies = {
            column: own if isinstance(own, Vocabulary) else Vocabulary(own)
            for column, own in (labels or {}).items()
        }
        return self._open(name, Layout(columns, optional, key, vocabularies, amounts))

    def _open(self, name: str, layout: Layout) -> Table:
        table = self._files.table(self._source(name), layout)
        self._usage.tables[name] = table.final_notes
        return table

    def observations(self, *numbers: str) -> pd.DataFrame:
        """Each observation's `group`, `area` and `year`, and these columns, to size a model by."""
        if not self._observed:
            raise InputError(
                "this model is sized by its observations. Give some with --observations."
            )
        frames = []
        for table in self._observed:
            for name in numbers:
                if name not in table:
                    raise table.lacking(name)
            labels = {"group": table.texts("group"), "area": areas_in(table)}
            columns = {name: table.numbers(name, optional=True) for name in numbers}
            frames.append(pd.DataFrame({**labels, "year": table.optional_years("year"), **columns}))
        rows = pd.concat(frames, ignore_index=True).dropna(subset="year").astype({"year": int})
        if rows.empty:
            raise InputError(f"{self._observed[0].label} holds no observations.")
        for name in ("group", "area"):
            rows[name] = rows[name].groupby(rows[name].map(fold)).transform("first")
        return rows

    def has(self, table: str) -> bool:
        """Whether the TOML lists a table. Having asked, a model need not read it."""
        self._usage.offered.add(table)
        return table in self._sources

    def is_set(self, setting: str) -> bool:
        """Whether the user chose a setting that has been asked for."""
        return setting in self._usage.chosen

    def file(self, name: str) -> tuple[bytes, str]:
        """The content and label of a file under [tables] that has a layout of its own."""
        source = self._source(name)
        if source.options:
            note = (
                f"{label(source.file)} is not read as a table, so {listing(source.options)} had "
                f"no effect."
            )
        self._usage.tables[name] = lambda: [note] if source.options else []
        return self._files.read(source.file), label(source.file)

    def _source(self, name: str) -> TableSource:
        if name not in self._sources:
            raise InputError(
                f'the model needs a table. Add {name} = "FILE" under [tables] in the fit\'s TOML.'
            )
        return self._sources[name]

    def series(
        self,
        name: str,
        labels: Sequence[str],
        years: Sequence[int],
        *,
        catches: bool = False,
        sparse: bool = False,
        aliases: Mapping[str, str] | None = None,
    ) -> Floats:
        """A yearly table, wide or long, as a years × labels array.

        Years beyond its ends follow the settings NAME_before and NAME_after. `catches` cannot be
        negative, and a gap among them is no catch; in any other series a gap is an error. In a
        `sparse` table of catches, years with none are left out as a matter of course.
        """
        rules = self._continuations(name, years)
        table = self._open(name, entries.CATCHES if catches else entries.SERIES)
        series = read_series(table, Vocabulary(labels, aliases), catches=catches)
        return series.over(years, name, *rules, sparse=sparse)

    def years(self, name: str) -> range:
        """From the first year of a yearly table to its last, to size a model by."""
        years = self._files.table(self._source(name), entries.CATCHES).optional_years("year")
        known = [year for year in years if year is not None]
        if not known:
            raise InputError(f"{label(self._source(name).file)} has no years.")
        return range(min(known), max(known) + 1)

    def catches(
        self,
        name: str,
        areas: Sequence[str],
        years: Sequence[int],
        timing: Floats,
        *,
        regions: Mapping[str, Sequence[str]] | None = None,
        aliases: Mapping[str, str] | None = None,
    ) -> Catches:
        """The tables NAME and NAME_..., joined in time: years × (summer, winter) × areas.

        `timing` divides an area's catch where a table gives no `half`, month or date. The setting
        NAME_split divides that of a region.
        """
        rules = self._continuations(name, years)
        names = [name, *(other for other in self._sources if other.startswith(f"{name}_"))]
        split = functools.partial(self.setting, f"{name}_split", "")
        if any(is_spelling(text, f"{name}_split") for text in self._given):
            split()  # it is a setting even where no catch has to be divided
        reader = CatchReader(name, areas, regions or {}, aliases or {}, timing, split)
        return reader.read([self._open(each, LAYOUT) for each in names], years, rules)

    def _continuations(self, name: str, years: Sequence[int]) -> list[str]:
        if len(years) > limits.YEARS:
            raise InputError(f"a model must have between 1 and {limits.YEARS:,} years.")
        return [
            self.setting(f"{name}_{side}", "refuse", choices=CONTINUATIONS)
            for side in ("before", "after")
        ]


def _counts_years(name: str, default: Value) -> bool:
    """Whether it is a year or a number of years, as `final_year` is and `tonnes_a_year` is not."""
    *before, last = fold(name).split("_")
    is_rate = bool(before) and before[-1] in ("per", "a", "each")
    is_small_integer = isinstance(default, int) and 0 < default <= limits.LAST_YEAR
    return last in ("year", "years") and is_small_integer and not is_rate


def _convert(name: str, given: Value, default: Value) -> Value:
    """A value from the TOML or the command line, in the type of the setting's default."""
    if isinstance(default, str):
        return str(given)
    if isinstance(default, bool):
        if str(given).casefold() not in ("true", "false"):
            raise InputError(f"{name} must be true or false, not '{given}'.")
        return str(given).casefold() == "true"
    value = as_number(name, given)
    if isinstance(default, int) and not value.is_integer():
        raise InputError(f"{name} must be a whole number, not '{given}'.")
    return int(value) if isinstance(default, int) else value


def as_number(name: str, given: Value) -> float:
    try:
        value = math.nan if isinstance(given, bool) else float(given)
    except (ValueError, TypeError, OverflowError):
        value = math.nan
    if not math.isfinite(value):
        raise InputError(f"{name} must be a number such as 0.5 or 2e8, not '{given}'.")
    return value
