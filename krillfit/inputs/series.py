"""A yearly table, wide or long, as an array for a model's years."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Flags, Floats, Integers
from krillfit.core.names import Vocabulary
from krillfit.core.wording import counted, listing, year_spans
from krillfit.inputs.headings import suggests
from krillfit.inputs.tables import Table

CONTINUATIONS = ("refuse", "zero", "nearest", "mean")
_CATCH_COLUMNS = ("catch", "catch_t", "tonnes")


@dataclass(frozen=True)
class Series:
    table: Table
    labels: Sequence[str]
    rows: dict[int, Floats]  # by year, with NaN for a gap
    are_catches: bool

    def over(
        self, years: Sequence[int], name: str, before: str, after: str, *, sparse: bool
    ) -> Floats:
        """Years × labels. `before` and `after` say how to continue it beyond its ends."""
        label = self.table.label
        known = sorted(year for year, row in self.rows.items() if not np.all(np.isnan(row)))
        if not known:
            raise InputError(f"{label} has no values.")
        if known[-1] - known[0] >= limits.YEARS:
            raise InputError(f"{label} spans more than the limit of {limits.YEARS} years.")
        span, wanted = np.arange(known[0], known[-1] + 1), np.array(years, int)
        blank = np.full(len(self.labels), np.nan)
        values = np.array([self.rows.get(year, blank) for year in span.tolist()])
        sides = (("before", before, wanted < span[0]), ("after", after, wanted > span[-1]))

        is_used = np.isin(span, wanted)
        for end, (_, rule, beyond) in zip((0, -1), sides, strict=True):
            if self.are_catches and beyond.any() and rule in ("nearest", "mean"):
                is_used[end if rule == "nearest" else slice(None)] = True
        if sparse:
            is_used &= np.isin(span, list(self.rows))
        self._account_for(np.isnan(values) & is_used[:, np.newaxis], span)
        if self.are_catches:
            values = np.nan_to_num(values)

        result = values[np.clip(wanted - span[0], 0, len(span) - 1)]
        for side, rule, beyond in sides:
            if beyond.any() and (rule == "refuse" or np.isnan(result).any()):
                raise InputError(
                    f"{label} covers {span[0]}–{span[-1]}, but the model also needs "
                    f"{year_spans(wanted[beyond])}. Add those years, or say how to continue it: "
                    f"set {name}_{side} to zero, nearest (repeat its end year) or mean."
                )
            if rule in ("zero", "mean"):
                result[beyond] = 0 if rule == "zero" else np.nanmean(values, axis=0)
            if empty := [year for year in wanted[beyond].tolist() if year in self.rows]:
                self.table.note(
                    f"its rows for {year_spans(empty)} are blank, so follow {name}_{side}"
                )
        return result

    def _account_for(self, gaps: Flags, span: Integers) -> None:
        """A gap among catches is no catch, and gets a note. In any other series it is an error."""
        if not gaps.any():
            return
        labels = np.array(self.labels)
        where = (
            f"for {listing(labels[gaps.any(axis=0)], most=20)} in "
            f"{year_spans(span[gaps.any(axis=1)])}"
        )
        if not self.are_catches:
            raise InputError(f"{self.table.label} has no value {where}.")
        self.table.note(f"{counted(int(gaps.sum()), 'missing value')} {where} taken as no catch")
        lasts = [
            max((year for year, row in self.rows.items() if not np.isnan(row[i])), default=None)
            for i in range(len(labels))
        ]
        if early := [
            f"{label} after {last}"
            for label, last, own in zip(labels, lasts, gaps.T, strict=True)
            if last is not None and own[span > last].any()
        ]:
            self.table.note(
                f"the catch goes blank before the table ends, for {listing(early, most=20)}. If "
                "fishing stopped, write 0; if the catch is only unknown, this understates it"
            )


def read_series(table: Table, vocabulary: Vocabulary, *, catches: bool) -> Series:
    is_long = "area" in table or "ssmu" in table
    years, values = (_long if is_long else _wide)(table, vocabulary, catches=catches)
    rows: dict[int, Floats] = {}
    for year, row in zip(years, values, strict=True):
        known = rows.get(year, row * np.nan)
        rows[year] = np.where(np.isnan(known), row, known + np.nan_to_num(row))
    return Series(table, vocabulary.labels, rows, catches)


def _require_unique(table: Table, keys: Sequence[object], what: str, *, catches: bool) -> None:
    """Catches by month or by date are added up into their seasons."""
    if catches and table.is_dated:
        times = [table.texts(name) for name in ("year", "month", "date") if name in table]
        table.require_unique(list(zip(keys, *times, strict=True)), f"date, {what}")
    else:
        table.require_unique(keys, what)


def _wide(table: Table, vocabulary: Vocabulary, *, catches: bool) -> tuple[list[int], Floats]:
    columns: dict[str, str] = {}
    for column in table.columns:
        if (label := vocabulary.find(column)) and columns.setdefault(label, column) != column:
            raise InputError(f"{table.label} has more than one column for {label}.")
    years = table.years()
    if not columns and (len(set(years)) < len(years) or len(table.unread_numbers()) <= 1):
        if len(vocabulary.labels) == 1 and len(set(years)) == len(years):
            raise table.lacking(vocabulary.labels[0])
        named = any(name in table for name in ("value", *_CATCH_COLUMNS))
        raise InputError(
            f"no area column, nor one for each area: "
            f"{table.lacking('area', *([] if named else ['value']))}"
        )
    _require_unique(table, years, "year", catches=catches)
    table.expect_numbers(list(columns.values()))
    least = 0 if catches else -math.inf
    values = [
        table.numbers(columns.get(label, label), least=least, optional=label in columns)
        for label in vocabulary.labels
    ]
    if catches and (unread := table.unread_numbers()):
        table.note(f"the model has no {listing(unread)}, so those catches were left out")
    return years, np.column_stack(values)


def _long(table: Table, vocabulary: Vocabulary, *, catches: bool) -> tuple[list[int], Floats]:
    years = table.years()
    areas = table.choices("area" if "area" in table else "ssmu", vocabulary, "area")
    _require_unique(table, list(zip(years, areas, strict=True)), "year and area", catches=catches)
    present = [name for name in ("value", *_CATCH_COLUMNS) if name in table]
    chosen = [name for name in present if table.is_mapped(name)] or present
    if catches and len(chosen) > 1:
        chosen = [name for name in chosen if name != "value"]  # as in the catch's value in dollars
    if not chosen:
        raise table.lacking("value")
    numbers = table.numbers(chosen[0], least=0 if catches else -math.inf, optional=True)
    if others := [name for name in table.unread_numbers() if suggests(name, "value")]:
        table.note(
            f"read {chosen[0]}, and not {listing(others)}. To choose, give columns = "
            '{ value = "HEADING" }, and list the other under ignore'
        )
    values = np.full((len(years), len(vocabulary.labels)), np.nan)
    values[range(len(years)), [vocabulary.labels.index(area) for area in areas]] = numbers
    return years, values
