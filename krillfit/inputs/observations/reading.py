"""Read observation files into one checked table."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError, unknown
from krillfit.core.labels import Trajectories
from krillfit.core.model import Flags, Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.core.wording import counted, listing
from krillfit.inputs.config import ObservationSource
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import areas_in
from krillfit.inputs.observations import compositions, repeats, stated_errors
from krillfit.inputs.observations.family_choice import families_of
from krillfit.inputs.observations.rows import Observation, check_value, locate
from krillfit.inputs.tables import Layout, Table, totals
from krillfit.likelihood.families import FAMILIES, NAMES, ErrorFamily
from krillfit.likelihood.observations import KINDS

LAYOUT = Layout(
    required=["group", "area", "year", "value"],
    optional=[
        *("kind", "end_year", "series", "statement", "family", "low", "high"),
        *("sigma", "cv", "sd", "extra_sigma", "offset"),
    ],
    labels={"kind": Vocabulary(KINDS, {"indices": "index"})},
    amounts=["value", "trials", "effort"],
    repeats=("refuse", "keep", "mean", "sum"),
)
# The columns of the table that is returned, with their types.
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
    "dispersion": float,
    "effort": float,
    "bin": str,
    "n": float,
    "sample": int,
}
_INTERNAL = ["extra_sigma", "errors", "sample"]
_LARGEST_OFFSET = 50  # beyond this, it is an effort that was not logged

ScaleRanges = dict[str, tuple[float, float]]  # by series


def open_table(source: ObservationSource, files: Files) -> Table:
    """A file of ranges alone needs no column of values, and a model with one area no areas."""
    family = FAMILIES.get(NAMES.find(source.family or "") or "")
    layout = LAYOUT if family is None or "value" in family.columns else _without(LAYOUT, "value")
    try:
        return files.table(source, layout)
    except InputError as error:
        try:
            return files.table(source, _without(layout, "area"))
        except InputError as other:
            # Of a file that lacks several columns, the first message names them all.
            raise (error if "has no column" in str(other) else other) from None


def _without(layout: Layout, column: str) -> Layout:
    required = [name for name in layout.required if name != column]
    return dataclasses.replace(layout, required=required, optional=[*layout.optional, column])


def as_stored(frame: pd.DataFrame) -> pd.DataFrame:
    """Without the columns that only the engine reads, or that only a model with bins needs."""
    unused = [] if frame.bin.any() else ["bin", "n"]
    return frame.drop(columns=[*_INTERNAL, *unused])


def read_observations(
    sources: Sequence[ObservationSource],
    tables: Sequence[Table],
    labels: Trajectories,
    sigma: float,
) -> tuple[pd.DataFrame, ScaleRanges, list[str]]:
    """All rows, the stated ranges of their scales, and notes on any rows that were skipped.

    `sigma` is the setting of that name.
    """
    ranges: ScaleRanges = {}
    rows: list[Observation] = []
    notes: list[str] = []
    for position, (source, table) in enumerate(zip(sources, tables, strict=True)):
        added = _read_rows(table, source, labels, sigma)
        _name_series(added, _suffix(sources, position))
        added = repeats.merge_repeats(table, added)
        added = compositions.completed(table, added, labels)
        added = _without_short_indices(table, source, added)
        repeats.note_totals(table, added, labels)
        repeats.refuse_copies(rows, added)
        rows += added
        ranges |= _scale_ranges(table, source, added)
        notes += table.final_notes()
    columns = {name: [getattr(row, name) for row in rows] for name in COLUMNS}
    errors = pd.Series(columns["family"], dtype=object)
    columns["family"] = [family.name for family in errors]
    frame = pd.DataFrame(columns).astype(COLUMNS).assign(errors=errors)
    for series, members in frame[frame.kind == "index"].groupby("series"):
        if len(members) == 1:
            notes.append(f"The index '{series}' has one value, which only sets its scale.")
    return frame, ranges, notes


def _scale_ranges(
    table: Table, source: ObservationSource, rows: Sequence[Observation]
) -> ScaleRanges:
    indices = Vocabulary(dict.fromkeys(row.series for row in rows if row.kind == "index"))
    if source.scale_range and not indices.labels:
        raise InputError(f"{table.label} has a scale_range, but no rows of the kind index.")
    if not isinstance(source.scale_range, dict):
        return dict.fromkeys(indices.labels, source.scale_range)
    ranges = {}
    for text, ends in source.scale_range.items():
        series = indices.find(text)
        if series is None:
            raise InputError(
                f"{table.label}, scale_range: {unknown('index', text, indices.labels)}"
            )
        ranges[series] = ends
    return ranges


def _suffix(sources: Sequence[ObservationSource], position: int) -> str:
    """Later files get series of their own, so that an index never shares another's scale."""
    if position == 0:
        return ""
    stem = Path(sources[position].file).stem
    namesakes = sum(Path(other.file).stem == stem for other in sources[1:position])
    return f"_{stem}_{namesakes + 1}" if namesakes else f"_{stem}"


