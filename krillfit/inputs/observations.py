"""Read observation files into one checked table."""

import difflib
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError, unknown
from krillfit.core.labels import Trajectories
from krillfit.core.model import Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.core.wording import counted, listing
from krillfit.inputs import stated_errors
from krillfit.inputs.config import ObservationSource
from krillfit.inputs.files import Files
from krillfit.inputs.tables import Table
from krillfit.likelihood.families import FAMILIES, LOGNORMAL, NAMES, Family
from krillfit.likelihood.observations import KINDS

COLUMNS = {
    "group": str,
    "area": str,
    "year": int,
    "end_year": "Int64",
    "kind": str,
    "series": str,
    "statement": str,
    "value": float,
    "low": float,
    "high": float,
    "sigma": float,
    "extra_sigma": str,
    "file": str,
    "row": int,
    "family": str,
    "trials": float,
    "dispersion": float,  # as stated, in the family's own terms
}
_KEY = ["group", "area", "year", "end_year", "kind", "series", "statement", "family"]
_OPTIONAL = ("kind", "end_year", "series", "statement", "extra_sigma", "sigma", "family", "trials")


def open_table(source: ObservationSource, files: Files) -> Table:
    """A file of ranges alone needs no column of values."""
    has_ranges = NAMES.find(source.family or "") == "censored"
    return files.table(source, ["group", "area", "year", *([] if has_ranges else ["value"])])


def read_observations(
    sources: Sequence[ObservationSource],
    tables: Sequence[Table],
    labels: Trajectories,
    sigma: float,
) -> tuple[pd.DataFrame, list[str]]:
    """All rows, and notes on any that were skipped. Lognormal rows with no error get `sigma`."""
    rows: list[dict[str, Any]] = []
    notes: list[str] = []
    for position, (source, table) in enumerate(zip(sources, tables, strict=True)):
        # Later files get series of their own, so that an index never shares another's scale.
        stem = Path(source.file).stem
        earlier = sum(Path(other.file).stem == stem for other in sources[1:position])
        suffix = (f"_{stem}_{earlier + 1}" if earlier else f"_{stem}") if position else ""
        added = _merge_repeats(table, source, _read_rows(table, source, labels, sigma, suffix))
        added = _without_short_indices(table, source, added)
        _refuse_copies(rows, added)
        rows += added
        notes += table.final_notes()
    frame = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    for series, members in frame[frame.kind == "index"].groupby("series"):
        if len(members) == 1:
            notes.append(f"The index '{series}' has one value, which only sets its scale.")
    return frame, notes


def _read_rows(
    table: Table, source: ObservationSource, labels: Trajectories, sigma: float, suffix: str
) -> list[dict[str, Any]]:
    table.expect_numbers([*stated_errors.COLUMNS, "low", "high"])
    families = _families(table, source, labels)
    values, kept = _usable_values(table, source, families)
    if source.unmodelled == "skip":
        kept = kept[_drop_unmodelled(table, labels)]
    families = [families[i] for i in kept]
    has_trials = any("trials" in family.columns for family in families)
    if has_trials and "trials" not in table:
        raise table.lacking("trials")
    columns = {
        "group": table.texts("group"),
        "area": table.texts("area"),
        "year": table.years(),
        "end_year": table.optional_years("end_year"),
        "kind": _kinds(table),
        "series": _one_spelling(table.optional_texts("series")),
        "statement": _one_spelling(table.optional_texts("statement")),
        "value": values[kept],
        "low": table.numbers("low", optional=True),
        "high": table.numbers("high", optional=True, word="inf"),
        "extra_sigma": stated_errors.extra_sigmas(table, source),
        "file": [table.label] * len(table),
        "row": table.rows,
        "family": [family.name for family in families],
        "trials": table.numbers("trials", optional=True) if has_trials else [math.nan] * len(table),
    }
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    for i, row in enumerate(rows):
        try:
            _check_value(row)
            _locate(row, labels)
        except InputError as error:
            raise table.error(i, str(error)) from None
        own_scale = f"_{row['area']}_index" if row["kind"] == "index" else ""
        row["series"] = row["series"] or row["group"] + own_scale + suffix
    spreads = stated_errors.spreads(table, source, rows, labels, sigma)
    for row, spread in zip(rows, spreads, strict=True):
        row["dispersion"] = spread
        row["sigma"] = spread if FAMILIES[row["family"]].has_sigma else math.nan
    _note_near_misses(table)
    return rows


