"""Read observation files into one checked table, and that table into the likelihood's arrays."""

import difflib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError, unknown
from krillfit.core.labels import Populations
from krillfit.core.model import Floats, Integers, Parameter
from krillfit.core.names import Vocabulary, fold
from krillfit.core.wording import counted, listing
from krillfit.inputs.config import ObservationSource
from krillfit.inputs.files import Files
from krillfit.inputs.tables import Table
from krillfit.likelihood.observations import KINDS, Observations, to_log_scale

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
}
_KEY = ["group", "area", "year", "end_year", "kind", "series", "statement"]
_ERRORS = ("sigma", "cv", "sd")
# Beyond these, an error was almost surely given in percent or in the wrong column.
_LARGEST_ERROR = {"sigma": 5.0, "cv": 5.0, "sd": math.inf}
_SMALLEST_SIGMA = 1e-9
_OPTIONAL = ("kind", "end_year", "series", "statement", "extra_sigma", "sigma")
_ESTIMATE = "estimate"


def read_observations(
    sources: Sequence[ObservationSource], files: Files, populations: Populations, sigma: float
) -> tuple[pd.DataFrame, list[str]]:
    """All rows, and notes on any that were skipped. Rows that state no error get `sigma`."""
    rows: list[dict[str, Any]] = []
    notes: list[str] = []
    for position, source in enumerate(sources):
        table = files.table(source, ["group", "area", "year", "value"])
        # Later files get series of their own, so that an index never shares another's scale.
        stem = Path(source.file).stem
        earlier = sum(Path(other.file).stem == stem for other in sources[1:position])
        suffix = (f"_{stem}" + f"_{earlier + 1}" * bool(earlier)) if position else ""
        added = _merge_repeats(table, source, _read_rows(table, source, populations, sigma, suffix))
        _refuse_copies(rows, added)
        rows += added
        notes += table.final_notes()
    frame = pd.DataFrame(rows, columns=list(COLUMNS)).astype(COLUMNS)
    for series, members in frame[frame.kind == "index"].groupby("series"):
        if len(members) == 1:
            notes.append(f"The index '{series}' has one value, which only sets its scale.")
    return frame, notes


def _read_rows(
    table: Table, source: ObservationSource, populations: Populations, sigma: float, suffix: str
) -> list[dict[str, Any]]:
    table.expect_numbers([*_ERRORS, "low", "high"])
    values = _usable_values(table, source)
    if source.unmodelled == "skip":
        values = values[_drop_unmodelled(table, populations)]
    kinds = _kinds(table)
    sigmas, defaulted = _sigmas(table, source, values, kinds, sigma)
    columns = {
        "group": table.texts("group"),
        "area": table.texts("area"),
        "year": table.years(),
        "end_year": table.optional_years("end_year"),
        "kind": kinds,
        "series": _one_spelling(table.optional_texts("series")),
        "statement": _one_spelling(table.optional_texts("statement")),
        "value": values,
        "low": table.numbers("low", optional=True),
        "high": table.numbers("high", optional=True),
        "sigma": sigmas,
        "extra_sigma": _extra_sigmas(table, source),
        "file": [table.label] * len(table),
        "row": table.rows,
    }
    _note_near_misses(table)
    # An error column under another heading would otherwise be passed over as a note.
    unread = table.unread_numbers() if defaulted else []
    if defaulted and (unread or any(name in table for name in _ERRORS)):
        text = (
            f"used sigma = {sigma:g} for {counted(len(defaulted), 'row')} with no sigma, cv or sd"
        )
        table.note(text + f", and did not read {listing(unread)}" * bool(unread), defaulted)
    rows = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    for i, row in enumerate(rows):
        try:
            _locate(row, populations)
        except InputError as error:
            raise table.error(i, str(error)) from None
        own_scale = f"_{row['area']}_index" if row["kind"] == "index" else ""
        row["series"] = row["series"] or row["group"] + own_scale + suffix
    return rows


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


def _drop_unmodelled(table: Table, populations: Populations) -> list[bool]:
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
                populations.cells(populations.group(group), populations.place(area), each)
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


