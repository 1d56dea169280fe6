"""The numbers of a yearly table, wide or long, as one list of entries."""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.names import Vocabulary
from krillfit.core.wording import counted, listing, year_spans
from krillfit.inputs.tables import Layout, Table, periods, totals
from krillfit.inputs.tables.body import TOTAL
from krillfit.inputs.tables.dates import half_of
from krillfit.inputs.tables.headings import suggests

Key = TypeVar("Key", bound=Hashable)

_CATCH_COLUMNS = ("catch", "catch_t", "tonnes")
_ALL_MONTHS = range(1, 13)

# A long table has a column `area`, and a wide one has a column for each label.
SERIES = Layout(["year"], optional=["area"])
CATCHES = Layout(["year"], optional=["area"], repeats=("refuse", "sum"))


class TableEntry(NamedTuple):
    row: int  # its place in the table, counted from 0
    year: int
    label: str
    value: float  # NaN for a blank cell


def is_long(table: Table, vocabulary: Vocabulary) -> bool:
    has_values = any(name in table for name in ("value", *_CATCH_COLUMNS))
    has_label_columns = any(map(vocabulary.find, table.columns))
    return "area" in table and (has_values or not has_label_columns)


def read_entries(table: Table, vocabulary: Vocabulary, *, catches: bool) -> list[TableEntry]:
    """A wide table must have a column for every label. A long one may leave labels out."""
    if is_long(table, vocabulary):
        return _long(table, vocabulary, catches=catches)
    return _wide(table, vocabulary, catches=catches)


def summed(values: Iterable[tuple[Key, float]]) -> dict[Key, float]:
    """The sum for each key that has a value. It is exact, so the order of rows cannot change it."""
    members = defaultdict(list)
    for key, value in values:
        if not math.isnan(value):
            members[key].append(value)
    return {key: math.fsum(own) for key, own in members.items()}


def check_catches(
    table: Table, entries: Sequence[TableEntry], areas_of: Mapping[str, Sequence[str]]
) -> None:
    """Refuse a total beside its parts, in place or in time, and name blanks among the parts."""
    months = _months_covered(table)
    distinct: dict[
        Hashable, TableEntry
    ] = {}  # rows that agree in all three are repeats, not totals
    for entry in entries:
        if entry.value > 0:
            distinct.setdefault((entry.year, entry.label, months[entry.row]), entry)
    catches = list(distinct.values())
    overlap = totals.first_overlap(
        itertools.product([each.year], areas_of[each.label], months[each.row]) for each in catches
    )
    if overlap:
        first, second = (catches[place] for place in overlap)
        raise table.error(
            second.row,
            f"the catch of {second.label} in {second.year} overlaps that of {first.label} in row "
            f"{table.rows[first.row]}, so some would count twice. Give either a total or its "
            "parts, and leave out the other with the option `drop` or `ignore`.",
        )

    # A year that is wholly blank is reported later, with the other gaps in the series.
    with_values = {(entry.year, entry.label) for entry in entries if not math.isnan(entry.value)}
    blanks = [e for e in entries if math.isnan(e.value) and (e.year, e.label) in with_values]
    if blanks:
        labels = listing(dict.fromkeys(entry.label for entry in blanks))
        table.note(
            f"{counted(len(blanks), 'missing value')} for a part of the year taken as no catch, "
            f"for {labels} in {year_spans(entry.year for entry in blanks)}",
            sorted({table.rows[entry.row] for entry in blanks}),
        )


def _months_covered(table: Table) -> list[Sequence[Hashable]]:
    """For each row, the months of the year that its catch is the total of.

    Dates stand for themselves, as no date is the total of another.
    """
    if table.is_mapped("date"):
        return [(date,) for date in table.texts("date")]
    no_halves = [None] * len(table)
    halves = periods.read_halves(table) if _has_halves(table) else no_halves
    listed = periods.month_lists(table) if table.is_mapped("month") else no_halves
    return [
        tuple(months or (month for month in _ALL_MONTHS if half in (None, half_of(month))))
        for half, months in zip(halves, listed, strict=True)
    ]


def _has_halves(table: Table) -> bool:
    return "half" in table.layout.declared and "half" in table


