"""The time of each row: the year in which its season ends, and its part of that year."""

import functools
from collections.abc import Callable
from typing import TypeVar

from krillfit.core.errors import InputError
from krillfit.inputs.tables import dates
from krillfit.inputs.tables.cells import Cell, as_text, is_season, parse_year
from krillfit.inputs.tables.headings import words
from krillfit.inputs.tables.raw import RawTable

Period = TypeVar("Period")


def is_dated(table: RawTable) -> bool:
    """Whether a month or a date puts each row in its season."""
    return table.is_mapped("month") or table.is_mapped("date")


def read_years(table: RawTable, name: str, *, optional: bool) -> list[int | None]:
    labels_start = table.source.year_label == "start"
    if name == "year" and is_dated(table) and not _names_seasons(table):
        if labels_start:
            raise InputError(
                f"{table.label}: a month or date gives the season, so drop year_label."
            )
        if table.is_mapped("date"):
            return _seasons_of_dates(table, optional=optional)
        return _seasons_of_months(table, optional=optional)
    if name == "year" and name in table and not labels_start:
        _note_starting_years(table)
    parse = functools.partial(parse_year, labels_start=labels_start)
    return table.parsed(name, parse, optional=optional)


def month_lists(table: RawTable) -> list[list[int]]:
    """What each row lists in the column `month`, which may be nothing."""
    return [own or [] for own in table.parsed("month", dates.parse_months, optional=True)]


def read_halves(table: RawTable) -> list[str | None]:
    """The half-year of each row, from its `half`, date or month. None is the whole year."""
    if "half" in table:
        halves = table.parsed("half", as_text, optional=True)
        return [half if half in dates.HALVES else None for half in halves]
    if table.is_mapped("date"):
        return _unambiguous(
            table, lambda _, month: dates.half_of(month), "half-years", optional=True
        )
    if table.is_mapped("month"):
        return table.parsed("month", _half_of_months, optional=True)
    return [None] * len(table)


def _half_of_months(cell: Cell) -> str:
    halves = set(map(dates.half_of, dates.parse_months(cell)))
    if len(halves) > 1:
        raise ValueError("is in both half-years. Give each its own row, or add a column `half`")
    return halves.pop()


def _names_seasons(table: RawTable) -> bool:
    """A column such as `season_ccamlr` has the season already, which its month must not move."""
    if table.is_mapped("date") or "year" not in table:
        return False
    names_seasons = "season" in words(table.column("year").heading)
    if names_seasons:
        table.read("month")
    return names_seasons


def _note_starting_years(table: RawTable) -> None:
    column = table.column("year")
    if dates.says_start(column.heading) and not all(map(is_season, column.cells)):
        table.note(
            f"took '{column.heading}' as the year in which each season ends. If it is the year in "
            'which the season starts, give year_label = "start"'
        )


def _unambiguous(
    table: RawTable, period_of: Callable[[int, int], Period], plural: str, *, optional: bool
) -> list[Period | None]:
    """The period of each date, which must be the same however the date is read."""
    order = table.source.date_order or dates.date_order(table.read("date"))

    def parse(cell: Cell) -> Period:
        periods = {period_of(year, month) for year, month in dates.parse_date(cell, order)}
        if len(periods) > 1:
            raise ValueError(f"could be in two {plural}. {dates.remedy_for(cell)}")
        return periods.pop()

    return table.parsed("date", parse, optional=optional)


def _seasons_of_dates(table: RawTable, *, optional: bool) -> list[int | None]:
    season_of = functools.partial(dates.season_of, first_month=table.source.first_month)
    return _unambiguous(table, season_of, "seasons", optional=optional)


def _seasons_of_months(table: RawTable, *, optional: bool) -> list[int | None]:
    """From a calendar year and one or more months."""
    years = table.parsed(
        "year", functools.partial(parse_year, labels_start=False), optional=optional
    )
    labels, without_month = table.read("year"), []
    for i, (year, months) in enumerate(zip(years, month_lists(table), strict=True)):
        if year is None or is_season(labels[i]):
            continue
        if months:
            years[i] = _season_of_months(table, i, year, months)
        else:
            without_month.append(table.rows[i])
    if without_month:
        table.note("took the year as the season's where there is no month", without_month)
    return years


def _season_of_months(table: RawTable, index: int, year: int, months: list[int]) -> int:
    seasons = [dates.season_of(year, month, table.source.first_month) for month in months]
    if table.source.year_of is None and len(set(seasons)) > 1:
        raise table.error(
            index,
            f"{year} with the months '{as_text(table.read('month')[index])}' could be the season "
            f"that ends in {min(seasons)} or in {max(seasons)}. Say which month the year belongs "
            'to: give year_of = "first month" or "last month" for this table in the fit\'s TOML.',
        )
    return seasons[-1] if table.source.year_of == "last month" else seasons[0]
