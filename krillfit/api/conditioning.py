"""The functions that fit a model, and those that add to a fit."""

# The command line reads these signatures, so each function imports the numerical code for itself.
from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from krillfit.core.progress import Progress
from krillfit.core.records import level_of
from krillfit.core.registry import MAIN_FIT
from krillfit.jobs import extend_results, run_job
from krillfit.options import check_options

if TYPE_CHECKING:
    from krillfit.core.result import Result
    from krillfit.fitting.opening import Data, Location
    from krillfit.fitting.problem import Problem
    from krillfit.inputs.config import Value
    from krillfit.inputs.files import ModelObject


def fit(
    fit: Location | ModelObject = MAIN_FIT,
    *,
    out: Location | None = None,
    set: Mapping[str, Value] | None = None,
    free: str | Sequence[str] = (),
    params: Location | None = None,
    row: int | None = None,
    observations: Data | Sequence[Data] | None = None,
    add_observations: Data | Sequence[Data] = (),
    profile: bool = True,
    level: float = 0.95,
    starts: int | None = None,
    seed: int = 0,
    bias_correct: bool = False,
    progress: bool = False,
) -> Result:
    """Estimate the free parameters, with profile limits at `level` unless `profile` is false.

    `set` fixes parameters or changes settings, and `free` names more parameters to estimate.
    `params` is a file of starts, and `row` picks one of its sets. `observations` replace the
    fit's own and `add_observations` join them; each is a path or a DataFrame, or a list of those.
    With `bias_correct`, derived quantities and trajectories get a column `bias_corrected`.
    """
    from krillfit.fitting import opening, pipeline

    check_options("fit", locals())
    problem = opening.open_fit(
        fit,
        changes=set,
        free=free,
        params=params,
        row=row,
        observations=observations,
        add_observations=add_observations,
    )
    options = pipeline.options_for(problem, starts, seed, level, profile, bias_correct)
    return run_job(lambda bars: pipeline.fit(problem, options, bars), out, progress)


def simulate(
    fit: Location | ModelObject = MAIN_FIT,
    *,
    out: Location | None = None,
    set: Mapping[str, Value] | None = None,
    free: str | Sequence[str] = (),
    params: Location | None = None,
    row: int | None = None,
    observations: Data | Sequence[Data] | None = None,
    add_observations: Data | Sequence[Data] = (),
    noise: bool = False,
    seed: int = 0,
    progress: bool = False,
) -> Result:
    """Run the model at the values in `params` and `set`; other free parameters take their starts.

    The table `simulated` holds what the model would have observed, with random error if `noise`.
    """
    from krillfit.fitting import opening, simulation

    check_options("simulate", locals())
    problem = opening.open_fit(
        fit,
        changes=set,
        free=free,
        params=params,
        row=row,
        fix_params=True,
        observations=observations,
        add_observations=add_observations,
    )
    return run_job(
        lambda bars: simulation.simulate(problem, noise=noise, seed=seed, progress=bars),
        out,
        progress,
    )


def reference_set(
    fit: Location = MAIN_FIT,
    *,
    out: Location | None = None,
    set: Mapping[str, Value] | None = None,
    free: str | Sequence[str] = (),
    observations: Data | Sequence[Data] | None = None,
    add_observations: Data | Sequence[Data] = (),
    profile: bool = True,
    level: float = 0.95,
    starts: int | None = None,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Fit every member of the grid under [reference_set]. Other arguments are as for `fit`.

    Members are shared among `workers` processes, or over the Dask cluster at `scheduler`. With
    `out`, each is saved as it finishes, and a run that was interrupted carries on from those.
    """
    from krillfit.core.workers import Workers
    from krillfit.fitting import opening, pipeline, reference_sets

    check_options("reference_set", locals())
    pool, folder = Workers(workers, scheduler), None if out is None else Path(out).expanduser()
    problem = opening.open_fit(
        fit, changes=set, free=free, observations=observations, add_observations=add_observations
    )
    options = pipeline.options_for(problem, starts, seed, level, profile)
    return run_job(
        lambda bars: reference_sets.reference_set(problem, options, pool, folder, bars),
        out,
        progress,
    )


def profile(
    results: Result | Location,
    names: str | Sequence[str] = (),
    *,
    level: float | None = None,
    points: int = 40,
    model: Location | ModelObject | None = None,
    pair: Sequence[str] = (),
    progress: bool = False,
) -> Result:
    """Add profile curves to a fit: by default, those of all its free parameters.

    A name is a parameter, a derived value, `group[area,year]`, or a ratio `A/B` of two of those.
    `pair` names two whose joint confidence region is wanted.
    A results folder is updated in place. `model` is the .py file, for a model of your own.
    """
    from krillfit.fitting import pairs, profiling

    check_options("profile", locals())
    wanted = [names] if isinstance(names, str) else names

    def extend(result: Result, problem: Problem, bars: Progress) -> Result:
        chosen = level_of(result.record) if level is None else level
        if wanted or not pair:
            result = profiling.profile(problem, result, wanted, chosen, points, bars)
        return pairs.profile_pair(problem, result, pair, chosen, points, bars) if pair else result

    return extend_results(results, model, extend, progress)


def sample(
    results: Result | Location,
    *,
    prior: Mapping[str, str] | None = None,
    method: str = "auto",
    chains: int = 4,
    warmup: int = 300,
    draws: int = 800,
    target_accept: float = 0.9,
    max_depth: int = 10,
    seed: int = 0,
    model: Location | ModelObject | None = None,
    progress: bool = False,
) -> Result:
    """Add a posterior to a fit. `record["posterior"]["converged"]` says whether it is one.

    `prior` gives priors in place of the TOML's, as in {"h[seals]": "beta(2, 2)"}. `method` is
    "nuts" or "mixture"; "auto" takes NUTS unless the model has margins or several modes.
    """
    from krillfit.fitting import sampling

    sampling.require_extra()
    check_options("sample", locals())
    effort = {
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "target_accept": target_accept,
        "max_depth": max_depth,
        "seed": seed,
    }
    return extend_results(
        results,
        model,
        lambda result, problem, bars: sampling.sample(
            problem, result, prior or {}, method, effort, bars
        ),
        progress,
    )


def diagnose(
    results: Result | Location,
    checks: str | Sequence[str] = (),
    *,
    jitters: int = 20,
    peels: int = 5,
    replicates: int = 50,
    truth: Mapping[str, Value] | None = None,
    seed: int = 0,
    model: Location | ModelObject | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Add checks to a fit: `jitter`, `retrospective`, `leave-out` and `self-test`, or all four.

    `effects` makes the checks of random effects that the fit of a large model leaves out. If they
    are still to be made, they are among the default checks.

    The self-test simulates from the estimates, or from `truth` where that gives a value. Its
    replicates are shared among `workers` processes, or over the Dask cluster at `scheduler`.
    """
    from krillfit.core.workers import Workers
    from krillfit.fitting import diagnostics
    from krillfit.inputs.model_inputs import as_number

    check_options("diagnose", locals())
    values = {name: as_number(name, value) for name, value in (truth or {}).items()}
    request = diagnostics.CheckOptions(
        [checks] if isinstance(checks, str) else checks,
        jitters,
        peels,
        replicates,
        values,
        seed,
        Workers(workers, scheduler),
    )
    return extend_results(
        results,
        model,
        lambda result, problem, bars: diagnostics.diagnose(problem, result, request, bars),
        progress,
    )