def _usable_values(table: Table, source: ObservationSource) -> Floats:
    """Drop the rows with no value, deal with zeros, and return the values that are left."""
    values = table.numbers("value", optional=True)
    is_trend = np.array([kind == "trend" for kind in _kinds(table)], bool)
    empty, zero = np.isnan(values), (values == 0) & ~is_trend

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
    for i in np.flatnonzero(~empty & ~is_trend & (values <= 0)):
        remedy = ' Give zeros = "skip", or a small number, for this file in the fit\'s TOML.'
        problem = f"the value is {values[i]:g}, but an abundance or index must be positive."
        raise table.error(i, problem + remedy * bool(zero[i]))
    for i in np.flatnonzero(is_trend & (np.abs(values) >= 1)):
        raise table.error(
            i, f"the trend is {values[i]:g}; give a yearly rate, such as 0.05 for 5%."
        )
    table.select(list(~empty))
    if len(table) == 0:
        raise InputError(f"{table.label} holds no observations.")
    return values[~empty]


def _sigmas(
    table: Table, source: ObservationSource, values: Floats, kinds: list[str], default: float
) -> tuple[Floats, list[int]]:
    """Each row's error as a log standard deviation, and the rows that state none."""
    given = {name: table.numbers(name, optional=True) for name in _ERRORS}
    # An sd of 10% is a CV, unless the value is a percentage too.
    is_cv = table.percentages("sd") & ~table.percentages("value")
    sigmas, defaulted = np.empty(len(table)), []
    for i, (value, kind) in enumerate(zip(values, kinds, strict=True)):
        stated = {name: errors[i] for name, errors in given.items() if not np.isnan(errors[i])}
        if len(stated) > 1:
            raise table.error(i, f"give one error, not both {' and '.join(list(stated)[:2])}.")
        if "sd" in stated and is_cv[i] and kind != "trend":
            stated = {"cv": stated["sd"]}
        if not (stated or source.default_error):
            if not default or kind == "trend":
                remedy = "" if kind == "trend" else " Or set sigma, for all rows that have none."
                raise table.error(i, f"this {kind} needs an error: sigma, cv or sd.{remedy}")
            stated = {"sigma": default}
            defaulted.append(table.rows[i])
        errors = [*(stated or source.default_error).items(), *source.least_error.items()]
        sigmas[i] = max(
            _sigma(table, i, name, error, value, kind, source) for name, error in errors
        )
    return sigmas, defaulted


def _sigma(
    table: Table,
    i: int,
    name: str,
    error: float,
    value: float,
    kind: str,
    source: ObservationSource,
) -> float:
    if error > _LARGEST_ERROR[name]:
        raise table.error(
            i,
            f"{name} is {error:g}, which looks like a percentage. Write {error / 100:g}, or "
            f"give scale = {{ {name} = 0.01 }} for this file in the fit's TOML.",
        )
    if name == "cv" and kind == "trend":
        raise table.error(i, "a trend has no cv. Give its error as sd or sigma.")
    cv = error / (value + (kind == "trend")) if name == "sd" else error
    sigma = error if name == "sigma" else math.sqrt(math.log1p(min(cv, 1e100) ** 2))
    if error < 0 or (sigma < _SMALLEST_SIGMA and not source.least_error):
        raise table.error(i, f"{name} is {error:g}, but an error must be clearly above zero.")
    return sigma


def _extra_sigmas(table: Table, source: ObservationSource) -> list[str]:
    """For each row: nothing, `estimate`, or a number as text."""
    default = "" if source.extra_sigma is None else str(source.extra_sigma)
    estimated = [fold(text) == _ESTIMATE for text in table.optional_texts("extra_sigma")]
    fixed = table.numbers("extra_sigma", least=0, optional=True, word=_ESTIMATE)
    return [
        _ESTIMATE if estimate else default if math.isnan(value) else str(value)
        for estimate, value in zip(estimated, fixed, strict=True)
    ]


