"""The sheets of an xlsx workbook, as rows of values."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.inputs.cells import Percentage

_MERGED = re.compile(rb'mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
Rows = Iterator[list[Any]]


def sheets(content: bytes, label: str) -> dict[str, Rows]:
    import openpyxl  # slow to import, and seldom needed

    damaged = InputError(f"{label} is not an xlsx workbook that can be read. Save it as CSV.")
    try:
        has_merges = _has_merges(content, label)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            # Read row by row, a sheet does not tell which of its cells are merged.
            book = openpyxl.load_workbook(
                io.BytesIO(content), read_only=not has_merges, data_only=True
            )
    except InputError:
        raise
    except Exception:  # openpyxl lets the errors of its zip and XML parsers through
        raise damaged from None

    def rows(sheet: Any) -> Rows:
        try:
            if has_merges:
                shared = _merged_values(sheet)
            else:
                shared = {}
                sheet.reset_dimensions()  # some programs record too small a range
            for row, cells in enumerate(sheet.iter_rows(), start=1):
                yield [shared.get((row, i), _value(cell)) for i, cell in enumerate(cells, start=1)]
        except Exception:
            raise damaged from None

    return {sheet.title: rows(sheet) for sheet in book.worksheets}


def _has_merges(content: bytes, label: str) -> bool:
    from openpyxl.worksheet.cell_range import CellRange

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_BYTES:
            raise InputError(
                f"{label} unpacks to more than the limit of {limits.WORKBOOK_BYTES // 10**6} MB."
            )
        parts = (archive.read(name) for name in archive.namelist() if "worksheets/" in name)
        sizes = [CellRange(span.decode()).size for part in parts for span in _MERGED.findall(part)]
    if sum(size["rows"] * size["columns"] for size in sizes) > limits.MERGED_CELLS:
        raise InputError(
            f"{label} has more than the limit of {limits.MERGED_CELLS:,} merged cells."
        )
    return bool(sizes)


def _value(cell: Any) -> Any:
    is_number = isinstance(cell.value, int | float) and not isinstance(cell.value, bool)
    if is_number and "%" in re.sub(r'"[^"]*"|\\.', "", cell.number_format):
        return Percentage(cell.value)
    return cell.value


def _merged_values(sheet: Any) -> dict[tuple[int, int], Any]:
    """A merged cell applies to all that it covers, unless it is a title: alone in its row."""
    values: dict[tuple[int, int], Any] = {}
    for span in sheet.merged_cells.ranges:
        if sum(cell.value is not None for cell in sheet[span.min_row]) > 1:
            values |= dict.fromkeys(span.cells, _value(sheet.cell(span.min_row, span.min_col)))
    return values
