"""The one reader of input tables. Every message names the file and the row."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from typing import SupportsIndex, TypeVar

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError, shorten, unknown
from krillfit.core.model import Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.core.wording import counted
from krillfit.inputs.cells import (
    Cell,
    as_text,
    decimal_marks,
    is_missing,
    is_number,
    parse_number,
    parse_year,
)
from krillfit.inputs.config import TableSource
from krillfit.inputs.grids import Grid, read_grid

Parsed = TypeVar("Parsed")

# Headers that serve when the one asked for is absent.
_SYNONYMS = {"year": "season", "area": "ssmu", "ssmu": "area", "value": "estimate"}
_LIKE_VALUE = ("sd", "low", "high")  # in its units, so scaled with it
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


class Table:
    """A table's cells, by column. Columns are asked for by name, in any case."""

    def __init__(
        self,
        content: bytes,
        label: str,
        source: TableSource,
        required: Sequence[str],
        most_rows: int = limits.ROWS,
    ) -> None:
        self.label, self._source = label, source
        self.notes: list[str] = []
        self._read: set[int] = set()
        renamed = {fold(theirs): fold(ours) for ours, theirs in source.columns.items()}
        constants = {fold(name): value for name, value in source.constants.items()}

        def headings(header: list[str]) -> list[str]:
            taken = set(renamed.values())
            names = [renamed.get(n, "" if n in taken else n) for n in map(fold, header)]
            for name in map(fold, required):
                if name not in [*names, *constants] and _SYNONYMS.get(name) in names:
                    names[names.index(_SYNONYMS[name])] = name
            return names

        def lacks(header: list[str]) -> list[str]:
            present = {*headings(header), *constants}
            absent = [
                theirs for ours, theirs in source.columns.items() if fold(ours) not in present
            ]
            return absent + [name for name in required if fold(name) not in present]

        grid = read_grid(content, label, source.sheet, lacks, most_rows)
        self._delimiter, self._header = grid.delimiter, grid.header
        self.columns = headings(grid.header)
        self.rows, self._cells = self._body(grid)
        for name, value in constants.items():
            if name in self.columns:
                raise InputError(f"{label} has a column '{name}', so it cannot also be a constant.")
            self.columns.append(name)
            self._cells = [[*row, value] for row in self._cells]
        self._apply_options()

    def _body(self, grid: Grid) -> tuple[list[int], list[list[Cell]]]:
        width = len(grid.header)
        # R's write.table gives every row a name, for which the header has no cell.
        row_names = all(
            len(cells) == width + 1 and cells[0] == str(i + 1)
            for i, (_, cells) in enumerate(grid.rows)
        )
        numbers, body, skipped = [], [], []
        for number, whole in grid.rows:
            cells = whole[1:] if row_names else whole
            filled = [cell for cell in cells if cell != ""]
            is_remark = width > 1 and filled == cells[:1] and not as_text(filled[0])[0].isdigit()
            if is_remark or _TOTAL.fullmatch(as_text(filled[0])) or cells == grid.header:
                skipped.append(number)
            elif grid.delimiter and any(cell != "" for cell in cells[width:]):
                raise InputError(
                    f"{self.label}, row {number}: {len(cells)} cells under {width} headings. "
                    f"Put quotation marks around any cell that holds '{grid.delimiter}'."
                )
            else:
                numbers.append(number)
                body.append(cells[:width] + [""] * (width - len(cells)))
        if skipped:
            self.note(
                f"skipped {counted(len(skipped), 'row')} of remarks, totals or headings", skipped
            )
        return numbers, body

    def _apply_options(self) -> None:
        """Filter rows and translate values, as the fit's TOML asks."""
        source = self._source
        for keeping, filters in ((True, source.keep), (False, source.drop)):
            for column, listed in filters.items():
                chosen = {fold(as_text(value)) for value in listed}
                if absent := chosen - set(map(fold, self.texts(column))):
                    self.note(
                        f"its column {column} has no '{min(absent)}' to "
                        f"{'keep' if keeping else 'drop'}"
                    )
                self.select([(fold(text) in chosen) == keeping for text in self.texts(column)])
        for column, translation in source.values.items():
            place = self._place(column)
            lookup = {fold(old): new for old, new in translation.items()}
            for row in self._cells:
                row[place] = lookup.get(fold(as_text(row[place])), row[place])
        for column in source.scale:
            self._place(column)
        if source.years is not None:
            first, last = source.years
            self.select(
                [year is None or first <= year <= last for year in self.optional_years("year")]
            )

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return fold(column) in self.columns

    def select(self, wanted: Sequence[bool]) -> None:
        """Drop the rows that are not wanted."""
        self.rows = [row for row, keep in zip(self.rows, wanted, strict=True) if keep]
        self._cells = [row for row, keep in zip(self._cells, wanted, strict=True) if keep]

    def error(self, index: SupportsIndex, problem: str) -> InputError:
        """The error to raise about the row at `index`, counted from 0."""
        return InputError(f"{self.label}, row {self.rows[index]}: {problem}")

    def note(self, text: str, rows: Sequence[int] = ()) -> None:
        """Tell the user of something that was skipped or filled in."""
        listed = ", ".join(map(str, rows[:10])) + (", …" if len(rows) > 10 else "")
        where = f" (row{'s' * (len(rows) > 1)} {listed})" if rows else ""
        self.notes.append(f"{self.label}: {text}{where}.")

    def _place(self, column: str) -> int:
        name = fold(column)
        if name not in self.columns:
            present = ", ".join(shorten(name, 40) for name in self.columns[:30] if name)
            raise InputError(f"{self.label} has no column '{column}'. Its columns are: {present}.")
        if self.columns.count(name) > 1:
            raise InputError(f"{self.label} has more than one column '{column}'.")
        self._read.add(self.columns.index(name))
        return self.columns.index(name)

    def unread_numbers(self) -> list[str]:
        """The headings of the columns of numbers that nothing has asked for."""
        return [
            self._header[i]
            for i, name in enumerate(self.columns[: len(self._header)])
            if name and i not in self._read and not _TOTAL.fullmatch(name)
            if any(is_number(row[i]) for row in self._cells)
            and all(is_number(row[i]) or is_missing(row[i]) for row in self._cells)
        ]

    def _column(self, column: str) -> list[Cell]:
        place = self._place(column)
        return [row[place] for row in self._cells]

    def _parse(
        self, column: str, parse: Callable[[Cell], Parsed], *, optional: bool
    ) -> list[Parsed | None]:
        if optional and column not in self:
            return [None] * len(self)
        parsed: list[Parsed | None] = []
        for i, cell in enumerate(self._column(column)):
            if is_missing(cell) and not optional:
                raise self.error(i, f"'{column}' has no value.")
            try:
                parsed.append(None if is_missing(cell) else parse(cell))
            except ValueError as reason:
                raise self.error(i, f"{column} '{shorten(as_text(cell))}' {reason}.") from None
        return parsed

    @functools.cached_property
    def _marks_in_file(self) -> set[str]:
        return decimal_marks(cell for row in self._cells for cell in row)

    def _decimal_mark(self, column: str) -> str | None:
        if self._source.decimal is not None or column not in self:
            return self._source.decimal
        cells = self._column(column)
        marks = decimal_marks(cells) or self._marks_in_file
        if len(marks) == 1:
            return min(marks)
        # With no evidence, 1.234 has a decimal point, except where decimal commas are the custom.
        has_comma = any(isinstance(cell, str) and "," in cell for cell in cells)
        return None if marks or has_comma or self._delimiter == ";" else "."

    def texts(self, column: str) -> list[str]:
        return [as_text(cell) for cell in self._column(column)]

    def optional_texts(self, column: str) -> list[str]:
        """As `texts`, but empty where the column or a value is missing."""
        return [text or "" for text in self._parse(column, as_text, optional=True)]

    def choices(self, column: str, vocabulary: Vocabulary, kind: str) -> list[str]:
        """Each cell as its label in `vocabulary`."""
        labels = []
        for i, text in enumerate(self.texts(column)):
            if (label := vocabulary.find(text)) is None:
                raise self.error(i, unknown(kind, text, vocabulary.labels))
            labels.append(label)
        return labels

    def numbers(
        self, column: str, *, least: float = -math.inf, optional: bool = False, word: str = ""
    ) -> Floats:
        """A column of numbers. If `optional`, whatever is missing is NaN, as is `word`."""
        decimal = self._decimal_mark(column)

        def parse(cell: Cell) -> float:
            return math.nan if word and fold(as_text(cell)) == word else parse_number(cell, decimal)

        values = np.array(self._parse(column, parse, optional=optional), float)
        factors = {fold(name): factor for name, factor in self._source.scale.items()}
        values *= factors.get(fold(column), factors.get("value", 1) if column in _LIKE_VALUE else 1)
        for i in np.flatnonzero(values < least):
            raise self.error(i, f"{column} is {values[i]:g}, but cannot be less than {least:g}.")
        return values

    def years(self, column: str = "year") -> list[int]:
        return [year for year in self._years(column, optional=False) if year is not None]

    def optional_years(self, column: str) -> list[int | None]:
        return self._years(column, optional=True)

    def _years(self, column: str, *, optional: bool) -> list[int | None]:
        parse = functools.partial(parse_year, labels_start=self._source.year_label == "start")
        return self._parse(column, parse, optional=optional)

    def require_unique(self, keys: Sequence[object], what: str, remedy: str = "") -> None:
        first: dict[object, int] = {}
        for i, key in enumerate(keys):
            if first.setdefault(key, i) != i:
                raise self.error(
                    i, f"the same {what} as row {self.rows[first[key]]}. {remedy}".strip()
                )
