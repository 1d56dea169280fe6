"""Fit a table to the text of an A4 page: wrap its long cells, and split it if that is not enough.

Widths are counted in digits of the table's font.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krillfit.reports.sheets import Sheet

_CAPITAL, _BROAD = 1.5, 2.0  # a capital letter; and a Chinese, Japanese or Korean one
_MARK = 0.6  # a comma, a point or a bracket
_BOLD = 1.12  # a heading
LONGEST_WORD = 24  # letters. A longer word, such as a web address, may be broken


@dataclass(frozen=True)
class Part:
    """Some columns of a table, which fit on the page."""

    sheet: Sheet
    shares: Sequence[float]  # of the page's width, with each column's padding
    wraps: Sequence[bool]


def parts(sheet: Sheet, page: float, padding: float) -> list[Part]:
    """`page` is the width of the text, and `padding` is what each column adds to its cells."""
    least, whole = (_widths(sheet, by_word=by_word) + padding for by_word in (True, False))
    keys = _key_count(sheet)
    if least.sum() > page and least[:keys].sum() > page / 2:
        return parts(_numbered(sheet), page, padding)

    # Every part repeats the first columns, which say what each row is.
    groups = [list(range(keys))]
    for column in range(keys, len(least)):
        if len(groups[-1]) > keys and least[[*groups[-1], column]].sum() > page:
            groups.append(list(range(keys)))
        groups[-1].append(column)

    found = []
    for group in groups:
        widths = _shared_out(least[group], whole[group], page)
        own = Sheet(
            [sheet.headings[i] for i in group],
            [[row[i] for i in group] for row in sheet.rows],
            [sheet.numeric[i] for i in group],
        )
        found.append(Part(own, list(widths / page), list(widths < whole[group])))
    return found


def _key_count(sheet: Sheet) -> int:
    """How many of the first columns it takes to tell the rows apart."""
    for count in range(1, len(sheet.headings)):
        if len({tuple(row[:count]) for row in sheet.rows}) == len(sheet.rows):
            return count
    return len(sheet.headings)


def _numbered(sheet: Sheet) -> Sheet:
    rows = [[str(number), *row] for number, row in enumerate(sheet.rows, start=1)]
    return Sheet(["Row", *sheet.headings], rows, [True, *sheet.numeric])


def _widths(sheet: Sheet, *, by_word: bool) -> np.ndarray:
    """Of each column's widest cell, or of its widest word."""

    def width(cell: str) -> float:
        pieces = [word[:LONGEST_WORD] for word in re.split("[ \n]", cell)] if by_word else [cell]
        return max(sum(map(_letter_width, piece)) for piece in pieces)

    columns = zip(sheet.headings, *sheet.rows, strict=True)
    return np.array([max(_BOLD * width(cells[0]), *map(width, set(cells))) for cells in columns])


def _letter_width(letter: str) -> float:
    if ord(letter) >= 0x2E80:
        return _BROAD
    if letter in ",.[]":
        return _MARK
    return _CAPITAL if letter.isupper() or letter in "mw%±−" else 1.0


def _shared_out(least: np.ndarray, whole: np.ndarray, page: float) -> np.ndarray:
    """Each column gets its longest word. Spare room goes mostly to those with the most text."""
    widths = least.copy()
    for _ in least:  # room that one column does not need is shared out again
        wanted = np.sqrt(whole - widths)
        spare = page - widths.sum()
        if spare <= 0 or not wanted.any():
            break
        widths = np.minimum(whole, widths + spare * wanted / wanted.sum())
    return widths
