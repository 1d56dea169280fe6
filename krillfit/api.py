"""The public functions. Each command is a thin call of one of them.

`fit` is the name of a shipped fit, or the path of a TOML file or of a model's .py file. With `out`,
a function also writes a results folder there, report included. Bad input raises `InputError`.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd
from threadpoolctl import threadpool_limits

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.progress import Progress, no_progress
from krillfit.core.result import Result
from krillfit.core.workers import Workers
from krillfit.inputs import shipped
from krillfit.inputs.config import Value, read_config
from krillfit.inputs.model_inputs import as_number
from krillfit.projection.rules import Rule
from krillfit.reports.page import render
from krillfit.reports.terminal import progress_bars
from krillfit.storage import folder as folders
from krillfit.storage.exports import admb
from krillfit.workflows import (
    diagnostics,
    exporting,
    fitting,
    opening,
    profiling,
    projecting,
    projection_sources,
    reference_sets,
    sampling,
    simulation,
    tabulate,
)
from krillfit.workflows.opening import Data, Location
from krillfit.workflows.options import Options, check_count, check_level, check_seed
from krillfit.workflows.problem import Problem
from krillfit.workflows.records import reopen


def fit(
    fit: Location = "smom",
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
    progress: bool = False,
) -> Result:
    """Estimate the free parameters, with profile limits at `level` unless `profile` is false.

    `set` fixes parameters or changes settings, and `free` names more parameters to estimate.
    `params` is a file of starts, and `row` picks one of its sets. `observations` replace the
    fit's own and `add_observations` join them; each is a path or a DataFrame, or a list of those.
    """
    problem = opening.open_fit(
        fit,
        changes=set,
        free=free,
        params=params,
        row=row,
        observations=observations,
        add_observations=add_observations,
    )
    options = _options(problem, starts, seed, level, profile)
    return _run(lambda bars: fitting.fit(problem, options, bars), out, progress)


def simulate(
    fit: Location = "smom",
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
) -> Result:
    """Run the model at the values in `params` and `set`; other free parameters take their starts.

    The table `simulated` holds what the model would have observed, with random error if `noise`.
    """
    check_seed(seed)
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
    return _run(lambda _: simulation.simulate(problem, noise=noise, seed=seed), out)


def reference_set(
    fit: Location = "smom",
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
    pool, folder = Workers(workers, scheduler), None if out is None else Path(out).expanduser()
    problem = opening.open_fit(
        fit, changes=set, free=free, observations=observations, add_observations=add_observations
    )
    options = _options(problem, starts, seed, level, profile)
    return _run(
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
    model: Location | None = None,
    progress: bool = False,
) -> Result:
    """Add profile curves to a fit: by default, those of all its free parameters.

    A name is a parameter, a derived value, `group[area,year]`, or a ratio `A/B` of two of those.
    A results folder is updated in place. `model` is the .py file, for a model of your own.
    """
    check_count("points", points, 4, limits.CURVE_POINTS)
    wanted = [names] if isinstance(names, str) else names

    def extend(result: Result, problem: Problem, bars: Progress) -> Result:
        chosen = result.record.get("level", 0.95) if level is None else level
        check_level(chosen)
        return profiling.profile(problem, result, wanted, chosen, points, bars)

    return _extend(results, model, extend, progress)


def sample(
    results: Result | Location,
    *,
    prior: Mapping[str, str] | None = None,
    chains: int = 4,
    warmup: int = 300,
    draws: int = 800,
    target_accept: float = 0.9,
    max_depth: int = 10,
    seed: int = 0,
    model: Location | None = None,
    progress: bool = False,
) -> Result:
    """Add a posterior to a fit, by NUTS. `record["posterior"]["converged"]` says whether it is one.

    `prior` gives priors in place of the TOML's, as in {"h[seals]": "beta(2, 2)"}.
    """
    sampling.require_extra()
    check_count("chains", chains, 2, limits.CHAINS)
    check_count("warmup", warmup, 20, limits.DRAWS)
    check_count("draws", draws, 10, limits.DRAWS)
    check_seed(seed)
    check_count("max_depth", max_depth, 1, 15)
    if not 0.5 <= target_accept < 1:
        raise InputError(f"target_accept is {target_accept}, but must be at least 0.5 and under 1.")
    effort = {
        "chains": chains,
        "warmup": warmup,
        "draws": draws,
        "target_accept": target_accept,
        "max_depth": max_depth,
        "seed": seed,
    }
    return _extend(
        results,
        model,
        lambda result, problem, bars: sampling.sample(problem, result, prior or {}, effort, bars),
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
    model: Location | None = None,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Add checks to a fit: `jitter`, `retrospective`, `leave-out` and `self-test`, or all four.

    The self-test simulates from the estimates, or from `truth` where that gives a value. Its
    replicates are shared among `workers` processes, or over the Dask cluster at `scheduler`.
    """
    for name, count in (("jitters", jitters), ("peels", peels), ("replicates", replicates)):
        check_count(name, count, 1, limits.REPLICATES)
    check_seed(seed)
    values = {name: as_number(name, value) for name, value in (truth or {}).items()}
    request = diagnostics.Request(
        [checks] if isinstance(checks, str) else checks,
        jitters,
        peels,
        replicates,
        values,
        seed,
        Workers(workers, scheduler),
    )
    return _extend(
        results,
        model,
        lambda result, problem, bars: diagnostics.diagnose(problem, result, request, bars),
        progress,
    )


