"""Name every column and every option of a table that had no effect."""

import difflib

from krillfit.core.errors import shorten
from krillfit.core.names import fold
from krillfit.core.wording import listing
from krillfit.inputs.tables import dates, periods
from krillfit.inputs.tables.cells import Cell, as_text, is_number, is_season, parse_year
from krillfit.inputs.tables.columns import Column
from krillfit.inputs.tables.headings import is_remark, suggests, toml_list, toml_table, words
from krillfit.inputs.tables.raw import RawTable

_SIMILARITY = 0.8  # of a heading to a column's name, for it to be a likely misspelling


def note_unused(table: RawTable) -> None:
    """To be called once all has been read. A column gets the most specific note that fits it."""
    _note_idle_options(table)
    has_years = any(column.name == "year" and column.is_read for column in table.all_columns)
    for column in _unexpected(table):
        if has_years:
            _note_other_timing(table, column)
        if not column.is_explained:
            _note_likely_meaning(table, column)

    others = _unexpected(table)
    headings = [column.heading for column in others if column.heading]
    if headings:
        quoted = listing((f"'{shorten(heading, 40)}'" for heading in headings), most=30)
        table.note(
            f"did not read {quoted}. If that is right, add {toml_list('ignore', headings[:30])} to "
            "this table's entry in the fit's TOML"
        )
    for column in others:
        if not column.heading:
            number = table.all_columns.index(column) + 1
            table.note(f"did not read its column number {number}, which has no heading")


def _unexpected(table: RawTable) -> list[Column]:
    """A declared column may be needed only with other settings, and remarks are for people."""
    row_names = table.all_columns[0] if not table.all_columns[0].heading else None
    return [
        column
        for column in table.unread()
        if column.name not in table.layout.declared
        and column is not row_names
        and not (is_remark(column.heading) and not all(map(is_number, column.filled)))
    ]


def _note_idle_options(table: RawTable) -> None:
    idle = [column for column in table.all_columns if not column.is_read]
    by_option = {
        "columns": [column for column in idle if column.option and not column.is_constant],
        "constants": [column for column in idle if column.is_constant],
        "scale": [column for column in idle if column.scale is not None],
    }
    for option, columns in by_option.items():
        if columns:
            names = listing(column.option or column.heading for column in columns)
            table.note(f"nothing reads {names}, which its option `{option}` names", about=columns)


def _note_other_timing(table: RawTable, column: Column) -> None:
    """A month, a date or a season beside the year may put rows in other seasons."""
    heading = column.heading
    timing = [name for name in ("month", "date") if suggests(heading, name)]
    if timing and not periods.is_dated(table):
        table.note(
            f"did not read '{heading}', so a row's year is taken as its season's. If those are "
            f"calendar years, give {toml_table('columns', {timing[0]: heading})}; if not, "
            f"{toml_list('ignore', [heading])}",
            about=[column],
        )
        return
    years = periods.read_years(table, "year", optional=True)
    seasons = [_season_ending(cell, heading) for cell in column.cells]
    rows = [
        row
        for row, year, season in zip(table.rows, years, seasons, strict=True)
        if season not in (None, year)
    ]
    if rows:
        options = toml_table("columns", {"year": heading})
        if dates.says_start(heading):
            options += ' and year_label = "start"'
        table.note(
            f"did not read '{heading}', whose seasons end in other years than those read. To use "
            f"it, give {options}",
            rows,
            about=[column],
        )


def _season_ending(cell: Cell, heading: str) -> int | None:
    if not (is_season(cell) or "season" in words(heading)):
        return None
    try:
        return parse_year(cell, labels_start=dates.says_start(heading))
    except ValueError:
        return None


def _note_likely_meaning(table: RawTable, column: Column) -> None:
    """It may give units, or be an optional column under another heading."""
    heading = column.heading
    texts = dict.fromkeys(shorten(as_text(cell), 20) for cell in column.filled)
    if words(heading) in (["unit"], ["units"]):
        table.note(
            f"did not read '{heading}' ({listing(texts)}): every value is taken as it stands",
            about=[column],
        )
        return
    absent = [name for name in table.layout.optional if name not in table]
    similar = difflib.get_close_matches(fold(heading), list(map(fold, absent)), 1, _SIMILARITY)
    for name in absent:
        labels = table.layout.labels.get(name)
        holds_labels = labels is not None and any(map(labels.find, texts))
        if fold(name) in similar or holds_labels:
            table.note(
                f"did not read '{heading}'. If it is the column {name}, give "
                f"{toml_table('columns', {name: heading})}",
                about=[column],
            )
            return
