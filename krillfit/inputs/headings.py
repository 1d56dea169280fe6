"""What a file's own headings may mean, for messages. Nothing here decides what is read."""

import json
import re
from collections.abc import Mapping, Sequence

from krillfit.core.errors import shorten
from krillfit.core.names import fold

# For each of krillfit's columns, the words that suggest it, the surest first.
_CLUES = {
    "year": ("year", "yr", "season"),
    "date": ("date", "datetime"),
    "month": ("month", "mon"),
    "cv": ("cv",),
    "sd": ("sd", "se", "stderr", "std", "stdev"),
    "group": ("group", "species", "spp", "taxon", "predator"),
    "area": (
        *("area", "ssmu", "location", "subarea", "site", "colony", "stratum", "strata"),
        *("region", "island"),
    ),
    "value": (
        *("value", "estimate", "count", "abundance", "density", "biomass", "catch", "tonnes"),
        *("pups", "nests", "number", "index", "total", "n"),
    ),
}
_UNITS = re.compile(
    r"[(\[].*[)\]]|.*(%|/|\^|²|-[123]$|\b1[, ]?000|thousand|million|\bper\b).*|y{2,4}|m{2,3}|mon"
    r"|[kKM]?[tg]|tonnes?|tons?|km2?|m2?|ha|no\.?|n|#|°?c|deg.*|units?|percent|fraction|proportion"
    r"|(year|month|day|count|number|animal|individual|pair|nest|pup)s?",
    re.IGNORECASE,
)


def words(heading: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def is_unit(text: str) -> bool:
    return _UNITS.fullmatch(text) is not None


def suggests(heading: str, column: str) -> bool:
    return any(clue in words(heading) for clue in _CLUES[column])


def guess_columns(wanted: Sequence[str], header: Sequence[str]) -> dict[str, str]:
    """The likeliest heading for each wanted column that has one. No heading serves twice."""
    guesses: dict[str, str] = {}
    for column in sorted(wanted, key=lambda name: name == "value"):
        clues = _CLUES.get("area" if column == "ssmu" else column, words(column))
        free = [heading for heading in header if heading not in guesses.values()]
        if column == "value":
            free = [h for h in free if not (suggests(h, "cv") or suggests(h, "sd"))]
        if found := [heading for clue in clues for heading in free if clue in words(heading)]:
            guesses[column] = found[0]
    return guesses


def missing_columns(
    label: str, missing: Sequence[str], header: Sequence[str], mapped: Mapping[str, str]
) -> str:
    """Name what a table lacks, with the TOML that would map its own headings."""
    shown = ", ".join(shorten(heading, 40) for heading in header[:30] if heading)
    text = f"{label} has no column '{missing[0]}'. Its columns are: {shown}."
    if missing[0] in mapped.values():
        return text
    taken = {*map(fold, mapped.values()), *_CLUES} - {"date", "month"}
    own = [heading for heading in header if fold(heading) not in taken]
    timing = ["date", "month"] if "year" in missing else []
    errors = ["cv", "sd"] if "value" in missing else []
    guesses = guess_columns([*missing, *timing, *errors], own)
    if "year" in guesses:
        guesses.pop("date", None)
    unmatched = [n for n in missing if n not in guesses and not (n == "year" and "date" in guesses)]
    constants = dict.fromkeys((n for n in unmatched if n in ("group", "area")), "NAME")
    columns = {**mapped, **guesses} | {n: "HEADING" for n in unmatched if n not in constants}
    lines = [
        _toml(key, entries)
        for key, entries in (("columns", columns), ("constants", constants))
        if entries
    ]
    return (
        f"{text} Check this guess, and add it beside the file in the fit's TOML: "
        + " and ".join(lines)
    )


def _toml(key: str, entries: Mapping[str, str]) -> str:
    pairs = (f"{name} = {json.dumps(text, ensure_ascii=False)}" for name, text in entries.items())
    return f"{key} = {{ {', '.join(pairs)} }}"
