"""Sample the posterior of a stored fit, and set it beside the prior and the profile."""

import dataclasses
import importlib.util
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from krillfit.core.compiling import jit
from krillfit.core.errors import InputError
from krillfit.core.intervals import cutoff
from krillfit.core.model import Floats, Parameter
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit, level_of
from krillfit.core.result import Result
from krillfit.core.wording import listing, number
from krillfit.inference.posterior.density import Density
from krillfit.inputs.config import ParameterEntry
from krillfit.inputs.overrides import ParameterEditor
from krillfit.likelihood import priors
from krillfit.likelihood.residuals import new_observations
from krillfit.storage.posterior_file import posterior_file
from krillfit.workflows import tabulate
from krillfit.workflows.problem import Changes, Problem
from krillfit.workflows.profiling import stored_point
from krillfit.workflows.records import plain

if TYPE_CHECKING:
    from krillfit.inference.posterior.sampler import Chains

MOST_RHAT, LEAST_ESS, MOST_DIVERGENCES = 1.01, 400, 0.005
_TABLES = (
    "posterior",
    "posterior_draws",
    "posterior_densities",
    "posterior_trajectories",
    "intervals",
)
_TRAJECTORY_DRAWS = 1000
_PRIOR_QUANTILES = 20_000
_HISTOGRAM_BINS = 30
# Two intervals disagree when an end of one is off by this share of the other's width.
_DISAGREEMENT = 0.2


def require_extra() -> None:
    if not all(map(importlib.util.find_spec, ("numpyro", "arviz", "xarray", "h5netcdf"))):
        raise InputError(
            'sampling needs an extra. In the krillfit folder, run: pip install ".[mcmc]"'
        )


def sample(
    problem: Problem,
    result: Result,
    prior: Mapping[str, str],
    effort: Mapping[str, Any],
    progress: Progress,
) -> Result:
    from krillfit.inference.posterior import sampler  # needs the extra

    def set_priors(editor: ParameterEditor) -> list[str]:
        for pattern, text in prior.items():
            if not set(editor.find(pattern)) & set(problem.space.free_names):
                raise InputError(f"{pattern} is not estimated in this fit, so it has no prior.")
            editor.edit(pattern, ParameterEntry(prior=text))
        return []

    problem = problem.changed(Changes(finish=set_priors))
    best, space = stored_point(problem, result), problem.space
    if not space.free:
        raise InputError("this fit estimates nothing, so there is nothing to sample.")
    chains = sampler.run_chains(
        Density(problem.objective, best), best, sampler.Effort(**effort), progress
    )

    natural = np.apply_along_axis(space.natural, 2, chains.x)
    draws = {name: natural[:, :, i] for i, name in enumerate(space.free_names)}
    summary = pd.DataFrame(
        [(name, *sampler.diagnostics(values)) for name, values in draws.items()],
        columns=["name", "rhat", "ess_bulk", "ess_tail"],
    )
    divergences = float(chains.statistics["diverging"].mean())
    faults = list(_faults(summary, divergences))
    chain, draw = np.indices(chains.x.shape[:2]).reshape(2, -1) + 1
    flat = chains.x.reshape(-1, len(space.free))
    tables = {name: table for name, table in result.tables.items() if name not in _TABLES}
    tables["posterior_draws"] = tabulate.point_table(problem, list(flat), chain=chain, draw=draw)
    level = level_of(result.record)
    if not faults:
        summary = summary.join(
            pd.DataFrame([_summarise(p, x, level) for p, x in zip(space.free, flat.T, strict=True)])
        )
        tables["intervals"] = _intervals(space.free, result.estimates, summary, level)
        tables["posterior_densities"] = pd.concat(
            [_densities(p, x) for p, x in zip(space.free, flat.T, strict=True)], ignore_index=True
        )
        tables["posterior_trajectories"] = _trajectories(problem, chains, level, effort["seed"])
    texts = [str(priors.prior_of(parameter)) for parameter in space.free]
    tables["posterior"] = summary.assign(prior=texts, converged=not faults)

    facts = {"converged": not faults, "faults": faults, "divergences": divergences, **effort}
    attributes = {"fit_id": result.record["fit_id"], "converged": int(not faults)}
    return dataclasses.replace(
        result,
        record={**as_fit(result.record), "posterior": plain(facts)},
        tables=tables,
        files={
            **result.files,
            "posterior.nc": posterior_file(draws, chains.statistics, attributes),
        },
    )


def chosen_draws(
    result: Result, count: int, generator: np.random.Generator, *, allow_unconverged: bool
) -> pd.DataFrame:
    """Some of a stored posterior's draws, none of them twice."""
    if "posterior" not in result.record:
        raise InputError(
            "these results have no posterior. Run `krillfit sample` first; or, for an export, add "
            "--hessian for draws from the normal approximation."
        )
    if not (as_fit(result.record)["posterior"]["converged"] or allow_unconverged):
        raise InputError(
            "the chains did not converge, so their draws are not a posterior. To use them all the "
            "same, add --allow-unconverged."
        )
    draws = result.tables["posterior_draws"]
    if len(draws) < count:
        raise InputError(
            f"the posterior has only {len(draws):,} draws. Sample again with more --draws."
        )
    return draws.iloc[np.sort(generator.choice(len(draws), count, replace=False))]


