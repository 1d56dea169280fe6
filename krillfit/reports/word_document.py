"""Methods and tables as a Word document, on A4 pages."""

import io
from collections.abc import Mapping, Sequence
from typing import Any

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.shared import Mm, Pt, RGBColor

from krillfit.core.wording import printable
from krillfit.reports import page_width
from krillfit.reports.blocks import Paragraph, ShownTable, caption_of
from krillfit.reports.page_width import Part

_A4, _MARGIN = (210, 297), 20  # mm
_FONT = "Times New Roman"
_PAGE, _PADDING = 116, 2.8  # digits of that font, at 8 points


def document(
    title: str, paragraphs: Sequence[Paragraph], tables: Mapping[int, ShownTable]
) -> bytes:
    """`tables` are by their numbers."""
    file = docx.Document()
    file.core_properties.author = file.core_properties.comments = ""
    file.styles["Normal"].font.size, file.styles["Normal"].font.name = Pt(10), _FONT
    file.styles["Caption"].font.bold, file.styles["Caption"].font.color.rgb = (
        False,
        RGBColor(0, 0, 0),
    )
    cell_style = file.styles.add_style("Table Text", WD_STYLE_TYPE.PARAGRAPH)
    cell_style.font.size, cell_style.paragraph_format.space_after = Pt(8), 0
    cell_style.font.name = _FONT
    (page,) = file.sections
    page.page_width, page.page_height = map(Mm, _A4)
    page.left_margin = page.right_margin = Mm(_MARGIN)

    file.add_heading(printable(title), 1)
    for each in paragraphs:
        paragraph = file.add_paragraph()
        paragraph.add_run(f"{each.heading}. ").bold = True
        paragraph.add_run(printable(each.text))
    for number, table in tables.items():
        for place, part in enumerate(page_width.parts(table.sheet, _PAGE, _PADDING)):
            text = f"Table {number}, continued." if place else caption_of("Table", number, table)
            layout = file.add_paragraph(printable(text), "Caption").paragraph_format
            layout.keep_with_next, layout.space_before = True, Pt(14)
            _fill(file.add_table(0, len(part.shares), "Light List"), part, cell_style.style_id)
    content = io.BytesIO()
    file.save(content)
    return content.getvalue()


def _fill(grid: Any, part: Part, style_id: str) -> None:
    grid.autofit = False
    for column, share in zip(grid.columns, part.shares, strict=True):
        column.width = Mm(share * (_A4[0] - 2 * _MARGIN))
    for place, texts in enumerate((part.sheet.headings, *part.sheet.rows)):
        row = grid.add_row()
        # python-docx has no call for these: no row is split, and the heading is on every page.
        for name in ("w:cantSplit", "w:tblHeader")[: 1 if place else 2]:
            row._tr.get_or_add_trPr().append(OxmlElement(name))
        for cell, text, is_number in zip(row.cells, texts, part.sheet.numeric, strict=True):
            (paragraph,) = cell.paragraphs
            paragraph.add_run(printable(text))
            paragraph._p.style = style_id  # setting it by name would look it up for every cell
            if is_number:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
