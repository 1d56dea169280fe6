"""Choose a table's rows and translate its cells, as the options in the fit's TOML ask."""

import re
from collections.abc import Sequence

from krillfit.core.errors import InputError
from krillfit.core.names import fold
from krillfit.core.wording import listing
from krillfit.inputs.tables.cells import Cell, as_text
from krillfit.inputs.tables.columns import Column
from krillfit.inputs.tables.numbers import read_numbers
from krillfit.inputs.tables.periods import read_years
from krillfit.inputs.tables.raw import RawTable


def apply_options(table: RawTable) -> None:
    """Rows are chosen by the file's own values, before any is translated or scaled."""
    source = table.source
    if source.repeats not in table.layout.repeats:
        allowed = listing(f'"{each}"' for each in table.layout.repeats)
        raise InputError(
            f'{table.label}: this table cannot take repeats = "{source.repeats}", only {allowed}.'
        )
    for name, listed in source.keep.items():
        table.select(_is_listed(table, name, listed, "keep"))
    for name, listed in source.drop.items():
        table.select([not is_listed for is_listed in _is_listed(table, name, listed, "drop")])
    for name, least in source.above.items():
        values = read_numbers(table, _column(table, name).name, optional=True)
        table.select((values > least).tolist())

    for name, translation in source.values.items():
        column = _column(table, name)
        new_cell = {_spelling(old): new for old, new in translation.items()}
        column.cells = [new_cell.get(_spelling(cell), cell) for cell in column.cells]
    for name, factor in source.scale.items():
        _column(table, name).scale = factor
    for column in [_column(table, name) for name in source.ignore]:
        column.name, column.is_explained = "", True

    if source.years is not None:
        first, last = source.years
        years = read_years(table, "year", optional=True)
        table.select([year is None or first <= year <= last for year in years])


def _spelling(cell: Cell) -> str:
    """Options match a cell in any case, and 1 matches 1.0."""
    return re.sub(r"^(\d+)[.,]0+$", r"\1", fold(as_text(cell)))


def _column(table: RawTable, name: str) -> Column:
    """An option names a column by krillfit's name for it, or by the file's own heading."""
    if name not in table:
        for column in table.all_columns:
            if fold(name) in (fold(column.heading), column.option):
                return column
    return table.column(name)


def _is_listed(table: RawTable, name: str, listed: Sequence[Cell], option: str) -> list[bool]:
    column = _column(table, name)
    column.is_read = True
    chosen = set(map(_spelling, listed))
    texts = list(map(_spelling, column.cells))
    absent = chosen - set(texts)
    if absent:
        table.note(f"its column {name} has no '{min(absent)}' to {option}")
    return [text in chosen for text in texts]