def _name_series(rows: Sequence[Observation], suffix: str) -> None:
    """By default each group is a series, and so is each area's index."""
    for row in rows:
        own_scale = f"_{row.area}_index" if row.kind == "index" else ""
        row.series = row.series or row.group + own_scale + suffix


def _read_rows(
    table: Table, source: ObservationSource, labels: Trajectories, sigma: float
) -> list[Observation]:
    table.expect_numbers([*stated_errors.COLUMNS, "low", "high", "offset"])
    totals.drop_totals(table, "group", Vocabulary(labels.observables).find)
    if "area" in table:
        totals.drop_totals(table, "area", labels.find_place)
    elif len(labels.all_areas) > 1:
        raise table.lacking("area")
    for heading in _bin_headings(table, labels):
        totals.drop_totals(
            table, heading, lambda text: any(text in own for own in labels.bins.values())
        )
    _drop_empty(table, source, families_of(table, source, labels))
    if source.unmodelled == "skip":
        _drop_unmodelled(table, labels)

    families = families_of(table, source, labels)
    columns = {
        "group": table.texts("group"),
        "area": areas_in(table, labels.all_areas[0]),
        "year": table.years(),
        "end_year": table.optional_years("end_year"),
        "kind": [kind or KINDS[0] for kind in table.optional_texts("kind")],
        "series": _one_spelling(table.optional_texts("series")),
        "statement": _one_spelling(table.optional_texts("statement")),
        "value": table.numbers("value", optional=True).tolist(),
        "low": table.numbers("low", optional=True).tolist(),
        "high": table.numbers("high", optional=True, word="inf").tolist(),
        "extra_sigma": stated_errors.extra_sigmas(table, source),
        "file": [table.label] * len(table),
        "row": table.rows,
        "family": families,
        "bin": _bins(table, labels),
        "n": _sample_sizes(table, families).tolist(),
        "trials": _trials(table, families).tolist(),
        "effort": _efforts(table, families).tolist(),
    }
    rows = [
        Observation(**dict(zip(columns, cells, strict=True)))
        for cells in zip(*columns.values(), strict=True)
    ]
    if not isinstance(source.zeros, str):
        for i in np.flatnonzero(_is_zero(table, families)).tolist():
            rows[i].value = source.zeros
    for i, row in enumerate(rows):
        try:
            check_value(row)
            locate(row, labels)
        except InputError as error:
            raise table.error(i, str(error)) from None
    spreads = stated_errors.spreads(table, source, rows, labels, sigma)
    for row, spread in zip(rows, spreads, strict=True):
        row.dispersion = spread
    return rows


def _is_range(table: Table, families: Sequence[ErrorFamily]) -> Flags:
    """Which rows are observed by their `low` and `high`, and need no value."""
    is_censored = np.array(["value" not in family.columns for family in families], bool)
    if not is_censored.any():
        return is_censored
    ends = [table.numbers(end, optional=True, word="inf") for end in ("low", "high")]
    return is_censored & ~np.isnan(ends).all(axis=0)


def _is_zero(table: Table, families: Sequence[ErrorFamily]) -> Flags:
    """Which rows the option `zeros` is for."""
    is_trend = np.array([kind == "trend" for kind in table.optional_texts("kind")], bool)
    is_bin = np.array([family.is_composition for family in families], bool)  # it may well be empty
    is_zero = table.numbers("value", optional=True) == 0
    return is_zero & ~is_trend & ~is_bin & ~_is_range(table, families)


def _drop_empty(table: Table, source: ObservationSource, families: Sequence[ErrorFamily]) -> None:
    """Drop the rows with no value, and any zeros that are to be skipped."""
    is_empty = np.isnan(table.numbers("value", optional=True)) & ~_is_range(table, families)
    is_zero = _is_zero(table, families)
    _note_rows(table, is_empty, "skipped {} with no value")
    if source.zeros == "skip":
        _note_rows(table, is_zero, "skipped {} with a value of zero")
        is_empty |= is_zero
    elif source.zeros != "refuse":
        _note_rows(table, is_zero, f"read zero as {source.zeros:g} in {{}}")
    table.select((~is_empty).tolist())
    if len(table) == 0:
        raise InputError(f"{table.label} holds no observations.")


def _note_rows(table: Table, is_meant: Flags, text: str) -> None:
    """`text` has a place for the count of the rows."""
    rows = np.array(table.rows, int)[is_meant].tolist()
    if rows:
        table.note(text.format(counted(len(rows), "row")), rows)


