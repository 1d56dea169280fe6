"""Numbers and lists as they appear in messages."""

import math
from collections.abc import Iterable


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
    """`value` to `digits` significant figures, or nothing where it is missing."""
    if value is None or math.isnan(value):
        return ""
    text = f"{value:.{digits}g}"
    if 1000 <= abs(float(text)) < 1e6:
        return f"{float(text):.0f}"
    return text.replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")
