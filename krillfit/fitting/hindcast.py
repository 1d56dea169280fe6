"""How well a fit predicts observations that were held back, beside a forecast of no change."""

from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.model import Flags
from krillfit.fitting import tabulate
from krillfit.fitting.problem import Problem
from krillfit.inference.estimate import Estimate
from krillfit.inference.objective import Objective
from krillfit.likelihood.prediction import forecasts

_TRACK = ["series", "group", "area", "bin", "kind"]


def forecast_errors(
    problem: Problem, objective: Objective, found: Estimate, peeled: Flags
) -> pd.DataFrame:
    """For each peeled observation. It is blank if the rest leave the model's value open."""
    comparison = objective.details(found.best.x).comparison
    rows = tabulate.residual_table(problem, comparison)
    rows = rows.assign(last=problem.last_years, bin=problem.observed.bin)
    is_determined: Any = np.zeros(len(rows), bool)
    if found.curvature is not None and found.verdict.converged:
        reader = tabulate.observed_reader(problem, len(found.best.quantities))
        in_each_year = found.curvature.is_determined(reader.gradients(found.best))
        is_determined = in_each_year.reshape(2, -1).all(axis=0)
    has_scale = (rows.kind != "index") | rows.series.isin(
        rows.series[~peeled & (rows.kind == "index")]
    )
    is_usable = is_determined & has_scale

    is_multiplicative = [family.is_multiplicative for family in problem.observed.errors]

    def scaled(values: pd.Series) -> pd.Series:
        """For one trial or one unit of effort, on the scale on which errors are measured."""
        each = values / rows.trials.fillna(1) / rows.effort.fillna(1)
        logs = np.log(each.where(each > 0))
        return logs.where(is_multiplicative, each).where(rows.kind != "trend")

    is_trend = rows.kind == "trend"
    forecast = pd.Series(forecasts(problem.arrays, comparison, is_known=~peeled), rows.index)
    ratio = (rows.value + is_trend) / forecast
    rows["seen"] = scaled(rows.value)
    yearly = rows[~peeled].groupby([*_TRACK, "year"]).seen.mean().dropna()
    latest = yearly.groupby(level=_TRACK).last().reindex(pd.MultiIndex.from_frame(rows[_TRACK]))
    table = rows[["series", "group", "area", "year", *(["bin"] if rows.bin.any() else [])]].assign(
        log_error=np.log(ratio.where(is_usable & (ratio > 0))),
        # A residual given the effects would leave out their variance.
        residual=rows.residual.where(is_usable & (not problem.model.random)),
        error=(rows.seen - scaled(forecast)).where(is_usable),
        naive_error=rows.seen - latest.to_numpy(),
        is_next=rows["last"] == rows["last"][peeled].min(),
    )
    return table[peeled]


def skill(errors: pd.DataFrame) -> pd.DataFrame:
    """MASE (Carvalho et al. 2021): each row is predicted once, from all years before its own."""
    rows = errors[errors.is_next].dropna(subset=["error", "naive_error"])
    sizes = rows[["error", "naive_error"]].abs().groupby(rows.series, sort=False)
    table = sizes.agg(
        count=("error", "size"), mae=("error", "mean"), naive_mae=("naive_error", "mean")
    )
    return table.assign(mase=table.mae / table.naive_mae.where(table.naive_mae > 0)).reset_index()
