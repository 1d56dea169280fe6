"""A table that has been checked against its declaration, and the ways to read its columns."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from krillfit.core.errors import unknown
from krillfit.core.model import Flags, Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.core.wording import listing
from krillfit.inputs.config import TableSource
from krillfit.inputs.tables import numbers, periods, totals
from krillfit.inputs.tables.cells import as_text, is_missing, is_number
from krillfit.inputs.tables.columns import Column
from krillfit.inputs.tables.layout import Layout, noun
from krillfit.inputs.tables.raw import RawTable
from krillfit.inputs.tables.selection import apply_options
from krillfit.inputs.tables.unread import note_unused


class Table(RawTable):
    """Columns are asked for by name, in any case. Every message names the file and the row."""

    def __init__(self, content: bytes, label: str, source: TableSource, layout: Layout) -> None:
        super().__init__(content, label, source, layout)
        self.expect_numbers(layout.required)
        apply_options(self)
        self.expect_numbers(layout.amounts, are_amounts=True)
        for name, vocabulary in layout.labels.items():
            if name in self:
                self._read_as_labels(name, vocabulary)
        self._check_key()

    def _read_as_labels(self, name: str, vocabulary: Vocabulary) -> None:
        totals.drop_totals(self, name, vocabulary.find)
        cells = self.read(name)
        for i, cell in enumerate(cells):
            label = vocabulary.find(as_text(cell))
            if label is not None:
                cells[i] = label
            elif not is_missing(cell) or name in self.layout.required:
                raise self.error(i, unknown(noun(name), as_text(cell), vocabulary.labels))

    def _check_key(self) -> None:
        key = [name for name in self.layout.key if name in self or name == "year"]
        columns = [
            self.years() if name == "year" else list(map(fold, self.texts(name))) for name in key
        ]
        self.require_unique(
            list(zip(*columns, strict=True)),
            listing(key),
            "Remove one, or choose among the rows with the option `keep`.",
        )

    def texts(self, column: str) -> list[str]:
        return [as_text(cell) for cell in self.read(column)]

    def optional_texts(self, column: str) -> list[str]:
        """As `texts`, but empty where the column or a value is missing."""
        return [text or "" for text in self.parsed(column, as_text, optional=True)]

    def choices(self, column: str, vocabulary: Vocabulary, kind: str) -> list[str]:
        """Each cell as its label in `vocabulary`, for labels that the layout could not know."""
        labels = []
        for i, text in enumerate(self.texts(column)):
            label = vocabulary.find(text)
            if label is None:
                raise self.error(i, unknown(kind, text, vocabulary.labels))
            labels.append(label)
        return labels

    def expect_numbers(self, columns: Sequence[str], *, are_amounts: bool = False) -> None:
        """Only columns that will be read as numbers can show each other's decimal mark."""
        names = set(map(fold, columns))
        for column in self.all_columns:
            if column.name in names:
                column.holds_numbers = True
                column.is_amount |= are_amounts

    def numbers(
        self, column: str, *, least: float = -math.inf, optional: bool = False, word: str = ""
    ) -> Floats:
        """A column of numbers. If `optional`, whatever is missing is NaN, as is `word`."""
        values = numbers.read_numbers(self, column, optional=optional, word=word)
        for i in np.flatnonzero(values < least):
            raise self.error(i, f"{column} is {values[i]:g}, but cannot be less than {least:g}.")
        return values

    def percentages(self, column: str) -> Flags:
        """Which cells are written as percentages."""
        if column not in self:
            return np.zeros(len(self), bool)
        return numbers.percentages(self.column(column))

    def years(self, column: str = "year") -> list[int]:
        """The year in which each row's season ends."""
        years = periods.read_years(self, column, optional=False)
        return [year for year in years if year is not None]

    def optional_years(self, column: str) -> list[int | None]:
        return periods.read_years(self, column, optional=True)

    def require_unique(self, keys: Sequence[Hashable], what: str, remedy: str = "") -> None:
        totals.require_unique(self, keys, what, remedy)

    def unread_numbers(self) -> list[Column]:
        """The columns of numbers that nothing has asked for."""
        return [c for c in self.unread() if c.heading and all(map(is_number, c.filled))]

    def final_notes(self) -> list[str]:
        """Once all has been read: the notes, with those on options and columns that went unused."""
        note_unused(self)
        return self.notes
