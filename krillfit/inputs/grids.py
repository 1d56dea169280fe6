"""Turn a CSV, TSV or xlsx file into rows of cells, and find the header among them."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown
from krillfit.inputs.cells import Cell, as_text
from krillfit.inputs.text import decode

Row = tuple[int, list[Cell]]  # its number as a spreadsheet shows it, and its cells

_DELIMITERS = ",;\t| "
_HEADER_SEARCH_ROWS = 100
_END = "\uffff"  # not a character, so no text holds it


@dataclass(frozen=True)
class Grid:
    header: list[str]
    rows: list[Row]
    delimiter: str  # empty for a workbook


def read_grid(
    content: bytes,
    label: str,
    sheet: str | None,
    lacks: Callable[[list[str]], list[str]],
    most_rows: int,
) -> Grid:
    """Read a table. Its header is the first row for which `lacks` names no missing column."""
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{label} is an old or protected Excel file. Save it as xlsx or CSV.")
    is_workbook = content.startswith(b"PK\x03\x04")
    layouts = _sheets(content, label, sheet) if is_workbook else _splits(content, label)
    found, nearest = [], None
    for name, rows in layouts:
        for _, cells in itertools.islice(rows, _HEADER_SEARCH_ROWS):
            header = [as_text(cell) for cell in cells]
            missing = lacks(header)
            if not missing:
                found.append((name, header, rows))
                break
            if nearest is None or (len(missing), len(nearest[1]) < 2) < (
                len(nearest[0]),
                len(header) < 2,
            ):
                nearest = (missing, header)
    if not found:
        if nearest is None:
            raise InputError(f"{label} is empty.")
        columns = ", ".join(name[:40] for name in nearest[1][:20] if name)
        raise InputError(f"{label} has no column '{nearest[0][0]}'. Its columns are: {columns}.")
    if is_workbook and len(found) > 1:
        sheets = ", ".join(name for name, _, _ in found)
        raise InputError(
            f"{label} has several sheets that fit: {sheets}. "
            'Name one with sheet = "..." for this table in the fit\'s TOML.'
        )
    name, header, rows = found[0]
    body = list(itertools.islice(rows, most_rows + 1))
    if len(body) > most_rows:
        raise InputError(f"{label} has more than the limit of {most_rows:,} rows.")
    return Grid(header, body, "" if is_workbook else name)


def _tidy(rows: Iterator[tuple[int, Any]], label: str) -> Iterator[Row]:
    """Drop empty rows and comments, and trim the rest."""
    for number, raw in rows:
        cells = [_cell(value) for value in raw[: limits.COLUMNS + 1]]
        if len(cells) > limits.COLUMNS and cells[-1] != "":
            raise InputError(f"{label} has more than the limit of {limits.COLUMNS:,} columns.")
        if any(cell != "" for cell in cells) and not str(cells[0]).startswith("# "):
            yield number, cells


def _cell(value: Any) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    text = "" if value is None else str(value).replace("\u200b", "").strip()
    # Spreadsheets and krillfit's own tables mark text in these two ways.
    if marked := re.fullmatch(r'="(.*)"|\'([=+\-@\'].*)', text, re.DOTALL):
        return marked[1] or marked[2] or ""
    return text


def _splits(content: bytes, label: str) -> Iterator[tuple[str, Iterator[Row]]]:
    text = decode(content, label)

    def rows(delimiter: str) -> Iterator[tuple[int, list[str]]]:
        lines = io.StringIO(text + "\n" + _END, newline=None)
        source = (line.strip() for line in lines) if delimiter == " " else lines
        reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
        try:
            for number, cells in enumerate(reader, start=1):
                # A quote that is never closed would swallow the rows below it unseen.
                if cells == [_END]:
                    return
                if cells and cells[-1].endswith(_END):
                    raise csv.Error(f"a quotation mark in row {number} is never closed")
                yield number, cells
        except csv.Error as error:
            raise InputError(f"{label} cannot be read as a table: {error}.") from None

    for delimiter in _DELIMITERS:
        if delimiter == "," or delimiter in text:
            yield delimiter, _tidy(rows(delimiter), label)


def _sheets(content: bytes, label: str, wanted: str | None) -> Iterator[tuple[str, Iterator[Row]]]:
    import openpyxl  # slow to import, and seldom needed

    damaged = InputError(f"{label} is not an xlsx workbook that can be read. Save it as CSV.")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
    except zipfile.BadZipFile:
        raise damaged from None
    if unpacked > limits.WORKBOOK_BYTES:
        raise InputError(
            f"{label} unpacks to more than the limit of {limits.WORKBOOK_BYTES // 10**6} MB."
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    except Exception:  # openpyxl lets the errors of its zip and XML parsers through
        raise damaged from None

    def rows(sheet: Any) -> Iterator[tuple[int, Any]]:
        sheet.reset_dimensions()  # some programs record too small a range
        try:
            yield from enumerate(sheet.iter_rows(values_only=True), start=1)
        except Exception:
            raise damaged from None

    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{label}: " + unknown("sheet", wanted, sheets))
    for name, sheet in sheets.items():
        if wanted in (None, name):
            yield name, _tidy(rows(sheet), label)