def _families(table: Table, source: ObservationSource, labels: Trajectories) -> list[Family]:
    """A row's own, or else its file's, or else that of what it observes."""
    texts = table.optional_texts("family")
    named = [text for text in dict.fromkeys(texts) if text]
    is_meant = table.is_mapped("family") or "family" in source.constants
    if not is_meant and not any(
        NAMES.find(text) or difflib.get_close_matches(fold(text), FAMILIES, 1, 0.8)
        for text in named
    ):
        texts = [""] * len(texts)  # the column is a note, such as the taxonomic family
        if others := [text for text in named if not text.casefold().endswith(("dae", "nae"))]:
            table.note(f"took its column family for a note, as '{others[0]}' is no error family")
    if source.family is not None and NAMES.find(source.family) is None:
        raise InputError(f"{table.label}: " + unknown("family", source.family, FAMILIES))
    groups, families = Vocabulary(labels.observables), []
    for i, (text, group) in enumerate(zip(texts, table.texts("group"), strict=True)):
        usual = (
            labels.observables[found].family if (found := groups.find(group)) else LOGNORMAL.name
        )
        if (name := NAMES.find(text or source.family or usual)) is None:
            raise table.error(i, unknown("family", text, FAMILIES))
        families.append(FAMILIES[name])
    return families


def _usable_values(
    table: Table, source: ObservationSource, families: Sequence[Family]
) -> tuple[Floats, Any]:
    """Drop the rows with no value, and deal with zeros. Returns all values, and the rows kept."""
    values = table.numbers("value", optional=True)
    is_trend = np.array([kind == "trend" for kind in _kinds(table)], bool)
    empty, zero = np.isnan(values), (values == 0) & ~is_trend
    if (is_range := np.array(["value" not in family.columns for family in families], bool)).any():
        ends = [table.numbers(end, optional=True, word="inf") for end in ("low", "high")]
        is_range &= ~np.isnan(ends).all(axis=0)
        empty, zero = empty & ~is_range, zero & ~is_range

    def tell(rows: Any, text: str) -> None:
        if rows.any():
            table.note(
                text.format(counted(int(rows.sum()), "row")), np.array(table.rows)[rows].tolist()
            )

    tell(empty, "skipped {} with no value")
    if source.zeros == "skip":
        tell(zero, "skipped {} with a value of zero")
        empty |= zero
    elif source.zeros != "refuse":
        tell(zero, f"read zero as {source.zeros:g} in {{}}")
        values[zero] = source.zeros
    table.select(list(~empty))
    if len(table) == 0:
        raise InputError(f"{table.label} holds no observations.")
    return values, np.flatnonzero(~empty)


def _check_value(row: dict[str, Any]) -> None:
    """Refuse what the row's family cannot give. A range that is one value becomes that value."""
    family, value = FAMILIES[row["family"]], row["value"]
    if "value" not in family.columns and (
        row["low"] == row["high"] or np.isnan([row["low"], row["high"]]).all()
    ):
        family, value = LOGNORMAL, value if math.isnan(row["low"]) else row["low"]
        row |= {"family": family.name, "value": value}
    if row["kind"] not in family.kinds:
        raise InputError(f"the family {family.name} cannot be of the kind {row['kind']}.")
    if row["kind"] == "trend":
        if abs(value) >= 1:
            raise InputError(f"the trend is {value:g}; give a yearly rate, such as 0.05 for 5%.")
        return
    low, high = np.nan_to_num(row["low"]), np.nan_to_num(row["high"], nan=math.inf)
    if problem := family.check(value, low, high, row["trials"]):
        remedy = (
            ' For counts, give family = "negbin" for this file in the fit\'s TOML; or give zeros = '
            '"skip", or a small number.'
        )
        raise InputError(
            f"{problem} for {family.name} "
            f"errors.{remedy if value == 0 and not family.is_share else ''}"
        )


def _locate(row: dict[str, Any], labels: Trajectories) -> None:
    """Give the row the model's own names, and check that the model has what it observes."""
    row["group"], row["area"] = labels.group(row["group"]), labels.place(row["area"])
    if FAMILIES[row["family"]].is_share:
        shares = (
            name for name, each in labels.observables.items() if each.share_of == row["group"]
        )
        row["group"] = next(shares, row["group"])
    labels.cells(row["group"], row["area"], row["year"])
    if row["kind"] == "trend":
        if row["end_year"] is None or row["end_year"] <= row["year"]:
            raise InputError("a trend needs an end_year that is later than its year.")
        labels.cells(row["group"], row["area"], row["end_year"])
    elif row["end_year"] not in (None, row["year"]):
        raise InputError(f"only a trend has an end_year, and this row's kind is {row['kind']}.")
    else:
        row["end_year"] = None
    if row["low"] > row["high"]:
        raise InputError(f"low ({row['low']:g}) is above high ({row['high']:g}).")


