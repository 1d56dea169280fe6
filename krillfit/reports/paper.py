"""A report as separate files for a paper: figures, their data, tables and methods."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence

import pandas as pd

from krillfit.core.errors import ExportWarning, InputError, unknown
from krillfit.core.result import Result
from krillfit.core.wording import listing
from krillfit.reports import latex, page, word_document
from krillfit.reports.blocks import Paragraph, ShownTable, caption_of
from krillfit.reports.canvas import Picture, house_style
from krillfit.reports.figure_data import figure_data
from krillfit.reports.methods import methods
from krillfit.storage.csv_tables import to_csv

_FIGURES, _TABLES = ("pdf", "svg", "png"), ("docx", "latex", "csv")
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e-?\d+)?")
_THOUSANDS = re.compile(r"-?\d{1,3}(,\d{3})+")
_BY_NUMBER = re.compile(r"(fig|tab)[a-z.]*[ _-]*0*(\d+)")


def files(
    result: Result, figure_format: str, table_format: str, only: Sequence[str] = ()
) -> dict[str, bytes]:
    """Figures and tables have the numbers that they have on the page."""
    for kind, given, valid in (
        ("figures", figure_format, _FIGURES),
        ("tables", table_format, _TABLES),
    ):
        if given not in valid:
            raise InputError(unknown(f"format of {kind}", given, valid))
    found, captions = {}, []
    with house_style():
        blocks = [block for section in page.sections(result) for block in section.blocks]
        pictures = dict(enumerate((b for b in blocks if isinstance(b, Picture)), start=1))
        tables = dict(enumerate((b for b in blocks if isinstance(b, ShownTable)), start=1))
        if only:
            pictures, tables = _chosen(pictures, tables, only)
        for number, picture in pictures.items():
            stem = _stem("figure", number, picture.title)
            caption = caption_of("Figure", number, picture)
            found[f"{stem}.{figure_format}"] = picture.saved(figure_format)
            found[f"{stem}.csv"] = to_csv(figure_data(picture))
            found[f"{stem}.txt"] = f"{caption}\n".encode()
            captions.append(f"{stem}.{figure_format}\n{caption}")
    _warn_of_missing_letters(pictures.values())

    paragraphs = [*methods(result), *(Paragraph("Warning", text) for text in result.warnings)]
    if table_format == "docx":
        found["tables.docx"] = word_document.document(result.record["title"], paragraphs, tables)
    if table_format == "latex":
        found["methods.tex"] = latex.methods(paragraphs)
    for number, table in tables.items():
        name = "tables.docx"
        if table_format == "latex":
            name = _stem("table", number, table.title) + ".tex"
            found[name] = latex.table(table, number)
        if table_format == "csv":
            name = _stem("table", number, table.title) + ".csv"
            found[name] = _csv(table)
        captions.append(f"{name}\n{caption_of('Table', number, table)}")
    texts = [f"{each.heading}: {each.text}" for each in paragraphs]
    return found | {"methods.txt": _text(texts), "captions.txt": _text(captions)}


def _chosen(
    pictures: Mapping[int, Picture], tables: Mapping[int, ShownTable], only: Sequence[str]
) -> tuple[dict[int, Picture], dict[int, ShownTable]]:
    """Each of `only` is like "figure 3", "table 1" or "tables", or is a part of some titles."""
    titles = {("fig", number): picture.title for number, picture in pictures.items()}
    titles |= {("tab", number): table.title for number, table in tables.items()}
    keys = set()
    for text in only:
        wanted = text.strip().casefold()
        numbered = _BY_NUMBER.fullmatch(wanted)
        if numbered:
            found = {(numbered[1], int(numbered[2]))} & titles.keys()
        elif wanted in ("figures", "tables"):
            found = {key for key in titles if wanted.startswith(key[0])}
        else:
            found = {key for key, title in titles.items() if wanted in title.casefold()}
        if not found:
            raise InputError(
                f"--only {text}: this report has no such figure or table. It has {len(pictures)} "
                f"figures and {len(tables)} tables. Give a number from report.html, as in "
                "'figure 2' or 'table 1', or some words of a title."
            )
        keys |= found
    return (
        {number: picture for number, picture in pictures.items() if ("fig", number) in keys},
        {number: table for number, table in tables.items() if ("tab", number) in keys},
    )


def _warn_of_missing_letters(pictures: Iterable[Picture]) -> None:
    undrawn = dict.fromkeys(name for picture in pictures for name in picture.undrawn)
    if undrawn:
        warnings.warn(
            f"No installed font has all the letters of {listing(undrawn)}, so the figures show "
            "boxes. Install a font such as Noto Sans CJK, or use other names.",
            ExportWarning,
            stacklevel=4,
        )


def _stem(kind: str, number: int, title: str) -> str:
    return f"{kind}-{number:02}-{'-'.join(re.findall('[a-z0-9]+', title.lower()))[:60]}".strip("-")


def _text(paragraphs: Sequence[str]) -> bytes:
    return ("\n\n".join(paragraphs) + "\n").encode()


def _csv(table: ShownTable) -> bytes:
    def plain(cell: str) -> str | float:
        """A negative number is left a number, where any other text with a sign is made inert."""
        cell = cell.replace(",", "") if _THOUSANDS.fullmatch(cell) else cell
        return float(cell) if cell[:1] == "-" and _NUMBER.fullmatch(cell) else cell

    headings = table.sheet.headings
    unique = [
        f"{name} {i + 1}" if name in headings[:i] else name for i, name in enumerate(headings)
    ]
    rows = [list(map(plain, row)) for row in table.sheet.rows]
    return to_csv(pd.DataFrame(rows, columns=unique, dtype=object))
