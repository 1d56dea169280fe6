"""A table's cells by named column, before any of them is read as a number or a year."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import SupportsIndex, TypeVar

from krillfit.core.errors import InputError, shorten
from krillfit.core.names import fold
from krillfit.inputs.config import TableSource
from krillfit.inputs.tables.body import split_body
from krillfit.inputs.tables.cells import Cell, Unreadable, as_text, is_missing
from krillfit.inputs.tables.columns import Column, adopt_synonyms, lacking_columns, named_columns
from krillfit.inputs.tables.grids import Grid, NoHeader, read_grid
from krillfit.inputs.tables.headings import missing_columns
from krillfit.inputs.tables.layout import Layout

Parsed = TypeVar("Parsed")

_LISTED_ROWS = 10


class RawTable:
    """The columns of a file, with a record of which were read and of what the user is told."""

    def __init__(self, content: bytes, label: str, source: TableSource, layout: Layout) -> None:
        self.label, self.source, self.layout = label, source, layout
        self.notes: list[str] = []
        grid = self._grid(content)
        if source.sheet is not None and grid.delimiter:
            self.note(f"it has no sheets, so sheet = '{source.sheet}' was not used")
        body = split_body(grid, label)
        for text, rows in body.notes:
            self.note(text, rows)

        self.delimiter = grid.delimiter
        self.rows = body.numbers  # as a spreadsheet shows them
        self.all_columns = named_columns(grid.header, source, layout)
        in_file = self.all_columns[: len(grid.header)]
        for place, column in enumerate(in_file):
            column.cells = [row[place] for row in body.cells]
        for column, unit in zip(in_file, body.units, strict=False):
            column.unit = unit
        constants = self.all_columns[len(grid.header) :]
        for column, value in zip(constants, source.constants.values(), strict=True):
            if any(other.name == column.name for other in in_file):
                raise InputError(
                    f"{label} has a column '{column.name}', so it cannot also be a constant."
                )
            column.cells = [value] * len(self.rows)
        adopt_synonyms(self.all_columns, layout.optional, source, layout)

    def _grid(self, content: bytes) -> Grid:
        def lacks(header: list[str]) -> list[str]:
            return lacking_columns(header, self.source, self.layout)

        try:
            return read_grid(content, self.label, self.source.sheet, lacks, self.layout.most_rows)
        except NoHeader as likeliest:
            missing = lacks(likeliest.header)
            message = missing_columns(self.label, missing, likeliest.cells, self.source.columns)
            raise InputError(message) from None

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return fold(name) in self.columns

    @property
    def columns(self) -> list[str]:
        """The name of each column."""
        return [column.name for column in self.all_columns]

    def column(self, name: str) -> Column:
        """The one column of this name. To look at it does not count as reading it."""
        matches = [column for column in self.all_columns if column.name == fold(name)]
        if not matches:
            present = ", ".join(shorten(own, 40) for own in self.columns[:30] if own)
            raise InputError(f"{self.label} has no column '{name}'. Its columns are: {present}.")
        if len(matches) > 1:
            raise InputError(f"{self.label} has more than one column '{name}'.")
        return matches[0]

    def is_mapped(self, name: str) -> bool:
        """Whether the fit's TOML gives this column, under `columns` or `constants`."""
        return any(column.option and column.name == name for column in self.all_columns)

    def read(self, name: str) -> list[Cell]:
        column = self.column(name)
        column.is_read = True
        for i, cell in enumerate(column.cells):
            if isinstance(cell, Unreadable):
                raise self.error(i, f"{name} {cell.reason}")
        return column.cells

    def parsed(
        self, name: str, parse: Callable[[Cell], Parsed], *, optional: bool
    ) -> list[Parsed | None]:
        """`parse` raises ValueError with the reason. If `optional`, what is missing is None."""
        if optional and name not in self:
            return [None] * len(self)
        values: list[Parsed | None] = []
        for i, cell in enumerate(self.read(name)):
            if is_missing(cell) and not optional:
                raise self.error(i, f"'{name}' has no value.")
            try:
                values.append(None if is_missing(cell) else parse(cell))
            except ValueError as reason:
                raise self.error(i, f"{name} '{shorten(as_text(cell))}' {reason}.") from None
        return values

    def select(self, wanted: Sequence[bool]) -> None:
        """Drop the rows that are not wanted."""
        self.rows = [row for row, keep in zip(self.rows, wanted, strict=True) if keep]
        for column in self.all_columns:
            column.cells = list(itertools.compress(column.cells, wanted))

    def unread(self) -> list[Column]:
        """The file's columns that hold something, and that nothing has read or explained."""
        return [
            column
            for column in self.all_columns
            if not (column.is_read or column.is_explained or column.is_constant) and column.filled
        ]

    def error(self, index: SupportsIndex, problem: str) -> InputError:
        """The error to raise about the row at `index`, counted from 0."""
        return InputError(f"{self.label}, row {self.rows[index]}: {problem}")

    def lacking(self, *names: str) -> InputError:
        """The error to raise for want of these columns."""
        cells = {column.heading: column.cells for column in self.all_columns}
        return InputError(missing_columns(self.label, names, cells, self.source.columns))

    def note(self, text: str, rows: Sequence[int] = (), about: Iterable[Column] = ()) -> None:
        """Tell the user what was skipped or filled in. `about` are unread columns that it names."""
        listed = ", ".join(map(str, rows[:_LISTED_ROWS]))
        if len(rows) > _LISTED_ROWS:
            listed += ", …"
        where = f" ({'rows' if len(rows) > 1 else 'row'} {listed})" if rows else ""
        note = f"{self.label}: {text}{where}."
        if note not in self.notes:
            self.notes.append(note)
        for column in about:
            column.is_explained = True