def _note_near_misses(table: Table) -> None:
    """A misspelt heading would otherwise make its column a note."""
    absent = [name for name in _OPTIONAL if name not in table]
    for heading, cells in table.unread().items():
        near = difflib.get_close_matches(fold(heading), absent, 1, 0.8)
        if not near and "kind" in absent and {fold(str(cell)) for cell in cells} & {*KINDS[1:]}:
            near = ["kind"]
        if near and cells:
            table.note(
                f"did not read '{heading}'. For it to count, give columns = "
                f'{{ {near[0]} = "{heading}" }}'
            )


def _drop_unmodelled(table: Table, labels: Trajectories) -> list[bool]:
    """Keep the rows whose group, area and years the model has, and return which those are."""
    kept = []
    for group, area, year, end_year in zip(
        table.texts("group"),
        table.texts("area"),
        table.years(),
        table.optional_years("end_year"),
        strict=True,
    ):
        try:
            for each in (year, end_year or year):
                labels.cells(labels.group(group), labels.place(area), each)
        except InputError:
            kept.append(False)
        else:
            kept.append(True)
    if skipped := [row for row, keep in zip(table.rows, kept, strict=True) if not keep]:
        what = "of a group, area or year that the model does not have"
        table.note(f"skipped {counted(len(skipped), 'row')} {what}", skipped)
    table.select(kept)
    return kept


def _one_spelling(texts: list[str]) -> list[str]:
    first: dict[str, str] = {}
    return [first.setdefault(fold(text), text) for text in texts]


def _kinds(table: Table) -> list[str]:
    vocabulary = Vocabulary(KINDS, {"indices": "index"})
    kinds = []
    for i, text in enumerate(table.optional_texts("kind")):
        if (kind := vocabulary.find(text or KINDS[0])) is None:
            raise table.error(i, unknown("kind", text, KINDS))
        kinds.append(kind)
    return kinds


def _merge_repeats(
    table: Table, source: ObservationSource, rows: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    keys = [tuple(row[column] for column in _KEY) for row in rows]
    if source.repeats == "refuse":
        table.require_unique(
            keys,
            "group, area, year and series",
            'Remove one, or give this file repeats = "keep", "mean" or "sum" in the TOML.',
        )
    if source.repeats in ("refuse", "keep"):
        return rows
    sets: dict[tuple[Any, ...], list[dict[str, Any]]] = {}
    for key, row in zip(keys, rows, strict=True):
        sets.setdefault(key, []).append(row)
    combine = np.sum if source.repeats == "sum" else np.mean
    merged = []
    for members in sets.values():
        if source.repeats == "sum" and len(members) > 1 and members[0]["kind"] == "trend":
            raise InputError(f"{table.label}, row {members[1]['row']}: trends cannot be summed.")
        totals = {
            c: combine([row[c] for row in members]) for c in ("value", "low", "high", "trials")
        }
        # Repeats are seldom independent, so merging them does not shrink their error.
        totals |= {c: np.mean([row[c] for row in members]) for c in ("sigma", "dispersion")}
        merged.append(members[0] | totals)
        try:
            _check_value(merged[-1])
        except InputError as error:
            where = f"{table.label}, row {members[0]['row']}, with its repeats"
            raise InputError(f'{where}: {error} Give repeats = "keep".') from None
    if len(merged) < len(rows):
        table.note(
            f"took the {source.repeats} of repeats, so {len(rows)} rows became {len(merged)}"
        )
    return merged


def _without_short_indices(
    table: Table, source: ObservationSource, rows: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    counts = Counter(row["series"] for row in rows if row["kind"] == "index")
    short = [series for series, count in counts.items() if count < source.least_rows]
    if short:
        table.note(f"left out {listing(short, most=4)}, with under {source.least_rows} rows each")
    return [row for row in rows if row["series"] not in short]


def _refuse_copies(earlier: list[dict[str, Any]], added: list[dict[str, Any]]) -> None:
    columns = ["group", "area", "year", "end_year", "kind", "value"]
    seen = {tuple(row[column] for column in columns): row for row in earlier}
    for row in added:
        if twin := seen.get(tuple(row[column] for column in columns)):
            raise InputError(
                f"{row['file']}, row {row['row']}: the same observation as {twin['file']}, "
                f"row {twin['row']}, so it would count twice."
            )