def _locate(row: dict[str, Any], populations: Populations) -> None:
    """Give the row the model's own names, and check that the model has what it observes."""
    row["group"], row["area"] = populations.group(row["group"]), populations.place(row["area"])
    populations.cells(row["group"], row["area"], row["year"])
    if row["kind"] == "trend":
        if row["end_year"] is None or row["end_year"] <= row["year"]:
            raise InputError("a trend needs an end_year that is later than its year.")
        populations.cells(row["group"], row["area"], row["end_year"])
    elif row["end_year"] not in (None, row["year"]):
        raise InputError(f"only a trend has an end_year, and this row's kind is {row['kind']}.")
    else:
        row["end_year"] = None
    if row["low"] > row["high"]:
        raise InputError(f"low ({row['low']:g}) is above high ({row['high']:g}).")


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
        totals = {c: combine([row[c] for row in members]) for c in ("value", "low", "high")}
        # Repeats are seldom independent, so merging them does not shrink their error.
        merged.append(members[0] | totals | {"sigma": np.mean([row["sigma"] for row in members])})
    if len(merged) < len(rows):
        table.note(
            f"took the {source.repeats} of repeats, so {len(rows)} rows became {len(merged)}"
        )
    return merged


def _refuse_copies(earlier: list[dict[str, Any]], added: list[dict[str, Any]]) -> None:
    columns = ["group", "area", "year", "end_year", "kind", "value"]
    seen = {tuple(row[column] for column in columns): row for row in earlier}
    for row in added:
        if twin := seen.get(tuple(row[column] for column in columns)):
            raise InputError(
                f"{row['file']}, row {row['row']}: the same observation as {twin['file']}, "
                f"row {twin['row']}, so it would count twice."
            )


def _extra_sigma_name(series: str) -> str:
    return f"extra_sigma[{series}]"


def error_parameters(frame: pd.DataFrame) -> list[Parameter]:
    """An `extra_sigma` for each series, fixed at zero unless its file or the user says more."""
    parameters = []
    for series, rows in frame.groupby("series", sort=False):
        stated = rows[rows.extra_sigma != ""].drop_duplicates("extra_sigma")
        if len(stated) > 1:
            first, second = stated.iloc[0], stated.iloc[1]
            raise InputError(
                f"{second.file}, row {second.row}: the series '{series}' has one extra_sigma, "
                f"but this is {second.extra_sigma} and row {first.row} has {first.extra_sigma}."
            )
        text = stated.extra_sigma.iloc[0] if len(stated) else "0"
        parameters.append(
            Parameter(
                _extra_sigma_name(str(series)),
                0.1 if text == _ESTIMATE else float(text),
                0.001,
                5,
                scale="log",
                free=text == _ESTIMATE,
                unit="log sd",
                source="user" if len(stated) else "assumed",
                domain=(0, math.inf),
            )
        )
    return parameters


def extra_places(frame: pd.DataFrame, parameters: Sequence[Parameter]) -> Integers:
    """The place of each row's extra_sigma among the parameters, or -1 where it is fixed at zero."""
    active = {p.name: i for i, p in enumerate(parameters) if p.free or p.tie or p.start}
    return np.array(
        [active.get(_extra_sigma_name(name), -1) for name in frame.series.tolist()], int
    )


def as_arrays(frame: pd.DataFrame, populations: Populations, *, pooled: bool) -> Observations:
    """If `pooled`, the rows that repeat one statement share the weight of a single row."""
    last_years = frame.end_year.fillna(frame.year).to_numpy(int)
    totals = [
        populations.cells(group, area, year)
        for years in (frame.year, last_years)
        for group, area, year in zip(frame.group, frame.area, years, strict=True)
    ]
    repeats = frame.groupby("statement").statement.transform("size").where(frame.statement != "", 1)
    return Observations(
        logged=to_log_scale(frame.value.to_numpy(float), (frame.kind == "trend").to_numpy()),
        sigma=frame.sigma.to_numpy(float),
        weight=1 / repeats.to_numpy(float) if pooled else np.ones(len(frame)),
        is_index=(frame.kind == "index").to_numpy(),
        span=(last_years - frame.year.to_numpy(int)).astype(float),
        series=pd.factorize(frame.series)[0],
        extra=np.full(len(frame), -1),
        cells=np.array([cell for total in totals for cell in total], int),
        owners=np.repeat(np.arange(len(totals)), [len(total) for total in totals]),
    )
