"""Months and dates as people write them. A parser raises ValueError with the reason."""

import datetime
import re
from collections.abc import Iterable

from krillfit.inputs.tables.cells import Cell, as_text

HALVES = ("summer", "winter")
# R keeps a time that has no zone in UTC, so its date is known only to within a day.
NO_ZONE = " UTC, in an unknown time zone"

_WINTER_MONTHS = range(4, 10)
_HOURS_FROM_UTC = (-12, 14)  # of the first and the last time zone
_MONTHS = "january february march april may june july august september october november december"
_TIME = re.compile(r"[T ]+\d{1,2}:\d\d.*$")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})[-/. ]+(\d{1,2})[-/. ]+(\d{4})")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d{1,2})(?:[-/.](\d{1,2}))?|(\d{4})(\d\d)(\d\d)")


def _month(word: str) -> int | None:
    if word.isdecimal():
        return int(word) if 1 <= int(word) <= 12 else None
    names = enumerate(_MONTHS.split(), start=1)
    return next(
        (i for i, name in names if len(word) > 2 and name.startswith(word.casefold())), None
    )


def parse_months(cell: Cell) -> list[int]:
    """One month, or several, as in `Dec,Jan`."""
    text = re.sub(r"^(\d+)\.0$", r"\1", as_text(cell))
    months = [_month(word) for word in re.findall(r"\w+", text) if word not in ("and", "to")]
    if not months or None in months:
        raise ValueError("is not a month such as 12 or Dec")
    return [month for month in months if month]


def date_order(cells: Iterable[Cell]) -> str | None:
    """`dmy` or `mdy`, if a day after the 12th shows which."""
    matches = [_DAY_AND_MONTH.fullmatch(_TIME.sub("", as_text(cell))) for cell in cells]
    proofs = (("dmy", 1), ("mdy", 2))
    orders = {order for m in matches if m for order, place in proofs if int(m[place]) > 12}
    return min(orders) if len(orders) == 1 else None


def parse_date(cell: Cell, order: str | None) -> set[tuple[int, int]]:
    """Each year and month that it could mean."""
    if as_text(cell).endswith(NO_ZONE):
        utc = datetime.datetime.fromisoformat(as_text(cell).removesuffix(NO_ZONE))
        local_times = [utc + datetime.timedelta(hours=hours) for hours in _HOURS_FROM_UTC]
        return {(time.year, time.month) for time in local_times}
    text, readings = _TIME.sub("", as_text(cell)), []
    found = _YEAR_FIRST.fullmatch(text)
    year_last = _DAY_AND_MONTH.fullmatch(text)
    month_and_year = re.fullmatch(r"(\d{1,2})[-/](\d{4})", text)
    if found:
        year, month, day = [*(int(part) for part in found.groups() if part), 1][:3]
        readings = [(year, month, day)]
    elif year_last:
        first, second, year = map(int, year_last.groups())
        both = {"dmy": (year, second, first), "mdy": (year, first, second)}
        readings = [both[order]] if order else list(both.values())
    elif month_and_year:
        readings = [(int(month_and_year[2]), int(month_and_year[1]), 1)]
    else:
        months = list(filter(None, map(_month, re.findall(r"[^\W\d]+", text))))
        years = re.findall(r"(?<!\d)\d{4}(?!\d)", text)
        if len(months) == len(years) == 1:
            readings = [(int(years[0]), months[0], 1)]
    dates = {reading[:2] for reading in readings if _exists(*reading)}
    if dates:
        return dates
    raise ValueError("is not a date with a four-digit year, such as 2005-12-31")


def remedy_for(ambiguous: Cell) -> str:
    if as_text(ambiguous).endswith(NO_ZONE):
        return "In R, turn the column into dates with as.Date(format(x)), and save it again"
    return 'Give date_order = "dmy" or "mdy"'


def _exists(year: int, month: int, day: int) -> bool:
    try:
        datetime.date(year, month, day)
    except ValueError:
        return False
    return True


def season_of(year: int, month: int, first_month: int) -> int:
    """The year in which the season ends."""
    return year + (1 < first_month <= month)


def half_of(month: int) -> str:
    return "winter" if month in _WINTER_MONTHS else "summer"


def says_start(heading: str) -> bool:
    """Whether a heading such as `season_starting` names the year in which a season starts."""
    return re.search(r"(?i)season.*(start|begin)|(start|begin).*season", heading) is not None
