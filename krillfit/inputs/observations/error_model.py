"""From the table of observations to the parameters of their errors, and the likelihood's arrays."""

import dataclasses
import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.labels import Trajectories
from krillfit.core.model import Flags, Floats, Integers, Parameter
from krillfit.core.names import split
from krillfit.inputs.observations.family_choice import usual_family
from krillfit.inputs.observations.stated_errors import ESTIMATE, is_parameter
from krillfit.likelihood.families import FAMILIES, Rows
from krillfit.likelihood.families.own import OwnFamilies
from krillfit.likelihood.observations import Observations


@dataclass(frozen=True)
class ErrorModel:
    parameters: Sequence[Parameter]  # those that the model does not declare itself
    # For each row, the name of the parameter in that role, or nothing.
    dispersion: Sequence[str]
    correlation: Sequence[str]
    extra_sigma: Sequence[str]
    shapes: Sequence[Sequence[str]]  # the same, for each parameter of a user's families

    @property
    def sigmas(self) -> list[str]:
        """The parameters that the setting `sigma` fixes."""
        return [p.name for p in self.parameters if split(p.name)[0] in ("sigma", "error_sigma")]

    def placed(self, observed: Observations, parameters: Sequence[Parameter]) -> Observations:
        """An extra_sigma that is fixed at zero is left out, which makes the likelihood simpler."""
        places = {p.name: i for i, p in enumerate(parameters)}
        active = {p.name: i for i, p in enumerate(parameters) if p.free or p.tie or p.start}
        return observed._replace(
            dispersion=np.array([places.get(name, -1) for name in self.dispersion], int),
            correlation=np.array([places.get(name, -1) for name in self.correlation], int),
            extra_sigma=np.array([active.get(name, -1) for name in self.extra_sigma], int),
            shapes=tuple(np.array([places.get(n, -1) for n in own], int) for own in self.shapes),
        )


def error_model(frame: pd.DataFrame, labels: Trajectories, own: Collection[str]) -> ErrorModel:
    """`own` names the model's parameters."""
    added = {
        parameter.name: parameter for parameter in _extra_sigmas(frame) if parameter.name not in own
    }
    roles = np.full((3, len(frame)), "", object)
    named = frame[frame.extra_sigma.map(is_parameter).astype(bool)]
    shared_by = dict(zip(named.series, named.extra_sigma, strict=True))
    stems, is_alone = {split(name)[0] for name in own}, frame.series.nunique() == 1

    def declared(template: Parameter, series: str, shared: str | None = None) -> str:
        stem = f"error_{template.name}" if template.name in stems else template.name
        name = shared or (stem if is_alone else f"{stem}[{series}]")
        aliases = (f"{stem}[{series}]",) if is_alone and not shared else ()
        if name not in own:
            added.setdefault(name, dataclasses.replace(template, name=name, aliases=aliases))
        return name

    for (series, group, _), rows in frame.groupby(["series", "group", "family"], sort=False):
        family, unstated = rows.errors.iloc[0], rows[rows.dispersion.isna()]
        template = family.dispersion_for(unstated.value.to_numpy()) if len(unstated) else None
        if family.has_sigma and series in shared_by:  # it is all the error of a row that has none
            roles[0, unstated.index] = shared_by[series]
            roles[2, rows.index.difference(unstated.index)] = shared_by[series]
        elif template:
            observable = labels.observables[group]
            is_usual = usual_family(group, labels).dispersion == family.dispersion
            shared = observable.dispersion if is_usual else None
            roles[0, unstated.index] = declared(template, series, shared)
        if family.correlation is not None:
            gaps = (
                rows.sort_values("year").groupby(["area", "bin"]).year.diff().dropna().to_numpy(int)
            )
            roles[1, rows.index] = declared(family.correlation_for(gaps), series)
        if family.has_sigma and series not in shared_by:
            roles[2, rows.index] = f"extra_sigma[{series}]"
    shapes = itertools.zip_longest(*(family.shape_names for family in frame.errors), fillvalue="")
    dispersion, correlation, extra_sigma = roles.tolist()
    return ErrorModel(list(added.values()), dispersion, correlation, extra_sigma, list(shapes))


