"""What a page is made of."""

from collections.abc import Sequence
from dataclasses import dataclass

from krillfit.reports.canvas import Picture
from krillfit.reports.sheets import Sheet


@dataclass(frozen=True)
class ShownTable:
    title: str
    sheet: Sheet
    caption: str = ""
    is_folded: bool = False  # on the page, until the reader opens it


def folded(title: str, sheet: Sheet) -> ShownTable:
    return ShownTable(title, sheet, is_folded=True)


@dataclass(frozen=True)
class Banner:
    text: str
    is_good: bool


@dataclass(frozen=True)
class Remarks:
    texts: Sequence[str]


@dataclass(frozen=True)
class Paragraph:
    heading: str
    text: str


def caption_of(kind: str, number: int, block: Picture | ShownTable) -> str:
    return f"{kind} {number}. {block.title.rstrip('.')}. {block.caption}".strip()


Block = str | Paragraph | ShownTable | Remarks | Banner | Picture


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
