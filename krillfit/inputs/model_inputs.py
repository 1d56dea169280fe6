"""What a model's `build` function may ask for: settings, tables and yearly series."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Floats
from krillfit.core.names import Vocabulary, fold, select
from krillfit.core.wording import counted, listing, year_spans
from krillfit.inputs.config import TableSource, Value
from krillfit.inputs.files import Files, label
from krillfit.inputs.tables import Table

Setting = TypeVar("Setting", bool, int, float, str)

_CONTINUATIONS = ("refuse", "zero", "nearest", "mean")


@dataclass(frozen=True)
class Usage:
    """A record of what a model asked for."""

    settings: dict[str, Value] = field(default_factory=dict)  # with the values in force
    chosen: set[str] = field(default_factory=set)  # those of them that the user set
    spellings: set[str] = field(default_factory=set)  # how the user wrote those
    tables: dict[str, list[str]] = field(default_factory=dict)  # with the notes on each


class Inputs:
    """The settings and tables of a fit's TOML, checked as they are asked for."""

    def __init__(
        self,
        settings: Mapping[str, Value],
        tables: Mapping[str, TableSource],
        files: Files,
        usage: Usage,
    ) -> None:
        self._given, self._sources, self._files = settings, tables, files
        self._usage = usage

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
            # Single letters are told apart by case, as parameters such as T and t may be.
            if select(spelling, {name: name}) and (
                len(name.split("[")[0]) > 1 or spelling[0] == name[0]
            ):
                self._usage.spellings.add(spelling)
                self._usage.chosen.add(name)
                value = _convert(name, given, default)
        if choices:
            by_text = {fold(str(choice)): choice for choice in choices}
            if fold(str(value)) not in by_text:
                raise InputError(f"{name}: " + unknown("value", str(value), map(str, choices)))
            value = by_text[fold(str(value))]
        if not isinstance(value, str) and not least <= value <= most:
            raise InputError(f"{name} is {value}, but must be between {least:g} and {most:g}.")
        self._usage.settings[name] = value
        return value

    def table(self, name: str, columns: Sequence[str]) -> Table:
        """The table that the TOML lists as `name`, which must have these columns."""
        table = self._files.table(self._source(name), columns)
        self._usage.tables[name] = table.notes
        return table

    def _has(self, table: str) -> bool:
        return table in self._sources

    def _is_set(self, setting: str) -> bool:
        """Whether the user chose a setting that has been asked for."""
        return setting in self._usage.chosen

    def _file(self, name: str) -> tuple[bytes, str]:
        """The content and label of a file under [tables] that has a layout of its own."""
        path = self._source(name).file
        self._usage.tables[name] = []
        return self._files.read(path), label(path)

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
        table = self.table(name, ["year"])
        vocabulary = Vocabulary(labels, aliases)
        least = 0 if catches else -math.inf
        is_long = any(column in table for column in ("area", "ssmu"))
        given = (_long_series if is_long else _wide_series)(table, vocabulary, least)
        known = sorted(year for year, row in given.items() if not np.all(np.isnan(row)))
        if not known:
            raise InputError(f"{table.label} has no values.")
        if known[-1] - known[0] >= limits.YEARS:
            raise InputError(f"{table.label} spans more than the limit of {limits.YEARS} years.")
        span = np.arange(known[0], known[-1] + 1)
        values = np.array([given.get(year, np.full(len(labels), np.nan)) for year in span.tolist()])
        gaps = np.isnan(values) & np.isin(span, years)[:, np.newaxis]
        if sparse:
            gaps &= np.isin(span, list(given))[:, np.newaxis]
        if gaps.any():
            empty = listing(np.array(labels)[gaps.any(axis=0)], most=20)
            where = f"for {empty} in {year_spans(span[gaps.any(axis=1)])}"
            if not catches:
                raise InputError(f"{table.label} has no value {where}.")
            table.note(f"{counted(int(gaps.sum()), 'missing value')} {where} taken as no catch")
        if catches:
            values = np.nan_to_num(values)

        wanted = np.array(years, int)
        result = values[np.clip(wanted - span[0], 0, len(span) - 1)]
        for side, beyond in (("before", wanted < span[0]), ("after", wanted > span[-1])):
            rule = self.setting(f"{name}_{side}", "refuse", choices=_CONTINUATIONS)
            if beyond.any() and (rule == "refuse" or np.isnan(result).any()):
                raise InputError(
                    f"{table.label} covers {span[0]}–{span[-1]}, but the model also needs "
                    f"{year_spans(wanted[beyond])}. Add those years, or say how to continue it: "
                    f"set {name}_{side} to zero, nearest (repeat its end year) or mean."
                )
            if rule in ("zero", "mean"):
                result[beyond] = 0 if rule == "zero" else np.nanmean(values, axis=0)
        return result


def _wide_series(table: Table, vocabulary: Vocabulary, least: float) -> dict[int, Floats]:
    years = table.years()
    table.require_unique(years, "year")
    columns: dict[str, str] = {}
    for column in table.columns:
        if (label := vocabulary.find(column)) and columns.setdefault(label, column) != column:
            raise InputError(f"{table.label} has more than one column for {label}.")
    values = [
        table.numbers(columns.get(label, label), least=least, optional=label in columns)
        for label in vocabulary.labels
    ]
    if least == 0 and (unread := table.unread_numbers()):
        table.note(f"the model has no {listing(unread)}, so those catches were left out")
    return dict(zip(years, np.column_stack(values), strict=True))


def _long_series(table: Table, vocabulary: Vocabulary, least: float) -> dict[int, Floats]:
    years = table.years()
    areas = table.choices("area" if "area" in table else "ssmu", vocabulary, "area")
    table.require_unique(list(zip(years, areas, strict=True)), "year and area")
    column = next(
        (name for name in ("value", "catch", "catch_t", "tonnes") if name in table), "value"
    )
    values = table.numbers(column, least=least, optional=column in table)
    position = {label: i for i, label in enumerate(vocabulary.labels)}
    series = {year: np.full(len(position), np.nan) for year in set(years)}
    for year, area, value in zip(years, areas, values, strict=True):
        series[year][position[area]] = value
    return series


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