def _extra_sigmas(frame: pd.DataFrame) -> Iterator[Parameter]:
    """One for each series with log errors, fixed at zero unless its file or the user says more."""
    has_sigma = np.array([family.has_sigma for family in frame.errors], bool)
    for row in frame[~has_sigma & ~frame.extra_sigma.isin(["", "0.0"])].itertuples():
        raise InputError(f"{row.file}, row {row.row}: {row.family} errors take no extra_sigma.")
    for series, rows in frame[has_sigma].groupby("series", sort=False):
        stated = rows[rows.extra_sigma != ""].drop_duplicates("extra_sigma")
        if len(stated) > 1:
            first, second = stated.iloc[0], stated.iloc[1]
            raise InputError(
                f"{second.file}, row {second.row}: the series '{series}' has one extra_sigma, "
                f"but this is {second.extra_sigma} and row {first.row} has {first.extra_sigma}."
            )
        text = stated.extra_sigma.iloc[0] if len(stated) else "0"
        is_free = text == ESTIMATE or is_parameter(text)
        yield Parameter(
            text if is_parameter(text) else f"extra_sigma[{series}]",
            0.1 if is_free else float(text),
            0.001,
            5,
            scale="log",
            free=is_free,
            unit="log sd",
            source="user" if len(stated) else "assumed",
            domain=(0, math.inf),
        )


def as_arrays(frame: pd.DataFrame, labels: Trajectories, *, pooled: bool) -> Observations:
    """If `pooled`, the rows that repeat one statement share the weight of a single row."""
    last_years = frame.end_year.fillna(frame.year).to_numpy(int)
    totals = [
        labels.cells(*place)
        for years in (frame.year, last_years)
        for place in zip(frame.group, frame.area, years, frame.bin, strict=True)
    ]
    numbers = observation_numbers(frame)
    repeats = numbers.groupby(frame.statement).transform("nunique").where(frame.statement != "", 1)
    own = tuple(dict.fromkeys(each for each in frame.errors if each.name not in FAMILIES))
    names = [*FAMILIES, *(each.name for each in own)]
    low, high = frame.low.fillna(0).to_numpy(float), frame.high.fillna(math.inf).to_numpy(float)
    # A range has no value of its own, but one within it gives an index its first scale.
    values = frame.value.fillna(frame[["low", "high"]].mean(axis=1)) + (frame.kind == "trend")
    unplaced = np.full(len(frame), -1)
    return Observations(
        rows=Rows(
            values.to_numpy(float),
            low,
            high,
            frame.trials.where(_has_column(frame, "trials"), 1).to_numpy(float),
            frame.dispersion.fillna(1).to_numpy(float),
            *_earlier_rows(frame),
            *_compositions(frame, numbers),
        ),
        family=np.array([names.index(name) for name in frame.family], int),
        weight=1 / repeats.to_numpy(float) if pooled else np.ones(len(frame)),
        effort=frame.effort.fillna(1).to_numpy(float),
        is_index=(frame.kind == "index").to_numpy(),
        span=(last_years - frame.year.to_numpy(int)).astype(float),
        series=pd.factorize(frame.series)[0],
        dispersion=unplaced,
        extra_sigma=unplaced,
        correlation=unplaced,
        cells=np.array([cell for total in totals for cell in total], int),
        owners=np.repeat(np.arange(len(totals)), [len(total) for total in totals]),
        own_families=OwnFamilies(own),
    )


def observation_numbers(frame: pd.DataFrame) -> pd.Series:
    """For each row, the first row of its observation. Only a composition has more than one."""
    together = frame[["file", "series", "sample"]]
    continues = (frame["sample"] >= 0) & (together == together.shift()).all(axis=1)
    return frame.index.to_series().mask(continues).ffill().astype(int)


def _compositions(frame: pd.DataFrame, numbers: pd.Series) -> tuple[Integers, Floats] | tuple[()]:
    if frame.n.isna().all():
        return ()
    within_family = numbers.groupby(frame.family).rank(method="dense").to_numpy(int) - 1
    return within_family, frame.n.fillna(1).to_numpy(float)


def _has_column(frame: pd.DataFrame, column: str) -> Flags:
    return np.array([column in family.columns for family in frame.errors], bool)


def _earlier_rows(frame: pd.DataFrame) -> tuple[Integers, Integers]:
    """For correlated errors: the row before each, within its family, and the years since."""
    previous, gap = np.zeros((2, len(frame)), int)
    is_correlated = np.array([family.correlation is not None for family in frame.errors], bool)
    rows = frame[is_correlated].assign(place=lambda own: own.groupby("family").cumcount())
    for _, track in rows.sort_values("year").groupby(["family", "series", "group", "area", "bin"]):
        previous[track.index[1:]], gap[track.index[1:]] = track.place[:-1], np.diff(track.year)
        for row in track[track.year.duplicated()].itertuples():
            raise InputError(
                f"{row.file}, row {row.row}: {row.family} errors allow one row a year in a series."
            )
    return previous, gap


def as_table(frame: pd.DataFrame, observed: Observations) -> pd.DataFrame:
    """The way back: the table, with the values and ranges that these arrays hold."""
    rows, is_range = observed.rows, ~_has_column(frame, "value")
    return frame.assign(
        value=np.where(is_range, np.nan, rows.value - (observed.span > 0)),
        low=np.where(is_range, rows.low, np.nan),
        high=np.where(is_range & np.isfinite(rows.high), rows.high, np.nan),
    )
