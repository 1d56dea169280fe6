"""Fit a table to the text of an A4 page: wrap its long cells, and split it if that is not enough.

Widths are in digits of an 8-point font. LaTeX's usual page has the narrowest text, and sets them.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krillfit.reports.sheets import Sheet

_PAGE, _PADDING = 79.0, 1.5
_CAPITAL, _BROAD = 1.5, 2.0  # a capital letter; and a Chinese, Japanese or Korean one
_BOLD = 1.12  # a heading
LONGEST_WORD = 24  # letters. A longer word, such as a web address, may be broken


@dataclass(frozen=True)
class Part:
    """Some columns of a table, which fit on the page."""

    sheet: Sheet
    shares: Sequence[float]  # of the page's width, with each column's padding
    wraps: Sequence[bool]


def parts(sheet: Sheet) -> list[Part]:
    """Every part repeats the first column."""
    columns = list(zip(sheet.headings, *sheet.rows, strict=True))
    least = np.array([_widest(cells, by_word=True) for cells in columns])
    whole = np.array([_widest(cells, by_word=False) for cells in columns])
    groups = [[0]]
    for column in range(1, len(columns)):
        if len(groups[-1]) > 1 and least[[*groups[-1], column]].sum() > _PAGE:
            groups.append([0])
        groups[-1].append(column)

    found = []
    for group in groups:
        widths = _shared_out(least[group], whole[group])
        own = Sheet(
            [sheet.headings[i] for i in group],
            [[row[i] for i in group] for row in sheet.rows],
            [sheet.numeric[i] for i in group],
        )
        found.append(Part(own, list(widths / _PAGE), list(widths < whole[group])))
    return found


def _widest(cells: Sequence[str], *, by_word: bool) -> float:
    """The first cell is the heading."""

    def width(cell: str) -> float:
        pieces = [word[:LONGEST_WORD] for word in re.split("[ \n]", cell)] if by_word else [cell]
        return max(sum(map(_letter_width, piece)) for piece in pieces)

    return _PADDING + max(_BOLD * width(cells[0]), *map(width, set(cells)))


def _letter_width(letter: str) -> float:
    if ord(letter) >= 0x2E80:
        return _BROAD
    return _CAPITAL if letter.isupper() or letter in "mw%±−" else 1.0


def _shared_out(least: np.ndarray, whole: np.ndarray) -> np.ndarray:
    """Each column gets its longest word. Spare room goes mostly to those with the most text."""
    widths = least.copy()
    for _ in least:  # room that one column does not need is shared out again
        wanted = np.sqrt(whole - widths)
        spare = _PAGE - widths.sum()
        if spare <= 0 or not wanted.any():
            break
        widths = np.minimum(whole, widths + spare * wanted / wanted.sum())
    return widths