def export(
    results: Result | Location,
    format: str,
    out: Location,
    *,
    draws: int | None = None,
    hessian: bool = False,
    allow_unconverged: bool = False,
    seed: int = 0,
    model: Location | None = None,
) -> list[Path]:
    """Write parameter sets as csv, json, netcdf, r, admb or foosa. Returns the paths written.

    The sets are the best fit, or a reference set's members; or `draws` from the posterior, or if
    `hessian` from the normal approximation. For admb, `out` is a folder or the path of the .par.
    """
    if draws is not None:
        check_count("draws", draws, 1, limits.EXPORTED_DRAWS)
    check_seed(seed)
    result = results if isinstance(results, Result) else load(results)
    request = exporting.Request(format.casefold(), draws, hessian, allow_unconverged, seed)
    files = exporting.export(
        result,
        request,
        Path(out).expanduser(),
        lambda: reopen(result, None if model is None else Path(model)),
    )
    folders.write_files(files, None if isinstance(results, Result) else Path(results).expanduser())
    return list(files)


def project(
    source: Result | Location | Sequence[Result | Location],
    *,
    out: Location | None = None,
    catch: float | Sequence[float] = (),
    gamma: float | Sequence[float] = (),
    allocation: str | int | Sequence[str | int] = (),
    rule: Location | Rule | Sequence[Location | Rule] = (),
    set: Mapping[str, Value] | None = None,
    years: int | None = None,
    trials: int | None = None,
    draws: int | None = None,
    allow_unconverged: bool = False,
    seed: int = 0,
    batch: int = 500,
    workers: int = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Result:
    """Run seeded trials of fishing against their unfished twins, and score the risks.

    `source` is the results of SMOM with dynamic krill; any number of Foosa's results or parameter
    files; or `omp-1989` or `predator-response`. `catch` is in tonnes a year, and `gamma` is a
    harvest rate. A `rule` is a shipped one's name, a function, or a .py file that defines `rule`.
    """
    request = projection_sources.request(catch, gamma, allocation, rule, years)
    for name, count, least, most in (
        ("trials", trials, 2, limits.TRIALS),
        ("draws", draws, 1, limits.EXPORTED_DRAWS),
        ("batch", batch, 1, limits.TRIALS),
    ):
        if count is not None:
            check_count(name, count, least, most)
    check_seed(seed)
    effort = projecting.Effort(
        trials, seed, draws, allow_unconverged, batch, Workers(workers, scheduler)
    )
    subject, settings = projection_sources.gather(source, set or {})
    return _run(
        lambda bars: projecting.project(subject, request, settings, effort, bars), out, progress
    )


def read_admb(path: Location) -> pd.DataFrame:
    """Read one of ADMB's .par, .pin, .std, .cor or .psv files. An array's entries count from 1."""
    return admb.read(Path(path).expanduser())


def load(folder: Location) -> Result:
    """Open a results folder. No code in it is run."""
    return folders.read(Path(folder).expanduser())


def save(result: Result, folder: Location) -> None:
    """Write a results folder, report included."""
    _run(lambda _: result, folder)


def list_fits() -> pd.DataFrame:
    """The name and title of each shipped fit."""
    rows = [(name, read_config(path).title) for name, path in shipped.fits().items()]
    return pd.DataFrame(rows, columns=["name", "title"])


def list_parameters(fit: Location = "smom") -> pd.DataFrame:
    """A fit's parameters, with their values or starts, and then its settings."""
    problem = opening.open_fit(fit)
    settings = [
        {"name": name, "value": value, "role": "setting"}
        for name, value in problem.settings.items()
    ]
    table = tabulate.parameter_table(problem, problem.space.start)
    return pd.DataFrame([*table.to_dict("records"), *settings], columns=table.columns)


def init(fit: str, folder: Location) -> Path:
    """Copy a shipped fit and its tables into `folder`, to edit. Returns the path of its TOML."""
    return opening.copy_fit(fit, Path(folder).expanduser())


def _options(
    problem: Problem, starts: int | None, seed: int, level: float, profile: bool
) -> Options:
    return Options(problem.config.starts if starts is None else starts, seed, level, bool(profile))


@contextlib.contextmanager
def _progress(shown: bool) -> Iterator[Progress]:
    with progress_bars() if shown else contextlib.nullcontext(no_progress) as bars:
        yield bars


def _run(job: Callable[[Progress], Result], out: Location | None, progress: bool = False) -> Result:
    folder = None if out is None else Path(out).expanduser()
    reservation = contextlib.nullcontext() if folder is None else folders.reserved(folder)
    # On matrices this small, BLAS threads spend far longer waiting than working.
    with reservation, threadpool_limits(1, user_api="blas"), _progress(progress) as bars:
        result = job(bars)
        if folder is not None:
            advance = bars("Report", 1)
            folders.write(folder, result, render(result))
            advance()
    return result


def _extend(
    results: Result | Location,
    model: Location | None,
    job: Callable[[Result, Problem, Progress], Result],
    progress: bool,
) -> Result:
    """Run a job on earlier results. Those in a folder are replaced by what it returns."""

    def run(bars: Progress) -> Result:
        result = results if isinstance(results, Result) else load(results)
        return job(result, reopen(result, None if model is None else Path(model)), bars)

    return _run(run, None if isinstance(results, Result) else results, progress)