def _drop_unmodelled(table: Table, labels: Trajectories) -> None:
    """Keep the rows whose group, area and years the model has."""

    def is_modelled(group: str, area: str, year: int, end_year: int | None) -> bool:
        try:
            for each in (year, end_year or year):
                name = labels.group(group)
                labels.cells(name, labels.place(area), each, labels.bins.get(name, [""])[0])
        except InputError:
            return False
        return True

    columns = (table.texts("group"), areas_in(table, labels.all_areas[0]), table.years())
    is_kept = list(map(is_modelled, *columns, table.optional_years("end_year")))
    what = "of a group, area or year that the model does not have"
    _note_rows(table, ~np.array(is_kept, bool), f"skipped {{}} {what}")
    table.select(is_kept)


def _bin_headings(table: Table, labels: Trajectories) -> list[str]:
    headings = dict.fromkeys(["bin", *labels.axes.values()] if labels.axes else [])
    return [heading for heading in headings if heading in table]


def _bins(table: Table, labels: Trajectories) -> list[str]:
    """From the column `bin`, or from that of the group's own axis, such as `age`."""
    columns = {heading: table.optional_texts(heading) for heading in _bin_headings(table, labels)}
    blank, groups = [""] * len(table), Vocabulary(labels.observables)
    found = []
    for i, text in enumerate(table.texts("group")):
        axis = labels.axes.get(groups.find(text) or "", "")
        found.append(columns.get("bin", blank)[i] or columns.get(axis, blank)[i])
    return found


def _sample_sizes(table: Table, families: Sequence[ErrorFamily]) -> Floats:
    is_bin = np.array([family.is_composition for family in families], bool)
    if not is_bin.any():
        return np.full(len(table), np.nan)
    return np.where(is_bin, table.numbers("n", optional=True), np.nan)


def _trials(table: Table, families: Sequence[ErrorFamily]) -> Floats:
    has_trials = np.array(["trials" in family.columns for family in families], bool)
    if not has_trials.any():
        return np.full(len(table), np.nan)
    if "trials" not in table:
        raise table.lacking("trials")
    return np.where(has_trials, table.numbers("trials", optional=True), np.nan)


def _efforts(table: Table, families: Sequence[ErrorFamily]) -> Floats:
    """What multiplies the model's value for each row, or NaN. An offset is its logarithm.

    A column `effort` applies to counts. Beside any other value it may be what that value has
    already been divided by, as in a CPUE, so there it applies only if the fit's TOML names it.
    """
    takes_effort = np.array([f.is_count or table.is_mapped("effort") for f in families], bool)
    name = "effort" if "effort" in table and takes_effort.any() else "offset"
    if name not in table:
        return np.full(len(table), np.nan)
    if name == "effort" and "offset" in table:
        raise InputError(
            f"{table.label} has both an effort and an offset. List one of them under `ignore`."
        )

    given = table.numbers(name, optional=True)
    if name == "offset":
        for i in np.flatnonzero(np.abs(given) > _LARGEST_OFFSET):
            raise table.error(i, f"offset is {given[i]:g}, but must be the logarithm of an effort.")
        efforts = np.exp(given)
    else:
        _note_rows(
            table,
            ~takes_effort & ~np.isnan(given),
            "did not use the effort of {}, as only counts have one",
        )
        efforts = np.where(takes_effort, given, np.nan)
        for i in np.flatnonzero(efforts <= 0):
            raise table.error(
                i,
                f"effort is {efforts[i]:g}, but must be positive. To leave out such rows, give "
                "above = { effort = 0 } for this file in the fit's TOML.",
            )
    _require_whole_series(table, name, efforts)
    return efforts


def _require_whole_series(table: Table, name: str, efforts: Floats) -> None:
    """A blank among a series' efforts is not known to be 1."""
    keys = list(zip(*map(table.optional_texts, ("group", "series", "kind")), strict=True))
    with_effort = {key for key, own in zip(keys, efforts, strict=True) if not math.isnan(own)}
    for i in np.flatnonzero(np.isnan(efforts)):
        if keys[i] in with_effort:
            raise table.error(i, f"'{name}' has no value, but other rows of its series have one.")


def _one_spelling(texts: list[str]) -> list[str]:
    first: dict[str, str] = {}
    return [first.setdefault(fold(text), text) for text in texts]


def _without_short_indices(
    table: Table, source: ObservationSource, rows: list[Observation]
) -> list[Observation]:
    counts = Counter(row.series for row in rows if row.kind == "index")
    short = [series for series, count in counts.items() if count < source.least_rows]
    if short:
        table.note(f"left out {listing(short, most=4)}, with under {source.least_rows} rows each")
    return [row for row in rows if row.series not in short]
