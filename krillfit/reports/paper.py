"""A report as separate files for a paper: figures, their data, tables and methods."""

import io
import re
import warnings
from collections.abc import Sequence

import docx
import pandas as pd
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.shared import Pt
from pylatexenc.latexencode import unicode_to_latex

from krillfit.core.errors import ExportWarning, InputError, unknown
from krillfit.core.result import Result
from krillfit.core.wording import listing
from krillfit.reports import page
from krillfit.reports.blocks import ShownTable
from krillfit.reports.canvas import Picture, house_style
from krillfit.reports.figure_data import figure_data
from krillfit.reports.methods import methods
from krillfit.storage.csv_tables import to_csv

_FIGURES, _TABLES = ("pdf", "svg", "png"), ("docx", "latex", "csv")
_NUMBER = re.compile(r"-?\d+(\.\d+)?(e-?\d+)?")
_CYRILLIC = re.compile(r"(\{\\(CYR|cyr)[A-Za-z]+\})+")
_WIDE_CELL = 40  # letters, over which a column of LaTeX wraps


def files(result: Result, figure_format: str, table_format: str) -> dict[str, bytes]:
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
        for number, picture in enumerate((b for b in blocks if isinstance(b, Picture)), start=1):
            stem = _stem("figure", number, picture.title)
            caption = _caption("Figure", number, picture)
            found[f"{stem}.{figure_format}"] = picture.saved(figure_format)
            found[f"{stem}.csv"] = to_csv(figure_data(picture))
            found[f"{stem}.txt"] = f"{caption}\n".encode()
            captions.append(f"{stem}.{figure_format}\n{caption}")

    undrawn = dict.fromkeys(n for b in blocks if isinstance(b, Picture) for n in b.undrawn)
    if undrawn:
        warnings.warn(
            f"No installed font has all the letters of {listing(undrawn)}, so the figures show "
            "boxes. Install a font such as Noto Sans CJK, or use other names.",
            ExportWarning,
            stacklevel=3,
        )

    tables = [block for block in blocks if isinstance(block, ShownTable)]
    paragraphs = [methods(result), *(f"Warning: {text}" for text in result.warnings)]
    if table_format == "docx":
        found["tables.docx"] = _docx(result.record["title"], paragraphs, tables)
    for number, table in enumerate(tables, start=1):
        name = "tables.docx"
        if table_format == "latex":
            name = _stem("table", number, table.title) + ".tex"
            found[name] = _latex(table, number)
        if table_format == "csv":
            name = _stem("table", number, table.title) + ".csv"
            found[name] = _csv(table)
        captions.append(f"{name}\n{_caption('Table', number, table)}")
    if table_format == "latex":
        found["methods.tex"] = _with_preamble("\n\n".join(map(_escaped, paragraphs)) + "\n")
    return found | {"methods.txt": _text(paragraphs), "captions.txt": _text(captions)}


def _stem(kind: str, number: int, title: str) -> str:
    return f"{kind}-{number:02}-{'-'.join(re.findall('[a-z0-9]+', title.lower()))[:60]}".strip("-")


def _caption(kind: str, number: int, block: Picture | ShownTable) -> str:
    return f"{kind} {number}. {block.title.rstrip('.')}. {block.caption}".strip()


def _text(paragraphs: Sequence[str]) -> bytes:
    return ("\n\n".join(paragraphs) + "\n").encode()


def _legal(text: str) -> str:
    """Neither XML nor TeX can hold a control character."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _csv(table: ShownTable) -> bytes:
    """A negative number is left a number, where any other text with a sign is made inert."""
    rows = [
        [float(c) if c[:1] == "-" and _NUMBER.fullmatch(c) else c for c in row]
        for row in table.sheet.rows
    ]
    headings = table.sheet.headings
    unique = [
        f"{name} {i + 1}" if name in headings[:i] else name for i, name in enumerate(headings)
    ]
    return to_csv(pd.DataFrame(rows, columns=unique, dtype=object))


def _docx(title: str, paragraphs: Sequence[str], tables: Sequence[ShownTable]) -> bytes:
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    document.styles["Normal"].font.size = Pt(9)
    document.add_heading(_legal(title), 1)
    for text in paragraphs:
        document.add_paragraph(_legal(text))
    for number, table in enumerate(tables, start=1):
        caption = document.add_paragraph(_legal(_caption("Table", number, table)), "Caption")
        caption.paragraph_format.keep_with_next, caption.paragraph_format.space_before = (
            True,
            Pt(14),
        )
        grid = document.add_table(0, len(table.sheet.headings), "Light List")
        for row in (table.sheet.headings, *table.sheet.rows):
            for cell, text, is_number in zip(
                grid.add_row().cells, row, table.sheet.numeric, strict=True
            ):
                cell.text = _legal(text)
                if is_number:
                    cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _escaped(text: str) -> str:
    latex = unicode_to_latex(_legal(text), unknown_char_policy="unihex", unknown_char_warning=False)
    return _CYRILLIC.sub(r"{\\fontencoding{T2A}\\selectfont\g<0>}", str(latex))


def _with_preamble(latex: str) -> bytes:
    """With a comment that gives the lines which the user's own document needs."""
    encodings = "T2A,T1" if "{T2A}" in latex else "T1"
    needs = f"\\usepackage{{booktabs,longtable}} \\usepackage[{encodings}]{{fontenc}}"
    return f"% Put this in the document's preamble: {needs}\n{latex}".encode()


def _latex(table: ShownTable, number: int) -> bytes:
    """Braces stop a leading [ or * from acting."""
    sheet = table.sheet
    frame = pd.DataFrame([[f"{{{_escaped(cell)}}}" for cell in row] for row in sheet.rows])
    is_wide = [max(map(len, cells)) > _WIDE_CELL for cells in zip(*sheet.rows, strict=True)]
    wrapped = f"p{{{0.55 / max(sum(is_wide), 1):.2f}\\linewidth}}"
    kinds = zip(is_wide, sheet.numeric, strict=True)
    frame.columns = [
        f"{{{_escaped(heading)}}}" + " " * i for i, heading in enumerate(sheet.headings)
    ]
    return _with_preamble(
        frame.style.hide(axis="index").to_latex(
            environment="longtable",
            hrules=True,
            column_format="".join(wrapped if wide else "lr"[numeric] for wide, numeric in kinds),
            caption=_escaped(f"{table.title.rstrip('.')}. {table.caption}".strip()),
            label=f"tab:krillfit-{number}",
        )
    )
