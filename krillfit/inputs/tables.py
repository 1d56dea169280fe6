"""The one reader of input tables. Every message names the file and the row."""

import functools
import math
import re
from collections.abc import Callable, Iterable, Sequence
from typing import SupportsIndex, TypeVar

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError, shorten, unknown
from krillfit.core.model import Flags, Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.core.wording import listing
from krillfit.inputs import dates
from krillfit.inputs.body import TOTAL, split_body
from krillfit.inputs.cells import (
    Cell,
    as_text,
    decimal_marks,
    is_ambiguous,
    is_missing,
    is_number,
    is_percentage,
    is_season,
    parse_number,
    parse_year,
)
from krillfit.inputs.config import TableSource
from krillfit.inputs.grids import NoHeader, read_grid
from krillfit.inputs.headings import missing_columns, suggests, words

Parsed = TypeVar("Parsed")

# Headers that serve when the one asked for is absent.
_SYNONYMS = {"year": "season", "area": "ssmu", "ssmu": "area", "value": "estimate"}
_LIKE_VALUE = ("sd", "low", "high")  # in its units, so scaled with it
_ERRORS = ("sigma", "cv", "sd")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2},\d{3}(\.\d+)?")
_REMARKS = {"note", "notes", "comment", "comments", "remark", "remarks"}
_NO_MONTH = "took the year as the season's where there is no month"
_TWO_SEASONS = "took the year as that of the first month where there are several"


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
        self._measures = set(map(fold, required))  # the columns that may show the decimal mark
        self._mapped = {fold(ours): fold(theirs) for ours, theirs in source.columns.items()}
        self._required = [fold(name) for name in required]
        self._constants = {fold(name): value for name, value in source.constants.items()}
        try:
            grid = read_grid(content, label, source.sheet, self._lacks, most_rows)
        except NoHeader as nearest:
            lacking = self._lacks(nearest.header)
            raise InputError(
                missing_columns(label, lacking, nearest.header, source.columns)
            ) from None
        if source.sheet is not None and grid.delimiter:
            self.note(f"it has no sheets, so sheet = '{source.sheet}' was not used")
        self._delimiter, self._header = grid.delimiter, grid.header
        self.columns = self._names(grid.header)
        body = split_body(grid, label)
        self.rows, self._cells, self._units = body.numbers, body.cells, body.units
        for text, rows in body.notes:
            self.note(text, rows)
        for name, value in self._constants.items():
            if name in self.columns:
                raise InputError(f"{label} has a column '{name}', so it cannot also be a constant.")
            self.columns.append(name)
            self._cells = [[*row, value] for row in self._cells]
        self._apply_options()

    def _names(self, header: list[str]) -> list[str]:
        """krillfit's name for each heading."""
        renamed = {theirs: ours for ours, theirs in self._mapped.items()}
        names = [renamed.get(n, "" if n in self._mapped else n) for n in map(fold, header)]
        for name in self._required:
            if name not in [*names, *self._constants] and _SYNONYMS.get(name) in names:
                names[names.index(_SYNONYMS[name])] = name
        return names

    def _lacks(self, header: list[str]) -> list[str]:
        present = {*self._names(header), *self._constants}
        if "date" in self._mapped and "date" in present:
            present.add("year")
        mapped = self._source.columns.items()
        absent = [theirs for ours, theirs in mapped if fold(ours) not in present]
        return absent + [name for name in self._required if name not in present]

    def _apply_options(self) -> None:
        """Filter rows and translate values, as the fit's TOML asks."""
        source = self._source
        self._scales: dict[str, float] = {}
        for keeping, filters in ((True, source.keep), (False, source.drop)):
            for column, listed in filters.items():
                place, chosen = self._option_place(column), {fold(as_text(v)) for v in listed}
                texts = [fold(as_text(row[place])) for row in self._cells]
                if absent := chosen - set(texts):
                    self.note(
                        f"its column {column} has no '{min(absent)}' to "
                        f"{'keep' if keeping else 'drop'}"
                    )
                self._read.add(place)
                self.select([(text in chosen) == keeping for text in texts])
        for column, least in source.above.items():
            values = self.numbers(self.columns[self._option_place(column)], optional=True)
            self.select((values > least).tolist())
        for column, translation in source.values.items():
            place = self._option_place(column)
            lookup = {fold(old): new for old, new in translation.items()}
            for row in self._cells:
                row[place] = lookup.get(fold(as_text(row[place])), row[place])
        self._scales = {self.columns[self._option_place(c)]: f for c, f in source.scale.items()}
        self._ignored = {self._option_place(column) for column in source.ignore}
        for place in self._ignored:
            self.columns[place] = ""
        if source.years is not None:
            first, last = source.years
            self.select(
                [year is None or first <= year <= last for year in self.optional_years("year")]
            )

    def _option_place(self, column: str) -> int:
        """Options name a column by krillfit's name for it, or by the file's own heading."""
        own = list(map(fold, self._header))
        if column not in self and fold(column) in own:
            return own.index(fold(column))
        return self._find(column)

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
        where = f" (row{('s' if len(rows) > 1 else '')} {listed})" if rows else ""
        if (note := f"{self.label}: {text}{where}.") not in self.notes:
            self.notes.append(note)

    def lacking(self, *columns: str) -> InputError:
        """The error to raise for want of these columns."""
        return InputError(missing_columns(self.label, columns, self._header, self._source.columns))

    def is_mapped(self, column: str) -> bool:
        return column in self._mapped

    def _find(self, column: str) -> int:
        name = fold(column)
        if name not in self.columns:
            present = ", ".join(shorten(name, 40) for name in self.columns[:30] if name)
            raise InputError(f"{self.label} has no column '{column}'. Its columns are: {present}.")
        if self.columns.count(name) > 1:
            raise InputError(f"{self.label} has more than one column '{column}'.")
        return self.columns.index(name)

    def _place(self, column: str) -> int:
        self._read.add(place := self._find(column))
        return place

    def unread(self) -> dict[str, list[Cell]]:
        """The columns that nothing has asked for, by their own headings."""
        return {
            heading: [row[i] for row in self._cells if not is_missing(row[i])]
            for i, heading in enumerate(self._header)
            if heading and i not in self._read | self._ignored and not TOTAL.fullmatch(heading)
        }

    def unread_numbers(self) -> list[str]:
        """The headings of the columns of numbers that nothing has asked for."""
        return [
            name for name, cells in self.unread().items() if cells and all(map(is_number, cells))
        ]

    def final_notes(self) -> list[str]:
        """Once all has been read: the notes, with any on options and columns that went unused."""
        used = {self.columns[i] for i in self._read}
        options: dict[str, Iterable[str]] = {
            "columns": self._mapped,
            "constants": self._constants,
            "scale": self._scales,
        }
        for option, names in options.items():
            if idle := [name for name in names if name not in used]:
                self.note(f"nothing reads {listing(idle)}, which its option `{option}` names")
        has_years = "year" in used
        for heading, cells in self.unread().items():
            timing = [column for column in ("month", "date") if suggests(heading, column)]
            if cells and timing and has_years and not self.is_dated:
                self.note(
                    f"did not read '{heading}', so a row's year is taken as its season's. If those "
                    f'are calendar years, give columns = {{ {timing[0]} = "{heading}" }}; if not, '
                    f'ignore = ["{heading}"]'
                )
            elif cells and words(heading) in (["unit"], ["units"]):
                units = listing(dict.fromkeys(shorten(as_text(cell), 20) for cell in cells))
                self.note(f"did not read '{heading}' ({units}): every value is taken as it stands")
            elif has_years and any(map(is_season, cells)):
                self._note_other_seasons(heading)
        return self.notes

    def _note_other_seasons(self, heading: str) -> None:
        place, rows = self._header.index(heading), []
        for number, row, year in zip(
            self.rows, self._cells, self.optional_years("year"), strict=True
        ):
            if is_season(row[place]) and year != int(as_text(row[place])[:4]) + 1:
                rows.append(number)
        if rows:
            self.note(
                f"did not read '{heading}', whose seasons end in other years than those read. "
                f'To use it, give columns = {{ year = "{heading}" }}',
                rows,
            )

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

    def expect_numbers(self, columns: Sequence[str]) -> None:
        """Only columns that will be read as numbers can show each other's decimal mark."""
        self._measures.update(map(fold, columns))

    def _decimal_mark(self, column: str) -> str | None:
        if self._source.decimal is not None or column not in self:
            return self._source.decimal
        cells = self._column(column)
        if not any(map(is_ambiguous, cells)):
            return min(marks) if len(marks := decimal_marks(cells)) == 1 else None
        measures = self._measures - {"year", "area", "ssmu", "group", "name"}
        others = [i for i, name in enumerate(self.columns) if name in measures]
        marks = decimal_marks(cells) or decimal_marks(row[i] for row in self._cells for i in others)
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
        self._measures.add(fold(column))
        decimal = self._decimal_mark(column)

        def parse(cell: Cell) -> float:
            return math.nan if word and fold(as_text(cell)) == word else parse_number(cell, decimal)

        values = np.array(self._parse(column, parse, optional=optional), float)
        if column in self:
            self._check_unsplit(column)
            values *= self._factors(column, values)
        for i in np.flatnonzero(values < least):
            raise self.error(i, f"{column} is {values[i]:g}, but cannot be less than {least:g}.")
        return values

    def percentages(self, column: str) -> Flags:
        """Which cells are percentages, by their own sign or by that of their heading or unit."""
        if column not in self:
            return np.zeros(len(self), bool)
        signed = np.array([is_percentage(cell) for cell in self._column(column)], bool)
        return signed | (column in _ERRORS and self._is_headed_percent(column))

    def _is_headed_percent(self, column: str) -> bool:
        place = self._find(column)
        heading = " ".join(row[place] for row in (self._header, self._units) if place < len(row))
        return "%" in heading or not {"percent", "pct"}.isdisjoint(words(heading))

    def _factors(self, column: str, values: Floats) -> Floats:
        """What each cell is multiplied by. One with its own per cent sign is a fraction already."""
        name, scales = fold(column), self._scales
        signed = np.array([is_percentage(cell) for cell in self._column(column)], bool)
        factor = scales.get(name, scales.get("value", 1) if name in _LIKE_VALUE else 1)
        if name in _ERRORS and name not in scales and self._is_headed_percent(name):
            factor, bare = 0.01, values[~signed & ~np.isnan(values)]
            if len(bare) and bare.max() < 1:
                raise InputError(
                    f"{self.label}: the column {name} is headed as a percentage, but all of it is "
                    f"under 1. Give scale = {{ {name} = 0.01 }} for percentages, or 1 for "
                    f"fractions."
                )
        return np.where(signed & (name in _ERRORS or factor == 0.01), 1.0, factor)

    def _check_unsplit(self, column: str) -> None:
        """Unquoted, 1,350 is two cells. Before a column of notes, no count of cells shows it."""
        place = self._find(column)
        if self._delimiter != "," or self._source.decimal or place + 1 >= len(self._header):
            return
        pairs = [",".join(map(as_text, row[place : place + 2])) for row in self._cells]
        split = [i for i, pair in enumerate(pairs) if _THOUSANDS.fullmatch(pair)]
        rest = [
            row[place + 1]
            for i, row in enumerate(self._cells)
            if not _THOUSANDS.fullmatch(pairs[i])
        ]
        heading = self._header[place + 1]
        if not split or self.columns[place + 1] in self._measures or any(map(is_number, rest)):
            return
        doubt = (
            f"{pairs[split[0]]} may be one number that its comma has split between {column} and "
            f"{heading}"
        )
        if not all(map(is_missing, rest)) or _REMARKS.intersection(words(heading)):
            raise self.error(
                split[0],
                f'{doubt}. Write it without the comma; or if it is two, give decimal = "." for '
                f"this "
                "table in the fit's TOML.",
            )
        if rest:
            self.note(doubt, [self.rows[i] for i in split])

    def years(self, column: str = "year") -> list[int]:
        return [year for year in self._years(column, optional=False) if year is not None]

    def optional_years(self, column: str) -> list[int | None]:
        return self._years(column, optional=True)

    @property
    def is_dated(self) -> bool:
        """Whether a month or a date puts each row in its season."""
        return any(name in self._mapped or name in self._constants for name in ("month", "date"))

    def _years(self, column: str, *, optional: bool) -> list[int | None]:
        labels_start = self._source.year_label == "start"
        if column == "year" and self.is_dated:
            if labels_start:
                raise InputError(
                    f"{self.label}: a month or date gives the season, so drop year_label."
                )
            return self._seasons(optional=optional)
        parse = functools.partial(parse_year, labels_start=labels_start)
        return self._parse(column, parse, optional=optional)

    def _seasons(self, *, optional: bool) -> list[int | None]:
        season_of = functools.partial(dates.season_of, first_month=self._source.first_month)
        if "date" in self._mapped:
            order = self._source.date_order or dates.date_order(self._column("date"))

            def parse(cell: Cell) -> int:
                seasons = {season_of(*reading) for reading in dates.parse_date(cell, order)}
                if len(seasons) > 1:
                    raise ValueError('could be in two seasons. Give date_order = "dmy" or "mdy"')
                return min(seasons)

            return self._parse("date", parse, optional=optional)
        plain = functools.partial(parse_year, labels_start=False)
        years = self._parse("year", plain, optional=optional)
        doubtful: dict[str, list[int]] = {_NO_MONTH: [], _TWO_SEASONS: []}
        labels, months = (
            self._column("year"),
            self._parse("month", dates.parse_months, optional=True),
        )
        for i, (year, own) in enumerate(zip(years, months, strict=True)):
            if year is not None and not is_season(labels[i]):
                seasons = [season_of(year, month) for month in own or ()]
                if len(set(seasons)) != 1:
                    doubtful[_TWO_SEASONS if seasons else _NO_MONTH].append(self.rows[i])
                years[i] = seasons[0] if seasons else year
        for text, rows in doubtful.items():
            if rows:
                self.note(text, rows)
        return years

    def months(self) -> list[int | None]:
        """Each row's first month, in a table that `is_dated`."""
        if "date" not in self._mapped:
            listed = self._parse("month", dates.parse_months, optional=True)
            return [months[0] if months else None for months in listed]
        order = self._source.date_order or dates.date_order(self._column("date"))
        readings = self._parse("date", lambda cell: dates.parse_date(cell, order), optional=True)
        return [min(own)[1] if own and len(own) == 1 else None for own in readings]

    def require_unique(self, keys: Sequence[object], what: str, remedy: str = "") -> None:
        first: dict[object, int] = {}
        for i, key in enumerate(keys):
            if first.setdefault(key, i) != i:
                raise self.error(
                    i, f"the same {what} as row {self.rows[first[key]]}. {remedy}".strip()
                )
