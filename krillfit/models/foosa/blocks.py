"""The layout of a Foosa parameter file: titled blocks of cells. No cell is ever evaluated."""

import csv
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from krillfit.core import limits
from krillfit.core.errors import InputError, shorten
from krillfit.inputs.text import decode

# Each block's title as the original files spell it, with its number of header lines.
HEADERS = {
    "SETUP": 1,
    "SSMU.INFO": 1,
    "WHALES": 2,
    "SEALS": 2,
    "PENGS": 2,
    "FISH": 2,
    "KRILL": 2,
    "CATCH.SETUP": 1,
    "FISHING.OPTION5.SETUP": 1,
    "THESHOLD.DENSITY": 1,
    "AVAILABLE.FRACTION": 1,
    "VMATRIX": 2,
    "COMPETITION.MATRIX": 1,
    "TIMESERIES": 1,
}
_SPELLINGS = {re.sub(r"\W", "", title): title for title in HEADERS} | {
    "THRESHOLDDENSITY": "THESHOLD.DENSITY",
    "PENGUINS": "PENGS",
}
_SPACED_CELL = re.compile(r'(?:"[^"]*"|[^\s"])+|"')
_DECIMAL_POINT = re.compile(r'(?<![^\s,;"])[+-]?\d*\.\d')
_THOUSANDS = re.compile(r"[1-9]\d{0,2}(,\d{3})+(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"[+-]?\d*,\d+([eE][+-]?\d+)?")


@dataclass
class Line:
    number: int
    cells: list[str]  # the empty ones are left out, as the original program leaves them out


@dataclass(frozen=True)
class FileBlock:
    label: str  # of the file
    title: str
    start: int  # the title's line
    headers: list[Line]
    rows: list[Line]

    def error(self, line: Line | None, problem: str) -> InputError:
        number = self.start if line is None else line.number
        return InputError(f"{self.label}, block {self.title}, line {number}: {problem}")


def read_blocks(content: bytes, label: str) -> dict[str, FileBlock]:
    """Every block, in the order that the original program needs."""
    blocks: dict[str, FileBlock] = {}
    block = None
    for line in _lines(decode(content, label), label):
        title = _SPELLINGS.get(re.sub(r"[\W_]", "", line.cells[0]).upper())
        if title is not None and len(line.cells) == 1:
            if title in blocks:
                raise blocks[title].error(line, f"this block began on line {blocks[title].start}.")
            block = blocks[title] = FileBlock(label, title, line.number, [], [])
        elif block is None:
            raise InputError(
                f"{label}, line {line.number}: a Foosa parameter file begins with the block "
                f"SETUP, not with '{shorten(' '.join(line.cells), 40)}'."
            )
        else:
            is_header = len(block.headers) < HEADERS[block.title]
            (block.headers if is_header else block.rows).append(line)
    previous = None
    for title in HEADERS:
        if title not in blocks:
            raise InputError(f"{label}, block {title}{_missing(previous)}")
        previous = blocks[title]
    return {title: blocks[title] for title in HEADERS}


def _missing(previous: FileBlock | None) -> str:
    """Say where an absent block should be, and quote what may be its misspelt title."""
    if previous is None:
        return ", line 1: this block is missing."
    for line in previous.rows:
        if len(line.cells) == 1 and line.cells[0][0].isalpha():
            return f", line {line.number}: expected this title, not '{shorten(line.cells[0], 40)}'."
    last = max([previous.start, *(line.number for line in previous.headers + previous.rows)])
    return f": this block is missing. It should follow {previous.title}, which ends on line {last}."


def _lines(text: str, label: str) -> Iterator[Line]:
    texts = re.split(r"\r*\n|\r", text)
    if len(texts) > limits.ROWS:
        raise InputError(f"{label} has more than the limit of {limits.ROWS:,} lines.")
    # A spreadsheet may have saved it as CSV. The lines of SETUP hold no comma of their own.
    opening = "".join([line for line in texts if line.strip()][:2])
    delimiter = next((mark for mark in ";," if mark in opening), None)
    has_points = _DECIMAL_POINT.search(text) is not None
    for number, line in enumerate(texts, start=1):
        try:
            cells = [_plain(cell, has_points=has_points) for cell in _split(line, delimiter)]
        except csv.Error as error:
            raise InputError(f"{label}, line {number}: {error}.") from None
        if cells and not cells[0].startswith("#"):
            yield Line(number, cells)


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        cells = _SPACED_CELL.findall(line)
    else:
        cells = next(csv.reader([line], delimiter=delimiter), [])
    cells = [cell.strip().strip('"').strip() for cell in cells]
    return [cell for cell in cells if cell]


def _plain(cell: str, *, has_points: bool) -> str:
    """A comma marks thousands in a file with decimal points, and decimals in any other."""
    if has_points:
        return cell.replace(",", "") if _THOUSANDS.fullmatch(cell) else cell
    return cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell


def write_blocks(blocks: Mapping[str, FileBlock]) -> bytes:
    """The original counts lines and splits on any white space, so cells hold none."""
    texts = []
    for title, block in blocks.items():
        lines = [
            "\t".join("_".join(cell.split()) for cell in line.cells)
            for line in block.headers + block.rows
        ]
        # The empty cells that keep each heading above its column in a spreadsheet.
        indent = 2 if HEADERS[title] == 2 and title != "VMATRIX" else title == "COMPETITION.MATRIX"
        lines[0] = "\t" * indent + lines[0]
        texts.append("\n".join([title, *lines]) + "\n")
    return "\n".join(texts).encode()
