"""Set krillfit against plain_likelihood.py, for any series together."""

import numpy as np
import pandas as pd
import plain_likelihood as plain
from helpers import MODELS

from krillfit.compiling.jit import jit
from krillfit.fitting.opening import open_fit
from krillfit.inference.effects.one_step import one_step_residuals
from krillfit.likelihood.observations import constants
from krillfit.likelihood.prediction import forecasts, left_out_nll
from krillfit.likelihood.residuals import quantile_residuals

YEARS = {"even": range(2000, 2006), "uneven": (2000, 2001, 2004, 2006, 2007, 2012)}
EVERY = [(family, kind) for kind in ("abundance", "index", "trend") for family in plain.FAMILIES]
REFUSED = [
    (family, kind)
    for family, kind in EVERY
    if (kind == "index" and family in plain.SHARES)
    or (kind == "trend" and family not in ("lognormal", "student"))
]
ALLOWED = [pair for pair in EVERY if pair not in REFUSED]
# The first five are rounding and finite differences. The others are approximations by design:
# Laplace's, of a scale that is left out; and moment matching, of the effects one step ahead.
TOLERANCES = {
    "nll": 1e-5,
    "gradient": 1e-4,
    "residuals": 1e-5,
    "forecasts": 1e-6,
    "left_out": 1e-5,
    "left_out_approximate": 0.25,
    "one_step": 0.25,
}


def table_of(series):
    rows = {"group": "share" if series.family in plain.SHARES else "n", "area": "here"}
    rows |= {"year": series.years, "value": series.values, "series": series.name}
    rows |= {"kind": series.kind, "family": series.family}
    if series.kind == "trend":
        first, last = series.years[plain.TRENDS.T]
        rows |= {"year": first, "end_year": last, "value": series.values - 1}
        rows["sigma"] = plain.TREND_SIGMA
    if series.family == "censored":
        rows |= {"value": np.nan, "low": series.ranges[0], "high": series.ranges[1]}
    if series.family == "binomial":
        rows["trials"] = plain.TRIALS
    return pd.DataFrame(rows)


def problem_of(likelihood):
    changes = {"survey_times": " ".join(map(str, likelihood.years)), "walk": likelihood.has_walk}
    rows = pd.concat(map(table_of, likelihood.series))
    return open_fit(MODELS / "walk.py", observations=rows, changes=changes)


def outside(values, ranges):
    """The furthest that any value lies outside its range."""
    return np.max([ranges[:, 0] - values, values - ranges[:, 1], 0 * values])


def errors(pairs, years, has_walk):
    """How far krillfit is from plain SciPy, in each of TOLERANCES that applies."""
    likelihood, truth = plain.drawn(pairs, YEARS[years], has_walk)
    problem = problem_of(likelihood)
    objective, space, observed = problem.objective, problem.space, problem.arrays
    x, design = space.vector(truth), objective.structure.design
    point, comparison = objective.local(x), objective.details(x).comparison
    found = {"nll": abs(point.nll + objective.constant - likelihood.nll(truth))}

    direction = np.random.default_rng(1).uniform(0.5, 1, len(x))
    direction[space.free_names.index("b")] /= 10
    near = [likelihood.nll(space.values(x + h * direction)) for h in (-4e-3, -2e-3, 2e-3, 4e-3)]
    slope = np.dot([1, -8, 8, -1], near) / 0.024
    found["gradient"] = abs(point.gradient @ direction - slope) / max(1, abs(slope))

    residuals = quantile_residuals(observed, comparison)
    found["residuals"] = outside(residuals, likelihood.residual_ranges(truth))

    is_last = problem.last_years == likelihood.years[-1]
    peeled = objective.with_data(observed._replace(weight=observed.weight * ~is_last))
    ahead = forecasts(observed, peeled.details(x).comparison, ~is_last)[is_last]
    found["forecasts"] = np.abs(ahead / likelihood.forecasts(truth) - 1).max()

    left_out = jit(lambda each: left_out_nll(design, observed, each))(comparison)
    misses = np.abs(left_out + constants(design, observed) - likelihood.left_out_nll(truth))
    is_exact = ~observed.is_index | problem.observed.family.isin(["lognormal", "ar1"]).to_numpy()
    found["left_out"] = misses[is_exact].max(initial=0)
    found["left_out_approximate"] = misses[~is_exact].max(initial=0)

    if has_walk:
        residuals = one_step_residuals(objective.effects, x, problem.last_years, lambda: None)
        found["one_step"] = outside(residuals[is_last], likelihood.one_step_ranges(truth))
    return found
