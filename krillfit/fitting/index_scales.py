"""The scale q of each index, with its limits, and whether it lies in the range that was stated.

An index is rescaled to fit the model, so its figure looks right whatever the size of the stock.
Only q shows that a model holds three times what a survey measured. Near the fit,

    ln q = a constant − Σ w[i]·ln N[i],

where N[i] is the model's value for row i, and w[i] is that row's share of the information on ln q.
The delta method gives the variance of that sum. The variance of ln q for given N is added to it.
"""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from krillfit.core.findings import Finding, caution
from krillfit.core.wording import number
from krillfit.fitting import tabulate
from krillfit.fitting.problem import Problem
from krillfit.inference.estimate import Estimate
from krillfit.inference.evaluation.reader import Reader
from krillfit.likelihood.prediction import scale_weights

OUT_OF_RANGE = "scale-out-of-range"


def scale_table(problem: Problem, found: Estimate) -> pd.DataFrame:
    """A row for each index. It is empty if there is none."""
    rows = problem.observed[problem.observed.kind == "index"]
    if rows.empty:
        return pd.DataFrame()
    objective, best, at = problem.objective, found.best, rows.index.to_numpy()
    comparison = objective.details(best.x).comparison
    reader = tabulate.observed_reader(problem, len(best.quantities)).only(at)
    modelled = reader.values(best)

    series, names = pd.factorize(rows.series)
    of_series = sparse.csr_array((np.ones(len(at)), (series, np.arange(len(at)))))
    information = np.asarray(comparison.scale_information)[problem.arrays.series[at]]
    with np.errstate(all="ignore"):
        per_effort = comparison.expected[at] / problem.arrays.effort[at]
        scales = (of_series @ per_effort) / (of_series @ modelled)
        shares = scale_weights(objective.observations, comparison)[at] / information
        slopes = sparse.diags_array(np.where(modelled > 0, shares / modelled, 0))
        log_slopes = sparse.csr_array(of_series @ slopes @ reader.weights(best))
        of_model, _ = tabulate.standard_errors(problem, Reader.of_sums(log_slopes), found)
        firsts = np.unique(series, return_index=True)[1]
        errors = scales * np.hypot(of_model, information[firsts] ** -0.5)

    lower, upper = tabulate.delta_limits(scales, errors, found.level).T
    least, most = np.array([problem.scale_ranges.get(n, (math.nan, math.nan)) for n in names]).T
    columns = {
        "series": names,
        "group": rows.group.to_numpy()[firsts],
        "rows": np.bincount(series),
        "scale": scales,
        "se": errors,
        "lower": lower,
        "upper": upper,
        "stated_lower": least,
        "stated_upper": most,
    }
    return pd.DataFrame(columns)


def findings(scales: pd.DataFrame) -> Iterator[Finding]:
    for row in scales.itertuples():
        if row.scale < row.stated_lower or row.scale > row.stated_upper:
            size = "large" if row.scale < row.stated_lower else "small"
            yield caution(
                OUT_OF_RANGE,
                f"The scale of the index {row.series} is {number(row.scale, 3)}, outside its "
                f"stated range of {number(row.stated_lower, 3)} to {number(row.stated_upper, 3)}. "
                f"So the model's {row.group} may be too {size}, though the index seems to fit.",
                [row.series],
            )
