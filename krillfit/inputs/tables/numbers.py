"""Read a column as numbers: its decimal mark, its scale, and cells that only look right."""

import math
import re

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Flags, Floats
from krillfit.core.names import fold
from krillfit.inputs.tables.cells import (
    Cell,
    Merged,
    as_text,
    decimal_marks,
    is_ambiguous,
    is_missing,
    is_number,
    is_percentage,
    parse_number,
)
from krillfit.inputs.tables.columns import Column
from krillfit.inputs.tables.headings import is_remark, words
from krillfit.inputs.tables.raw import RawTable

_IN_UNITS_OF_VALUE = ("sd", "low", "high")
_ERRORS = ("sigma", "cv", "sd")
# A label such as subarea 12.3 is no evidence of a decimal point.
_LABELS = ("year", "area", "ssmu", "unit", "group", "name")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}(\.\d+)?")


def read_numbers(table: RawTable, name: str, *, optional: bool, word: str = "") -> Floats:
    """If `optional`, whatever is missing is NaN. So is a cell that holds `word`."""
    if optional and name not in table:
        return np.full(len(table), np.nan)
    column = table.column(name)
    column.holds_numbers = True
    decimal = _decimal_mark(table, column)

    def parse(cell: Cell) -> float:
        if word and fold(as_text(cell)) == word:
            return math.nan
        return parse_number(cell, decimal)

    values = np.array(table.parsed(name, parse, optional=optional), float)
    _check_unsplit(table, column)
    _check_merged(table, column, values)
    return values * _factors(table, column, values)


def percentages(column: Column) -> Flags:
    """Which cells are percentages, by their own sign or by that of their heading or unit."""
    return _has_percent_sign(column) | _is_headed_percent(column)


def _has_percent_sign(column: Column) -> Flags:
    return np.array([is_percentage(cell) for cell in column.cells], bool)


def _is_headed_percent(column: Column) -> bool:
    heading = f"{column.heading} {column.unit}"
    says_percent = "%" in heading or not {"percent", "pct"}.isdisjoint(words(heading))
    return says_percent and column.name in _ERRORS


def _decimal_mark(table: RawTable, column: Column) -> str | None:
    """None where nothing tells whether 1,234 is about one or about a thousand."""
    if table.source.decimal is not None:
        return table.source.decimal
    marks = decimal_marks(column.cells)
    if not any(map(is_ambiguous, column.cells)):
        return min(marks) if len(marks) == 1 else None
    if not marks:
        others = [c for c in table.all_columns if c.holds_numbers and c.name not in _LABELS]
        marks = decimal_marks(cell for other in others for cell in other.cells)
    if len(marks) == 1:
        return min(marks)
    # With no evidence, 1.234 has a decimal point, except where decimal commas are the custom.
    has_comma = any(isinstance(cell, str) and "," in cell for cell in column.cells)
    return None if marks or has_comma or table.delimiter == ";" else "."


def _factors(table: RawTable, column: Column, values: Floats) -> Floats:
    """What each cell is multiplied by. One with its own per cent sign is a fraction already."""
    has_sign = _has_percent_sign(column)
    factor = column.scale
    if factor is None and _is_headed_percent(column):
        factor = 0.01
        unsigned = values[~has_sign & ~np.isnan(values)]
        if len(unsigned) and unsigned.max() < 1:
            raise InputError(
                f"{table.label}: the column {column.name} is headed as a percentage, but all of it "
                f"is under 1. Give scale = {{ {column.name} = 0.01 }} for percentages, or 1 for "
                "fractions."
            )
    if factor is None and column.name in _IN_UNITS_OF_VALUE and "value" in table:
        factor = table.column("value").scale
    is_fraction = has_sign & (column.name in _ERRORS or factor == 0.01)
    return np.where(is_fraction, 1.0, factor or 1.0)


def _check_merged(table: RawTable, column: Column, values: Floats) -> None:
    """A rate in merged cells holds for each of them, but an amount is their total."""
    merged = [
        i
        for i, cell in enumerate(column.cells)
        if isinstance(cell, Merged) and np.nan_to_num(values[i]) != 0
    ]
    if not merged:
        return
    if column.is_amount:
        raise table.error(
            merged[0],
            f"the number under '{column.heading}' is in merged cells, so it would count once for "
            "each of them. Unmerge the cells, and give each one its own number.",
        )
    table.note(
        f"the merged cells under '{column.heading}' each took the whole number",
        [table.rows[i] for i in merged],
    )


def _check_unsplit(table: RawTable, column: Column) -> None:
    """Unquoted, 1,350 is two cells. Before a column of notes, no count of cells shows it."""
    in_file = [each for each in table.all_columns if not each.is_constant]
    if table.delimiter != "," or table.source.decimal or column not in in_file[:-1]:
        return
    following = in_file[in_file.index(column) + 1]
    if following.holds_numbers:
        return
    pairs = [
        f"{as_text(first)},{as_text(second)}"
        for first, second in zip(column.cells, following.cells, strict=True)
    ]
    is_split = [_THOUSANDS.fullmatch(pair) is not None for pair in pairs]
    split = np.flatnonzero(is_split).tolist()
    others = [cell for cell, own in zip(following.cells, is_split, strict=True) if not own]
    if not split or any(map(is_number, others)):
        return
    doubt = (
        f"{pairs[split[0]]} may be one number that its comma has split between {column.name} and "
        f"{following.heading}"
    )
    if is_remark(following.heading) or not all(map(is_missing, others)):
        raise table.error(
            split[0],
            f'{doubt}. Write it without the comma; or if it is two, give decimal = "." for this '
            "table in the fit's TOML.",
        )
    if others:
        table.note(doubt, [table.rows[i] for i in split])
