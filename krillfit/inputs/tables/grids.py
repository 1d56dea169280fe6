"""Turn a text file, a workbook or an R file into rows of cells, and find the header among them."""

import contextlib
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown
from krillfit.inputs.tables import r_data, workbooks
from krillfit.inputs.tables.cells import Cell, MergedText, Unreadable, as_text
from krillfit.inputs.text import decode

Row = tuple[int, list[Cell]]  # its number as a spreadsheet shows it, and its cells

_DELIMITERS = ",;\t| "
_HEADER_SEARCH_ROWS = 100
_NOT_TABLES = {
    "JSON": r'\{\s*["}]|\[\s*[\[{"\d]',
    "a web page or XML": r"<[?!A-Za-z]",
    "a PDF": r"%PDF",
    "a program's file of @blocks": r"(#[^\n]*\n\s*)*@[a-z_]+[^,;\n]*\n",
}
_END = "\uffff"  # not a character, so no text holds it


@dataclass(frozen=True)
class Grid:
    header: list[str]
    rows: list[Row]
    delimiter: str  # empty for a workbook


class NoHeader(Exception):
    """No row has all the columns that are needed. This is the likeliest header."""

    def __init__(self, header: list[str], rows: list[list[Cell]]) -> None:
        self.header = header
        # Under each heading, the cells of the first rows.
        self.cells = {
            heading: [row[place] for row in rows if place < len(row)]
            for place, heading in enumerate(header)
        }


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
    content = r_data.unpacked(content, label)
    sheets = _sheets(content, label, sheet)
    found = []
    searched: list[list[list[Cell]]] = []  # of each sheet, or each way to split the text
    for name, rows in (_splits(content, label) if sheets is None else sheets).items():
        searched.append([])
        for _, cells in itertools.islice(rows, _HEADER_SEARCH_ROWS):
            header = [as_text(cell) for cell in cells]
            if not lacks(header):
                found.append((name, header, rows))
                break
            searched[-1].append(cells)
        if found and sheets is None:
            break
    if not found:
        if not any(searched):
            raise InputError(f"{label} is empty.")
        raise _likeliest_header(searched, lacks)
    if len(found) > 1:
        raise InputError(
            f"{label} has several sheets that fit: {', '.join(name for name, _, _ in found)}. "
            'Name one with sheet = "..." for this table in the fit\'s TOML.'
        )
    name, header, rows = found[0]
    body = list(itertools.islice(rows, most_rows + 1))
    if len(body) > most_rows:
        raise InputError(f"{label} has more than the limit of {most_rows:,} rows.")
    return Grid(header, body, name if sheets is None else "")


def _likeliest_header(
    searched: list[list[list[Cell]]], lacks: Callable[[list[str]], list[str]]
) -> NoHeader:
    """The row that lacks the fewest columns, and is not a short title. Of equals, the first."""
    candidates = [
        ([as_text(cell) for cell in cells], rows[i + 1 :])
        for rows in searched
        for i, cells in enumerate(rows)
    ]
    widths = [len(set(header) - {""}) for header, _ in candidates]
    widest = max(widths[:_HEADER_SEARCH_ROWS])
    faults = [
        (len(lacks(header)), 2 * width <= widest)
        for (header, _), width in zip(candidates, widths, strict=True)
    ]
    return NoHeader(*candidates[faults.index(min(faults))])


def _sheets(content: bytes, label: str, wanted: str | None) -> dict[str, Iterator[Row]] | None:
    """Those of a workbook, or the data frames of an R file. A text file has none."""
    if content.startswith(b"PK\x03\x04"):
        sheets = workbooks.sheets(content, label)
    elif r_data.is_r_data(content):
        sheets = r_data.frames(content, label)
    else:
        return None
    if wanted is not None and wanted not in sheets:
        raise InputError(f"{label}: " + unknown("sheet", wanted, sheets))
    return {
        name: _tidy(enumerate(rows, start=1), label)
        for name, rows in sheets.items()
        if wanted in (None, name)
    }


def _tidy(rows: Iterator[tuple[int, Any]], label: str) -> Iterator[Row]:
    """Drop empty rows and comments, and trim the rest."""
    for number, raw in rows:
        cells = [_cell(value) for value in raw[: limits.COLUMNS + 1]]
        if len(cells) > limits.COLUMNS and cells[-1] != "":
            raise InputError(f"{label} has more than the limit of {limits.COLUMNS:,} columns.")
        if any(cell != "" for cell in cells) and not str(cells[0]).startswith("# "):
            yield number, cells


def _cell(value: Any) -> Cell:
    if isinstance(value, MergedText | Unreadable):
        return value
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value if isinstance(value, float) else float(value)
    text = "" if value is None else str(value).replace("\u200b", "").strip()
    # Spreadsheets and krillfit's own tables mark text in these two ways.
    marked = re.fullmatch(r'="(.*)"|\'([=+\-@\'].*)', text, re.DOTALL)
    if marked:
        return marked[1] or marked[2] or ""
    return text


def _splits(content: bytes, label: str) -> dict[str, Iterator[Row]]:
    """The text as each delimiter would split it, the likeliest first."""
    text = decode(content, label)
    for kind, opening in _NOT_TABLES.items():
        if re.match(opening, text.lstrip()[:10_000]):
            raise InputError(f"{label} is not a table, but {kind}. Give a CSV, xlsx or R file.")

    def rows(delimiter: str) -> Iterator[tuple[int, list[str]]]:
        lines = io.StringIO(text + "\n" + _END, newline=None)
        source: Iterable[str] = lines
        if delimiter == " ":
            source = ("" if line.startswith("# ") else line.strip() for line in lines)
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

    def regularity(delimiter: str) -> int:
        """How many of the first rows have the commonest number of cells, if that is several."""
        widths: Counter[int] = Counter()
        with contextlib.suppress(InputError):
            first = itertools.islice(rows(delimiter), _HEADER_SEARCH_ROWS)
            widths.update(len(cells) for _, cells in first if len(cells) > 1)
        return max(widths.values(), default=0)

    scores = {mark: regularity(mark) for mark in _DELIMITERS if mark == "," or mark in text}
    # Split on spaces, any wordy cell could pass for a header.
    if scores.get(" ", 0) < max(scores.values()):
        scores.pop(" ", None)
    return {mark: _tidy(rows(mark), label) for mark in sorted(scores, key=lambda m: -scores[m])}
