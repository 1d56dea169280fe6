"""What a page is made of."""

from collections.abc import Sequence
from dataclasses import dataclass

from krillfit.reports.canvas import Picture
from krillfit.reports.sheets import Sheet


@dataclass(frozen=True)
class Folded:
    """A table that the reader opens when wanted."""

    summary: str
    sheet: Sheet


@dataclass(frozen=True)
class Banner:
    text: str
    is_good: bool


Block = str | Sheet | Folded | Banner | Picture


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
