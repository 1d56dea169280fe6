"""The fitted value of each index through the years, q·N, with its band.

The data often fix q·N far better than N, as a larger N comes with a smaller q. Near the fit,

    ln(q·N[t]) = ln N[t] − Σ w[i]·ln N[year of row i] + a constant,

where w[i] is row i's share of the information on ln q. The delta method gives the variance of that
from the parameters and the random effects. The variance of ln q for a given N is added to it.
"""

import numpy as np
import pandas as pd
from scipy import sparse

from krillfit.core.model import Floats
from krillfit.fitting import tabulate
from krillfit.fitting.problem import Problem
from krillfit.inference.estimate import Estimate
from krillfit.inference.evaluation.reader import Reader
from krillfit.likelihood.prediction import scale_weights


def tables(problem: Problem, found: Estimate, level: float) -> dict[str, pd.DataFrame]:
    """For each index that is of one group in one place, with no bins."""
    rows = problem.observed[(problem.observed.kind == "index") & (problem.observed.bin == "")]
    rows = rows.groupby("series").filter(lambda own: own.groupby(["group", "area"]).ngroups == 1)
    if rows.empty or found.curvature is None:
        return {}
    objective, best, years = problem.objective, found.best, list(problem.model.years)
    comparison = objective.details(best.x).comparison
    weights = scale_weights(objective.observations, comparison)

    parts, log_slopes = [], []
    for series, own in rows.groupby("series", sort=False):
        first, (group, area) = own.index[0], own[["group", "area"]].iloc[0]
        cells = objective.labels.cells(group, area, years[0])
        reader = Reader.of_series([cells], len(years), len(best.quantities))
        path, observed_at = reader.values(best), np.searchsorted(years, own.year)
        per_effort = comparison.expected[own.index] / problem.arrays.effort[own.index]
        information = comparison.scale_information[problem.arrays.series[first]]
        with np.errstate(all="ignore"):
            fitted = path * per_effort.sum() / path[observed_at].sum()
            by_year = np.bincount(observed_at, weights[own.index] / information, len(years))
            log_slopes.append(_log_slopes(reader.weights(best), path, by_year))
            labels = {"series": series, "group": group, "area": area, "year": years}
            parts.append(pd.DataFrame(labels).assign(value=fitted, scale_sd=information**-0.5))

    table, slopes = pd.concat(parts, ignore_index=True), sparse.vstack(log_slopes, format="csr")
    errors, _ = tabulate.standard_errors(problem, Reader.of_sums(slopes), found)
    values = table.value.to_numpy()
    errors = np.where(values > 0, values * np.hypot(errors, table.pop("scale_sd")), np.nan)
    lower, upper = tabulate.delta_limits(values, errors, level).T
    return {"index_fits": table.assign(se=errors, lower=lower, upper=upper)}


def _log_slopes(slopes: sparse.csr_array, path: Floats, by_year: np.ndarray) -> sparse.csr_array:
    """From the slopes of N in the model's quantities, those of ln(q·N)."""
    of_logs = sparse.diags_array(np.where(path > 0, 1 / path, 0)) @ slopes
    less_mean = sparse.csr_array(np.eye(len(path)) - np.nan_to_num(by_year))
    return sparse.csr_array(less_mean @ of_logs)
