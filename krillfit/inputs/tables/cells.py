"""Numbers and years as people write them. A parser raises ValueError with the reason."""

import math
import re
from collections.abc import Iterable

# Text from a file, or a number that a spreadsheet has already parsed.
Cell = str | float


class Percentage(float):
    """A fraction that a spreadsheet shows as a percentage."""


class Merged:
    """The mark of a value that a spreadsheet's merged cells repeat."""


class MergedNumber(float, Merged):
    pass


class MergedText(str, Merged):
    pass


class Unreadable(str):
    """A cell whose value the file does not hold. It is an error only in a column that is read."""

    reason: str  # completes a sentence that starts with the column's name

    @classmethod
    def because(cls, reason: str) -> "Unreadable":
        cell = cls("?")
        cell.reason = reason
        return cell


_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "-", "–", "—", ".", "*"}
_SEASON = re.compile(r"(\d{4})\s*[/\-–_]\s*(\d{4}|\d{2})")
_YEAR = re.compile(r"(\d{1,4})(?:[.,]0+)?|(\d)[,. \u00a0\u202f'’](\d{3})(?:[.,]0+)?")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), f"[{grouping} \u00a0\u202f\u2009'’]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
    return re.compile(rf"[+\-−]?(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:[eE][+\-−]?\d+)?")


_NUMBER = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.casefold() in _MISSING


def as_text(cell: Cell) -> str:
    if isinstance(cell, str):
        return cell
    return str(int(cell)) if cell.is_integer() else repr(cell)


def _readings(text: str) -> dict[str, float]:
    """The value of `text` under each decimal mark that can read it."""
    digits = text.removesuffix("%").rstrip()
    readings = {}
    for mark, pattern in _NUMBER.items():
        if len(digits) < 100 and pattern.fullmatch(digits):
            plain = re.sub(rf"[^\deE+\-{mark}]", "", digits.replace("−", "-"))
            readings[mark] = float(plain.replace(mark, ".")) / (100 if digits != text else 1)
    return readings


def is_percentage(cell: Cell) -> bool:
    return isinstance(cell, Percentage) or (isinstance(cell, str) and cell.endswith("%"))


def is_season(cell: Cell) -> bool:
    return isinstance(cell, str) and _SEASON.fullmatch(cell) is not None


def is_number(cell: Cell) -> bool:
    return not isinstance(cell, str) or bool(_readings(cell))


def is_ambiguous(cell: Cell) -> bool:
    return isinstance(cell, str) and len(set(_readings(cell).values())) > 1


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that these cells prove to be in use: `1,5` proves one, `1,234` none."""
    marks: set[str] = set()
    for cell in set(cells):
        readings = _readings(cell) if isinstance(cell, str) else {}
        if len(readings) == 1:
            marks |= readings.keys()
    return marks


def parse_number(cell: Cell, decimal: str | None) -> float:
    """`decimal` is the decimal mark, or None where nothing tells which it is."""
    if isinstance(cell, str):
        readings = _readings(cell)
        if not readings:
            raise ValueError("is not a number. For a missing value, write NA or leave it empty")
        if decimal is not None and decimal not in readings:
            raise ValueError(f"is not a number with '{decimal}' as the decimal mark")
        values = {readings[decimal]} if decimal else set(readings.values())
        if len(values) > 1:
            raise ValueError(
                f"could mean {min(values):g} or {max(values):g}. Write it without a thousands "
                'separator, or give decimal = "." or "," for this table in the fit\'s TOML'
            )
        (cell,) = values
    if not math.isfinite(cell):
        raise ValueError("is too large")
    return cell


def parse_year(cell: Cell, *, labels_start: bool) -> int:
    """The year in which a season ends: 2005/06 is 2006."""
    text = as_text(cell)
    season = _SEASON.fullmatch(text)
    if season:
        year = int(season[1]) + 1
        if season[2] not in (str(year), f"{year % 100:02}"):
            raise ValueError("is not a season, which spans two consecutive years")
        return year
    plain = _YEAR.fullmatch(text)
    if plain:
        return int(plain[1] or plain[2] + plain[3]) + labels_start
    advice = ""
    if re.search(r"\d+[-/. ]\w+[-/. ]\d+", text):
        advice = '. If this column holds dates, give columns = { date = "ITS HEADING" }'
    raise ValueError(f"is not a year such as 2006, or a season such as 2005/06{advice}")
