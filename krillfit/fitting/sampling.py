"""Sample the posterior of a stored fit, and set it beside the prior and the profile."""

import dataclasses
import importlib.util
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from krillfit.compiling.jit import jit
from krillfit.core.errors import InputError
from krillfit.core.intervals import cutoff
from krillfit.core.model import Floats, Parameter
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit, level_of
from krillfit.core.result import Result
from krillfit.core.wording import listing, number
from krillfit.fitting import effects, prior_checks, tabulate
from krillfit.fitting.problem import Changes, Problem
from krillfit.fitting.profiling import profile
from krillfit.fitting.records import plain, stored_point, with_findings
from krillfit.inference.evaluation.point import Point
from krillfit.inputs.config import ParameterEntry
from krillfit.inputs.observations.error_model import observation_numbers
from krillfit.inputs.overrides import ParameterEditor
from krillfit.likelihood import priors
from krillfit.likelihood.observations import constants
from krillfit.likelihood.prediction import left_out_nll
from krillfit.likelihood.residuals import new_observations
from krillfit.storage.posterior_file import posterior_file

if TYPE_CHECKING:
    from krillfit.inference.posterior.sampler import Posterior

MOST_DIVERGENCES = 0.005
_CONFLICT = "posterior-conflict"
_TABLES = (
    "posterior",
    "posterior_draws",
    "posterior_densities",
    "posterior_trajectories",
    "posterior_effects",
    "intervals",
    "pair_draws",
)
_TRAJECTORY_DRAWS = 1000
_PRIOR_QUANTILES = 20_000
_HISTOGRAM_BINS = 30
_CURVE_POINTS = 8  # of a profile that the fit left undrawn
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
    method: str,
    effort: Mapping[str, Any],
    progress: Progress,
) -> Result:
    from krillfit.inference.posterior import sampler  # needs the extra
    from krillfit.inference.posterior.chains import SamplerOptions, diagnostics

    def set_priors(editor: ParameterEditor) -> list[str]:
        for pattern, text in prior.items():
            if not set(editor.find(pattern)) & set(problem.space.free_names):
                raise InputError(f"{pattern} is not estimated in this fit, so it has no prior.")
            editor.edit(pattern, ParameterEntry(prior=text))
        return []

    fitted, problem = problem, problem.changed(Changes(finish=set_priors))
    space = problem.space
    if not space.free:
        raise InputError("this fit estimates nothing, so there is nothing to sample.")
    if "extremes" in result.tables and "profiles" not in result.tables:
        result = profile(fitted, result, (), level_of(result.record), _CURVE_POINTS, progress)
    best = problem.objective.local(stored_point(fitted, result).x)
    minima = [best, *_other_minima(problem, result)]
    found = sampler.sample(problem.objective, minima, method, SamplerOptions(**effort), progress)
    chains = found.chains

    natural = np.apply_along_axis(space.natural, 2, chains.x)
    draws = {name: natural[:, :, i] for i, name in enumerate(space.free_names)}
    summary = pd.DataFrame(diagnostics(natural), columns=["rhat", "ess_bulk", "ess_tail"])
    summary.insert(0, "name", space.free_names)
    divergences = float(np.mean(chains.statistics.get("diverging", 0)))
    faults = list(_faults(summary, divergences, found))
    chain, draw = np.indices(chains.x.shape[:2]).reshape(2, -1) + 1
    flat = chains.x.reshape(-1, len(space.free))
    tables = {name: table for name, table in result.tables.items() if name not in _TABLES}
    tables["posterior_draws"] = tabulate.point_table(problem, list(flat), chain=chain, draw=draw)
    level, extra, runs = level_of(result.record), {}, _runs(found)
    conflicts = []
    if not faults:
        summary = summary.join(
            pd.DataFrame([_summarise(p, x, level) for p, x in zip(space.free, flat.T, strict=True)])
        )
        conflicts = prior_checks.conflicts(
            space.free, summary["median"], _CONFLICT, "posterior median"
        )
        tables["intervals"] = _intervals(space.free, result.estimates, summary, level)
        tables["posterior_densities"] = pd.concat(
            [_densities(p, x) for p, x in zip(space.free, flat.T, strict=True)], ignore_index=True
        )
        tables["posterior_trajectories"] = _trajectories(problem, runs, level, effort["seed"])
        if problem.model.random:
            ends = np.quantile(runs.effects, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
            tables["posterior_effects"] = effects.labels(problem).assign(
                median=ends[0], sd=runs.effects.std(axis=0, ddof=1), lower=ends[1], upper=ends[2]
            )
        else:
            extra = {"median_nll": np.median(runs.nll), "least_nll": runs.nll.min()}
    texts = [str(priors.prior_of(parameter)) for parameter in space.free]
    tables["posterior"] = summary.assign(prior=texts, converged=not faults)

    facts = {"converged": not faults, "faults": faults, "divergences": divergences, **effort}
    facts |= {"method": found.method, "reason": found.reason, "thinning": chains.thinning, **extra}
    record = as_fit(result.record)
    findings = [*conflicts, *(each for each in result.findings if each.code != _CONFLICT)]
    pointwise = -runs.pointwise - constants(problem.objective.structure.design, problem.arrays)
    # A composition is left out whole, so its rows are added up under the first one's number.
    rows = np.unique(observation_numbers(problem.observed))
    pointwise = np.add.reduceat(pointwise, rows, axis=-1) if len(rows) else pointwise
    attributes = {"fit_id": result.record["fit_id"], "converged": int(not faults)}
    sampled = dataclasses.replace(
        result,
        record={**record, "posterior": plain(facts)},
        tables=tables,
        files={
            **result.files,
            "posterior.nc": posterior_file(draws, chains.statistics, pointwise, rows, attributes),
        },
    )
    return with_findings(sampled, findings)


def _other_minima(problem: Problem, result: Result) -> list[Point]:
    """Where the fit's searches ended, and any jittered starts, lowest first."""
    tables = [
        result.tables[name] for name in ("minima", "starts", "jitter") if name in result.tables
    ]
    ends = pd.concat(tables).dropna(subset="nll").sort_values("nll")
    points = tabulate.stored_points(problem, ends)
    return [point for point in points if math.isfinite(point.nll)]


def _faults(summary: pd.DataFrame, divergences: float, found: "Posterior") -> Iterator[str]:
    from krillfit.inference.posterior.chains import LEAST_ESS, MOST_RHAT

    # Written so that NaN, from a chain that never moved, counts as a fault.
    names = summary.name[~(summary.rhat <= MOST_RHAT)]
    if len(names):
        yield (
            "The chains disagree: R-hat is up to "
            f"{number(summary.rhat.max(skipna=False), 4) or 'infinity'}, and over {MOST_RHAT} for "
            f"{listing(names)}. Try more --draws and --warmup; if that fails, there may be "
            "several modes."
        )
    for kind in ("bulk", "tail"):
        sizes = summary[f"ess_{kind}"]
        names = summary.name[~(sizes >= LEAST_ESS)]
        if len(names):
            yield (
                f"Too few effective draws: {kind} ESS is as low as {sizes.fillna(0).min():.0f}, "
                f"and under {LEAST_ESS} for {listing(names)}. Try more --draws."
            )
    disagree = found.chains.walkers_disagree
    if disagree is not None and disagree.any():
        yield (
            f"The walkers that make up the chains disagree on {listing(summary.name[disagree])}. "
            "Some stay in one part of the posterior. Try more --warmup and --draws."
        )
    for mode, due, had in found.missed:
        yield (
            f"The chains missed a mode. About {due:.0%} of the posterior lies near the minimum at "
            f"−lnL {number(mode.nll, 5)}, but only {had:.1%} of the draws. Try --method mixture, "
            "with more --warmup."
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
        reach = math.sqrt(2 * cutoff(level)) * error
        ends = {
            "wald": np.clip(
                _on_scale(parameter, fit.estimate) + np.array([-reach, reach]),
                *_on_scale(parameter, [parameter.lower, parameter.upper]),
            ),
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


class _DrawnRuns(NamedTuple):
    """Each has a row for each of some draws; but `pointwise` has chains × draws × observations."""

    quantities: Any
    dispersions: Any
    nll: Any
    effects: Any
    pointwise: Any


def _runs(found: "Posterior") -> _DrawnRuns:
    def run(draw: tuple[jax.Array, jax.Array]) -> _DrawnRuns:
        own, drawn, _ = found.density.run(*draw)
        objective = found.density.objective
        left_out = left_out_nll(objective.structure.design, objective.observations, own.comparison)
        return _DrawnRuns(
            own.quantities, own.comparison.dispersion, own.parts.sum(), drawn, left_out
        )

    chains, runs = found.chains, jit(lambda each: jax.lax.map(run, each))
    step, parts = math.ceil(math.prod(chains.x.shape[:2]) / _TRAJECTORY_DRAWS), []
    for chain in zip(chains.x, chains.noise, strict=True):
        *others, pointwise = jax.device_get(runs(chain))
        parts.append([*(each[::step].copy() for each in others), pointwise[np.newaxis]])
    return _DrawnRuns(*map(np.concatenate, zip(*parts, strict=True)))


def _trajectories(problem: Problem, found: _DrawnRuns, level: float, seed: int) -> pd.DataFrame:
    """Quantiles of each trajectory and of a new observation of it."""
    quantities, dispersions, count = found.quantities, found.dispersions, len(found.nll)
    table, reader = tabulate.series_points(problem, quantities.shape[1])
    runs = reader.values_of(quantities.T)

    # Evenly spread errors, the same in every year, keep the Monte Carlo noise out of the bands.
    chances = np.random.default_rng(seed).permutation((np.arange(count) + 0.5) / count)
    observed = np.full_like(runs, np.nan)
    for group, rows in problem.observed.query("kind != 'trend' and bin == ''").groupby("group"):
        rows = rows[rows.family == rows.family.mode()[0]]
        spread = np.sqrt(np.mean(dispersions[:, rows.index] ** 2, axis=1))
        own = (table.group == group).to_numpy()
        like, first_parameter = rows.index[0], problem.objective.labels.size
        shapes = tuple(quantities[:, first_parameter + at[like]] for at in problem.arrays.shapes)
        observed[own] = new_observations(problem.arrays, like, runs[own], spread, shapes, chances)
    tails = [(1 - level) / 2, (1 + level) / 2]
    table["value"] = np.median(runs, axis=1)
    table["lower"], table["upper"] = np.quantile(runs, tails, axis=1)
    table["predictive_lower"], table["predictive_upper"] = np.quantile(observed, tails, axis=1)
    return table