def _wide(table: Table, vocabulary: Vocabulary, *, catches: bool) -> list[TableEntry]:
    column_of: dict[str, str] = {}
    for column in table.columns:
        label = vocabulary.find(column)
        if label and column_of.setdefault(label, column) != column:
            raise InputError(f"{table.label} has more than one column for {label}.")
    if not column_of and len(vocabulary.labels) == 1 and table.is_mapped("value"):
        column_of[vocabulary.labels[0]] = "value"
    if not column_of:
        _explain_missing_labels(table, vocabulary)
    table.expect_numbers(list(column_of.values()), are_amounts=catches)
    keys = _checked_keys(table, ["year"], catches=catches)

    years, entries = table.years(), []
    for label in vocabulary.labels:
        values = table.numbers(
            column_of.get(label, label),
            least=0 if catches else -math.inf,
            optional=label in column_of,
        ).tolist()
        _note_totals(table, keys, values)
        entries += [TableEntry(i, years[i], label, value) for i, value in enumerate(values)]
    others = [column for column in table.unread_numbers() if _may_be_a_place(column.heading)]
    if catches and others:
        names = listing(column.heading for column in others)
        table.note(
            f"the model has no area {names}, so any catches there were left out", about=others
        )
    return entries


def _may_be_a_place(heading: str) -> bool:
    is_time = any(suggests(heading, name) for name in ("year", "month", "date"))
    return not (is_time or TOTAL.fullmatch(heading))


def _explain_missing_labels(table: Table, vocabulary: Vocabulary) -> None:
    """Repeated years, or a single column of numbers, show a long table under other headings."""
    years = table.years()
    has_repeats = len(set(years)) < len(years)
    if len(vocabulary.labels) == 1 and not has_repeats:
        raise table.lacking(vocabulary.labels[0])
    if len(table.unread_numbers()) > 1 and not has_repeats:
        return
    has_values = any(name in table for name in ("value", *_CATCH_COLUMNS))
    lacking = table.lacking("area") if has_values else table.lacking("area", "value")
    raise InputError(f"no area column, nor one for each area: {lacking}")


def _long(table: Table, vocabulary: Vocabulary, *, catches: bool) -> list[TableEntry]:
    totals.drop_totals(table, "area", vocabulary.find)
    table.column("area").cells = list(table.choices("area", vocabulary, "area"))
    column = _value_column(table, catches=catches)
    table.expect_numbers([column], are_amounts=catches)
    keys = _checked_keys(table, ["year", "area"], catches=catches)
    values = table.numbers(column, least=0 if catches else -math.inf, optional=True).tolist()
    _note_totals(table, keys, values)

    others = [each for each in table.unread_numbers() if each.name in ("value", *_CATCH_COLUMNS)]
    if others:
        table.note(
            f"read {column}, and not {listing(each.heading for each in others)}. To choose, give "
            'columns = { value = "HEADING" }, and list the other under ignore',
            about=others,
        )
    rows = zip(table.years(), table.texts("area"), values, strict=True)
    return [TableEntry(i, year, area, value) for i, (year, area, value) in enumerate(rows)]


def _value_column(table: Table, *, catches: bool) -> str:
    present = [name for name in ("value", *_CATCH_COLUMNS) if name in table]
    chosen = [name for name in present if table.is_mapped(name)] or present
    if catches and len(chosen) > 1:
        chosen = [name for name in chosen if name != "value"]  # as in the catch's value in dollars
    if not chosen:
        raise table.lacking("value")
    return chosen[0]


def _checked_keys(table: Table, names: list[str], *, catches: bool) -> list[Hashable]:
    """Each row's key. Rows may share one only if they are catches that are to be summed."""
    columns: list[Sequence[Hashable]] = [table.years()]
    columns += [table.texts(name) for name in names[1:]]
    if catches:
        if _has_halves(table):
            names = [*names, "half"]
            columns.append(table.texts("half"))
        if periods.is_dated(table):
            time = "date" if table.is_mapped("date") else "month"
            names = [*names, time]
            columns.append(table.texts("date") if time == "date" else _months(table))
    keys: list[Hashable] = list(zip(*columns, strict=True))

    if table.source.repeats != "sum":
        remedy = 'To add such rows up, give repeats = "sum" for this table in the fit\'s TOML.'
        table.require_unique(keys, listing(names), remedy if catches else "")
        return keys
    is_kept = totals.drop_totals_among_repeats(table, keys)
    keys = [key for key, own in zip(keys, is_kept, strict=True) if own]
    if len(set(keys)) < len(keys):
        became = f"{counted(len(keys), 'row')} became {len(set(keys)):,}"
        table.note(f"took the sum of rows with the same {listing(names)}, so {became}")
    return keys


def _months(table: Table) -> list[Hashable]:
    return [tuple(months) for months in periods.month_lists(table)]


def _note_totals(table: Table, keys: Sequence[Hashable], values: Sequence[float]) -> None:
    if table.source.repeats == "sum":
        totals.note_unlabelled_totals(table, table.rows, keys, np.nan_to_num(values).tolist())
