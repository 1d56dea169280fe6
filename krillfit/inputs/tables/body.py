"""Tell a table's rows of data from its units, remarks, totals and repeated headings."""

import re
from typing import NamedTuple

from krillfit.core.errors import InputError, shorten
from krillfit.core.wording import counted, listing
from krillfit.inputs.tables.cells import Cell, as_text, is_number, is_season
from krillfit.inputs.tables.grids import Grid
from krillfit.inputs.tables.headings import is_unit

TOTAL = re.compile(r"(grand |sub-?)?(totals?|sum):?", re.IGNORECASE)


class Body(NamedTuple):
    numbers: list[int]  # of the rows, as a spreadsheet shows them
    cells: list[list[Cell]]
    units: list[str]
    notes: list[tuple[str, list[int]]]  # each with its rows


def split_body(grid: Grid, label: str) -> Body:
    width, body, skipped = len(grid.header), Body([], [], [], []), []
    # R's write.table gives every row a name, for which the header has no cell.
    row_names = all(
        len(cells) == width + 1 and cells[0] == str(i + 1) for i, (_, cells) in enumerate(grid.rows)
    )
    is_padded = all(len(cells) > width for _, cells in grid.rows)
    for number, whole in grid.rows:
        cells = whole[1:] if row_names else whole
        filled = [cell for cell in cells if cell != ""] or [""]
        is_remark = width > 1 and filled == cells[:1] and not as_text(filled[0])[:1].isdigit()
        if is_remark or TOTAL.fullmatch(as_text(filled[0])) or cells == grid.header:
            skipped.append(number)
        elif (
            grid.delimiter and len(cells) > width and _overflows(cells, width, is_padded=is_padded)
        ):
            raise InputError(
                f"{label}, row {number}: {len(cells)} cells under {width} headings. "
                + (
                    f"Put quotation marks around any cell that holds '{grid.delimiter}'."
                    if grid.delimiter != " "
                    else "This is not a table, unless a cell with spaces lacks quotation marks."
                )
            )
        elif not (body.cells or body.units) and _holds_units(cells, grid.header):
            body.units.extend(map(as_text, cells))
            pairs = zip(grid.header, body.units, strict=False)
            units = (f"{name} in {shorten(u, 20)}" for name, u in pairs if u not in ("", name))
            body.notes.append((f"skipped a row of units, with {listing(units)}", [number]))
        else:
            body.numbers.append(number)
            body.cells.append(cells[:width] + [""] * (width - len(cells)))
    if skipped:
        text = f"skipped {counted(len(skipped), 'row')} of remarks, totals or headings"
        body.notes.append((text, skipped))
    return body


def _overflows(cells: list[Cell], width: int, *, is_padded: bool) -> bool:
    """An empty cell too many is harmless, unless a number's comma seems to have made it."""
    if any(cell != "" for cell in cells[width:]):
        return True
    is_split = re.search(r"(^|,)[1-9]\d{0,2},\d{3}(\.\d+)?,", ",".join(map(as_text, cells)))
    return bool(is_split) and not is_padded


def _holds_units(cells: list[Cell], header: list[str]) -> bool:
    if any(is_number(cell) or is_season(cell) for cell in cells):
        return False
    texts = [as_text(cell) for cell, name in zip(cells, header, strict=False) if cell != name]
    has_date = any(re.search(r"(?<!\d)(1[6-9]|20)\d\d(?!\d)", text) for text in texts)
    texts = [text for text in texts if text.casefold() != "n/a" and not text.startswith("#")]
    return not has_date and any(map(is_unit, texts))