def _faults(summary: pd.DataFrame, divergences: float) -> Iterator[str]:
    # Written so that NaN, from a chain that never moved, counts as a fault.
    if len(names := summary.name[~(summary.rhat <= MOST_RHAT)]):
        yield (
            "The chains disagree: R-hat is up to "
            f"{number(summary.rhat.max(skipna=False), 4) or 'infinity'}, and over {MOST_RHAT} for "
            f"{listing(names)}. Try more --draws and --warmup; if that fails, there may be "
            "several modes."
        )
    if len(names := summary.name[~(summary.ess_bulk >= LEAST_ESS)]):
        yield (
            "Too few effective draws: bulk ESS is as low as "
            f"{summary.ess_bulk.fillna(0).min():.0f}, and under {LEAST_ESS} for {listing(names)}. "
            "Try more --draws."
        )
    if divergences >= MOST_DIVERGENCES:
        yield (
            f"{divergences:.1%} of draws ended in a divergence, over the limit of "
            f"{MOST_DIVERGENCES:.1%}, so part of the posterior may be missed. Try --target-accept "
            "0.99, or firmer priors."
        )


def _on_scale(parameter: Parameter, values: Any) -> Floats:
    values = np.asarray(values, float)
    return np.log(values) if parameter.scale == "log" else values


def _in_units(parameter: Parameter, x: Floats) -> Floats:
    return np.exp(x) if parameter.scale == "log" else x


def _prior(parameter: Parameter) -> priors.Truncated:
    return priors.prior_of(parameter).distribution(parameter.lower, parameter.upper)


def _summarise(parameter: Parameter, x: Floats, level: float) -> dict[str, float]:
    natural = _in_units(parameter, x)
    lower, median, upper = np.quantile(natural, [(1 - level) / 2, 0.5, (1 + level) / 2])
    chances = (np.arange(_PRIOR_QUANTILES) + 0.5) / _PRIOR_QUANTILES
    prior_variance = _on_scale(parameter, _prior(parameter).quantiles(chances)).var()
    return {
        "mean": natural.mean(),
        "sd": natural.std(ddof=1),
        "median": median,
        "lower": lower,
        "upper": upper,
        "contraction": 1 - x.var(ddof=1) / prior_variance,
    }


def _densities(parameter: Parameter, x: Floats) -> pd.DataFrame:
    """Prior and posterior as histograms on the parameter's scale, over the range of the draws."""
    posterior, edges = np.histogram(x, _HISTOGRAM_BINS, density=True)
    ends = _in_units(parameter, edges)
    prior = np.diff(_prior(parameter).cdf(ends)) / np.diff(edges)
    return pd.DataFrame(
        {
            "name": parameter.name,
            "from": ends[:-1],
            "to": ends[1:],
            "prior": prior,
            "posterior": posterior,
        }
    )


def _intervals(
    parameters: tuple[Parameter, ...], estimates: pd.DataFrame, summary: pd.DataFrame, level: float
) -> pd.DataFrame:
    rows = []
    for parameter, fit, posterior in zip(
        parameters, estimates.itertuples(), summary.itertuples(), strict=True
    ):
        error = fit.se / fit.estimate if parameter.scale == "log" else fit.se
        ends = {
            "wald": _on_scale(parameter, fit.estimate)
            + math.sqrt(2 * cutoff(level)) * error * np.array([-1, 1]),
            "profile": _on_scale(parameter, [fit.lower, fit.upper]),
            "posterior": _on_scale(parameter, [posterior.lower, posterior.upper]),
        }
        standard = "posterior" if math.isnan(fit.lower) else "profile"
        allowed = _DISAGREEMENT * np.ptp(ends[standard])
        differing = [
            kind for kind, pair in ends.items() if np.abs(pair - ends[standard]).max() > allowed
        ]
        row = {"name": parameter.name, "estimate": fit.estimate, "median": posterior.median}
        for kind, pair in ends.items():
            row[f"{kind}_lower"], row[f"{kind}_upper"] = _in_units(parameter, pair)
        rows.append(
            row
            | {
                "disagreement": (
                    f"{' and '.join(differing)} against {standard}" if differing else ""
                )
            }
        )
    return pd.DataFrame(rows)


def _trajectories(problem: Problem, chains: "Chains", level: float, seed: int) -> pd.DataFrame:
    """Quantiles of each trajectory, and of a new observation of it with its group's usual error."""
    objective = problem.objective
    draws = chains.x.reshape(-1, chains.x.shape[-1])
    draws = draws[:: math.ceil(len(draws) / _TRAJECTORY_DRAWS)]

    def run(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        found = objective.trace(x)
        return found.quantities, found.comparison.dispersion

    quantities, dispersions = jax.device_get(jit(lambda xs: jax.lax.map(run, xs))(draws))
    table, reader = tabulate.series_points(problem, quantities.shape[1])
    runs = reader.values_of(quantities.T)

    # Evenly spread errors, the same in every year, keep the Monte Carlo noise out of the bands.
    chances = np.random.default_rng(seed).permutation((np.arange(len(draws)) + 0.5) / len(draws))
    observed = np.full_like(runs, np.nan)
    for group, rows in problem.observed[problem.observed.kind != "trend"].groupby("group"):
        rows = rows[rows.family == rows.family.mode()[0]]
        spread = np.sqrt(np.mean(dispersions[:, rows.index] ** 2, axis=1))
        own = (table.group == group).to_numpy()
        observed[own] = new_observations(problem.arrays, rows.index[0], runs[own], spread, chances)
    tails = [(1 - level) / 2, (1 + level) / 2]
    table["value"] = np.median(runs, axis=1)
    table["lower"], table["upper"] = np.quantile(runs, tails, axis=1)
    table["predictive_lower"], table["predictive_upper"] = np.quantile(observed, tails, axis=1)
    return table
