"""What a file's own headings may mean, for messages. Nothing here decides what is read."""

import json
import re
from collections.abc import Mapping, Sequence

from krillfit.core.errors import shorten
from krillfit.core.names import fold
from krillfit.core.wording import listing
from krillfit.inputs.tables.cells import Cell, is_missing, is_number, parse_year

Cells = Mapping[str, Sequence[Cell]]  # by heading

# For each of krillfit's columns, the words that suggest it.
_CLUES = {
    "year": ("year", "yr", "season"),
    "date": ("date", "datetime"),
    "month": ("month", "mon"),
    "cv": ("cv",),
    "sd": ("sd", "se", "stderr", "std", "stdev"),
    "group": ("group", "species", "spp", "taxon", "predator"),
    "area": (
        *("area", "ssmu", "location", "subarea", "site", "colony", "stratum", "strata"),
        *("region", "island", "asd"),
    ),
}
_NEVER_THE_VALUE = ("year", "date", "month", "cv", "sd", "area")
_REMARKS = {
    *("note", "notes", "comment", "comments", "remark", "remarks"),
    *("source", "sources", "reference", "references", "citation", "description"),
}
_UNITS = re.compile(
    r"[(\[].*[)\]]|.*(%|/|\^|²|-[123]$|\b1[, ]?000|thousand|million|\bper\b).*|y{2,4}|m{2,3}|mon"
    r"|[kKM]?[tg]|tonnes?|tons?|km2?|m2?|ha|no\.?|n|#|°?c|deg.*|units?|percent|fraction|proportion"
    r"|(year|month|day|count|number|animal|individual|pair|nest|pup)s?",
    re.IGNORECASE,
)
_UNITS_OF_SIZE = {"km", "m", "ha", "nmi", "size"}


def words(heading: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).casefold())


def is_unit(text: str) -> bool:
    return _UNITS.fullmatch(text) is not None


def is_remark(heading: str) -> bool:
    return not _REMARKS.isdisjoint(words(heading))


def suggests(heading: str, column: str) -> bool:
    """Whether a heading has a word that is usual for this column."""
    column = "area" if column == "ssmu" else column
    if column == "area" and not _UNITS_OF_SIZE.isdisjoint(words(heading)):
        return False  # as in "Survey area (km2)"
    return any(clue in words(heading) for clue in _CLUES.get(column, words(column)))


def missing_columns(
    label: str, missing: Sequence[str], cells: Cells, mapped: Mapping[str, str]
) -> str:
    """Name what a table lacks, with the TOML that would map its own headings.

    A heading is filled in only where it is the one candidate. Otherwise all are listed.
    """
    shown = ", ".join(shorten(heading, 40) for heading in list(cells)[:30] if heading)
    text = f"{label} has no column '{missing[0]}'. Its columns are: {shown}."
    if missing[0] in mapped.values():
        return text

    taken = {"", "value", *map(fold, mapped.values()), *_CLUES} - {"date", "month"}
    free = {heading: own for heading, own in cells.items() if fold(heading) not in taken}
    columns, constants = dict(mapped), {}
    for name, headings in _candidates(missing, free).items():
        if len(headings) == 1:
            columns[name] = headings[0]
        elif not headings and name in ("group", "area"):
            constants[name] = "NAME"
        elif name in missing:
            columns[name] = "HEADING"
        if len(headings) > 1:
            quoted = listing((f"'{shorten(heading, 40)}'" for heading in headings), most=12)
            text += f" The candidates for {name} are {quoted}."
    options = {"columns": columns, "constants": constants}
    lines = [toml_table(key, entries) for key, entries in options.items() if entries]
    return (
        f"{text} Rename the columns; or describe them in the fit's TOML, which `krillfit init` "
        "writes for a shipped fit. Check and complete these lines, and add them under this file's "
        "entry there: " + " and ".join(lines)
    )


def _candidates(missing: Sequence[str], cells: Cells) -> dict[str, list[str]]:
    """The headings that could be each missing column, and the columns that go with those."""

    def suggesting(name: str) -> list[str]:
        return [heading for heading in cells if suggests(heading, name)]

    found = {name: suggesting(name) for name in missing}
    if "year" in missing:
        found["year"] = _distinct_years(found["year"], cells)
        if not found["year"] and suggesting("date"):
            del found["year"]
            found["date"] = suggesting("date")
        else:
            found["month"] = suggesting("month")
    if "value" in missing:
        # No word is a safe sign of the value: N, count and catch often mean something else.
        found["value"] = [
            heading
            for heading, own in cells.items()
            if _mostly_numbers(own) and not any(suggests(heading, n) for n in _NEVER_THE_VALUE)
        ]
        found |= {name: suggesting(name) for name in ("cv", "sd")}
    return found


def _mostly_numbers(cells: Sequence[Cell]) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) > len(filled)


def _distinct_years(headings: Sequence[str], cells: Cells) -> list[str]:
    """Columns that give the same seasons, such as 2005/06 and 2006, are one candidate."""
    first_with: dict[object, str] = {}
    for heading in headings:
        try:
            years: object = tuple(parse_year(cell, labels_start=False) for cell in cells[heading])
        except ValueError:
            years = heading
        first_with.setdefault(years, heading)
    return list(first_with.values())


def toml_table(key: str, entries: Mapping[str, str]) -> str:
    pairs = (f"{name} = {json.dumps(text, ensure_ascii=False)}" for name, text in entries.items())
    return f"{key} = {{ {', '.join(pairs)} }}"


def toml_list(key: str, texts: Sequence[str]) -> str:
    return f"{key} = {json.dumps(list(texts), ensure_ascii=False)}"
