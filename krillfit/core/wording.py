"""Numbers and lists as they appear in messages."""

import codecs
import math
import unicodedata
from collections.abc import Iterable

# The name of a handler for what an encoding lacks, as Windows' cp1252 lacks − and ν.
LEGIBLY = "krillfit.legibly"
_SPELLINGS = str.maketrans(
    dict.fromkeys("−–—", "-")
    | {"≥": ">=", "≤": "<=", "→": "->", "×": "x", "±": "+/-", "…": "...", "√": "sqrt", "’": "'"}
    | {"ν": "nu", "ρ": "rho", "γ": "gamma", "σ": "sigma", "α": "alpha", "λ": "lambda", "∞": "inf"}
)


def listing(names: Iterable[str], most: int = 8) -> str:
    """`a, b and c`, cut short after `most` names."""
    items = list(names)
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most} more"
    if len(items) < 2:
        return "".join(items)
    return f"{', '.join(items[:-1])} and {items[-1]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def year_spans(years: Iterable[int]) -> str:
    """`1970–1972, 1980`."""
    spans: list[list[int]] = []
    for year in sorted(set(years)):
        if spans and year == spans[-1][1] + 1:
            spans[-1][1] = year
        else:
            spans.append([year, year])
    return ", ".join(f"{first}" if first == last else f"{first}–{last}" for first, last in spans)


def number(value: float | None, digits: int = 4) -> str:
    """`value` to `digits` significant figures, as in 854,000; or nothing where it is missing."""
    if value is None or math.isnan(value):
        return ""
    text = f"{value:.{digits}g}"
    if min(1000, 10**digits) <= abs(float(text)) < 1e15:
        return f"{float(text):,.0f}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def printable(text: str) -> str:
    """Without control characters, which could command a terminal, and which XML and TeX refuse."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def spelt_out(text: str) -> str:
    """With krillfit's own symbols in ASCII."""
    return text.translate(_SPELLINGS)


def _stand_in(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    text = unicodedata.normalize("NFKD", spelt_out(error.object[error.start : error.end]))
    letters = "".join(letter for letter in text if not unicodedata.combining(letter))
    return letters.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(LEGIBLY, _stand_in)
