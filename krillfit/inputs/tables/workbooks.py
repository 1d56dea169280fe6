"""The sheets of an xlsx workbook, as rows of values."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any, NamedTuple

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.inputs.tables.cells import MergedNumber, MergedText, Percentage, Unreadable

Rows = Iterator[list[Any]]

_MERGED_RANGE = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_FORMULA = re.compile(rb"<(\w+:)?f[ >/]")
# A program that writes a formula does not work it out. A spreadsheet does, and stores the result.
_UNCALCULATED = Unreadable.because(
    "is a formula with no stored value. Open the workbook in a spreadsheet, and save it again."
)


class _Features(NamedTuple):
    has_merged_cells: bool
    has_formulas: bool


def sheets(content: bytes, label: str) -> dict[str, Rows]:
    damaged = InputError(f"{label} is not an xlsx workbook that can be read. Save it as CSV.")
    try:
        features = _features(content, label)
        # Read row by row, which is quicker, a sheet does not tell which of its cells are merged.
        book = _load(content, read_only=not features.has_merged_cells, data_only=True)
        formulas = _load(content, read_only=True, data_only=False) if features.has_formulas else {}
    except InputError:
        raise
    except Exception:  # openpyxl lets the errors of its zip and XML parsers through
        raise damaged from None

    def rows(title: str) -> Rows:
        try:
            values = _values(book[title], formulas.get(title))
            yield from _unmerged(values, book[title]) if features.has_merged_cells else values
        except Exception:
            raise damaged from None

    return {title: rows(title) for title in book}


def _load(content: bytes, *, read_only: bool, data_only: bool) -> dict[str, Any]:
    import openpyxl  # slow to import, and seldom needed

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(io.BytesIO(content), read_only, data_only=data_only)
    if read_only:
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs record too small a range
    return {sheet.title: sheet for sheet in book.worksheets}


def _features(content: bytes, label: str) -> _Features:
    """Look through the XML, and refuse a workbook that is too large before it is parsed."""
    from openpyxl.worksheet.cell_range import CellRange

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(
                f"{label} unpacks to more than the limit of {limits.WORKBOOK_BYTES // 10**6} MB."
            )
        parts = [archive.read(name) for name in archive.namelist() if "worksheets/" in name]
    spans = [CellRange(span.decode()) for part in parts for span in _MERGED_RANGE.findall(part)]
    if sum(span.size["rows"] * span.size["columns"] for span in spans) > limits.MERGED_CELLS:
        raise InputError(
            f"{label} has more than the limit of {limits.MERGED_CELLS:,} merged cells."
        )
    return _Features(bool(spans), any(map(_FORMULA.search, parts)))


def _values(sheet: Any, with_formulas: Any | None) -> Rows:
    formula_rows = with_formulas.iter_rows() if with_formulas is not None else iter(())
    for cells in sheet.iter_rows():
        values = [_value(cell) for cell in cells]
        for place, (cell, written) in enumerate(zip(cells, next(formula_rows, ()), strict=False)):
            # A formula whose stored result is empty text has the type "str".
            if written.data_type == "f" and cell.value is None and cell.data_type != "str":
                values[place] = _UNCALCULATED
        yield values


def _value(cell: Any) -> Any:
    if _is_number(cell.value) and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return Percentage(cell.value)
    return cell.value


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _unmerged(rows: Rows, sheet: Any) -> Rows:
    """A merged cell applies to all that it covers, unless it is a title: alone in its row."""
    spans_from: dict[int, list[Any]] = {}
    for span in sheet.merged_cells.ranges:
        spans_from.setdefault(span.min_row, []).append(span)
    shared: dict[tuple[int, int], Any] = {}
    for row, values in enumerate(rows, start=1):
        is_title = sum(value is not None for value in values) <= 1
        for span in [] if is_title else spans_from.get(row, []):
            shared |= dict.fromkeys(span.cells, _as_merged(values[span.min_col - 1]))
        yield [shared.pop((row, column), value) for column, value in enumerate(values, start=1)]


def _as_merged(value: Any) -> Any:
    if _is_number(value) and not isinstance(value, Percentage):
        return MergedNumber(value)
    if isinstance(value, str) and not isinstance(value, Unreadable):
        return MergedText(value.strip())
    return value
