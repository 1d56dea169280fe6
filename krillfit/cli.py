"""The command line. It imports the numerical code only when a command runs."""

import atexit
import gc
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

import krillfit
from krillfit.core.errors import ExportWarning, InputError
from krillfit.core.wording import LEGIBLY

if TYPE_CHECKING:
    from krillfit.core.result import Result

NOT_CONVERGED, BAD_INPUT = 1, 2

app = typer.Typer(
    help="Condition Antarctic krill-predator operating models on data.",
    epilog="Exit status: 0 done; 1 written, but not converged; 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Fit = Annotated[str, Argument(metavar="[FIT]", help="A shipped fit, or the path of a TOML file.")]
Folder = Annotated[Path, Argument(metavar="DIR", help="A results folder.")]
Out = Annotated[
    Path | None, Option(metavar="DIR", help="The results folder. [default: results/FIT]")
]
Set = Annotated[
    list[str] | None,
    Option("--set", metavar="NAME=VALUE", help="Fix a parameter or change a setting. Repeatable."),
]
Free = Annotated[list[str] | None, Option(metavar="NAME", help="Estimate this too. Repeatable.")]
Params = Annotated[
    Path | None, Option(metavar="FILE", help="A name,value table, an export or a results folder.")
]
Row = Annotated[int | None, Option(metavar="N", help="Which of several sets in --params, from 1.")]
Observations = Annotated[
    list[Path] | None, Option(metavar="FILE", help="Use in place of the fit's own. Repeatable.")
]
AddObservations = Annotated[
    list[Path] | None, Option(metavar="FILE", help="Use beside the fit's own. Repeatable.")
]
Profile = Annotated[bool, Option(help="Find profile limits.")]
Level = Annotated[float, Option(metavar="P", help="The confidence level of the limits.")]
Starts = Annotated[
    int | None, Option(metavar="N", help="How many starts. [default: the fit's own]")
]
Seed = Annotated[int, Option(metavar="N", help="The seed of the random numbers.")]
WorkerCount = Annotated[int, Option("--workers", metavar="N", help="Processes on this machine.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="A Dask cluster's, in place of --workers.")
]
OwnModel = Annotated[
    Path | None, Option(metavar="FILE", help="The .py file, for a model of your own.")
]


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"krillfit {krillfit.__version__}")
        raise typer.Exit


@app.callback()
def _global_options(
    version: Annotated[
        bool, Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command("fit")
def _fit(
    fit: Fit = "smom",
    out: Out = None,
    changes: Set = None,
    free: Free = None,
    params: Params = None,
    row: Row = None,
    observations: Observations = None,
    add_observations: AddObservations = None,
    profile: Profile = True,
    level: Level = 0.95,
    starts: Starts = None,
    seed: Seed = 0,
) -> None:
    """Fit a model, find profile limits, and write a report."""
    shared = _shared(fit, out, changes, free, observations, add_observations)
    shared |= {"profile": profile, "level": level, "starts": starts, "seed": seed, "progress": True}
    _finish(krillfit.fit(fit, params=params, row=row, **shared), shared["out"])


@app.command("simulate")
def _simulate(
    fit: Fit = "smom",
    out: Out = None,
    changes: Set = None,
    free: Free = None,
    params: Params = None,
    row: Row = None,
    observations: Observations = None,
    add_observations: AddObservations = None,
    noise: Annotated[bool, Option(help="Add random error to simulated.csv.")] = False,
    seed: Seed = 0,
) -> None:
    """Run a model at given values, without fitting."""
    shared = _shared(fit, out, changes, free, observations, add_observations)
    result = krillfit.simulate(fit, params=params, row=row, noise=noise, seed=seed, **shared)
    _finish(result, shared["out"])


@app.command("profile")
def _profile(
    folder: Folder,
    names: Annotated[
        list[str] | None,
        Argument(
            metavar="[NAME]...", help="As in 'h[seals]' or 'seals[all,2007]/seals[all,1970]'."
        ),
    ] = None,
    level: Annotated[float | None, Option(metavar="P", help="[default: the fit's level]")] = None,
    points: Annotated[int, Option(metavar="N", help="About how many points on each curve.")] = 40,
    model: OwnModel = None,
) -> None:
    """Add whole profile curves, of parameters or derived quantities, to a fit."""
    result = krillfit.profile(
        folder, names or (), level=level, points=points, model=model, progress=True
    )
    _finish(result, folder, "profile_limits")


@app.command("reference-set")
def _reference_set(
    fit: Fit = "smom",
    out: Out = None,
    changes: Set = None,
    free: Free = None,
    observations: Observations = None,
    add_observations: AddObservations = None,
    profile: Profile = True,
    level: Level = 0.95,
    starts: Starts = None,
    seed: Seed = 0,
    workers: WorkerCount = 1,
    scheduler: Scheduler = None,
) -> None:
    """Fit every member of a set of alternative assumptions."""
    shared = _shared(fit, out, changes, free, observations, add_observations)
    shared |= {"profile": profile, "level": level, "starts": starts, "seed": seed, "progress": True}
    try:
        result = krillfit.reference_set(fit, workers=workers, scheduler=scheduler, **shared)
    except KeyboardInterrupt:
        typer.echo("Stopped. Finished members are saved: the same command carries on.", err=True)
        raise
    _finish(result, shared["out"])


@app.command("sample")
def _sample(
    folder: Folder,
    prior: Annotated[
        list[str] | None,
        Option(metavar="NAME=PRIOR", help="As in 'h[seals]=beta(2,2)'. Repeatable."),
    ] = None,
    chains: Annotated[int, Option(metavar="N")] = 4,
    warmup: Annotated[int, Option(metavar="N", help="Steps of tuning in each chain.")] = 300,
    draws: Annotated[int, Option(metavar="N", help="Draws kept from each chain.")] = 800,
    target_accept: Annotated[
        float, Option(metavar="P", help="Raise it against divergences.")
    ] = 0.9,
    max_depth: Annotated[int, Option(metavar="N", help="A draw takes at most 2^N steps.")] = 10,
    seed: Seed = 0,
    model: OwnModel = None,
) -> None:
    """Sample the posterior of a fit, and compare it with the prior and the profile."""
    from krillfit.reports import terminal

    result = krillfit.sample(
        folder,
        prior=_pairs("--prior", prior),
        chains=chains,
        warmup=warmup,
        draws=draws,
        target_accept=target_accept,
        max_depth=max_depth,
        seed=seed,
        model=model,
        progress=True,
    )
    terminal.show_posterior(result, folder)
    if not result.record["posterior"]["converged"]:
        raise typer.Exit(NOT_CONVERGED)


@app.command("diagnose")
def _diagnose(
    folder: Folder,
    checks: Annotated[
        list[str] | None,
        Argument(
            metavar="[CHECK]...",
            help="jitter, retrospective, leave-out or self-test. [default: all]",
        ),
    ] = None,
    jitters: Annotated[int, Option(metavar="N", help="Jittered starts.")] = 20,
    peels: Annotated[int, Option(metavar="N", help="Years of data to peel off.")] = 5,
    replicates: Annotated[int, Option(metavar="N", help="Data sets in the self-test.")] = 50,
    truth: Annotated[
        list[str] | None,
        Option(metavar="NAME=VALUE", help="A true value for the self-test. Repeatable."),
    ] = None,
    seed: Seed = 0,
    model: OwnModel = None,
    workers: WorkerCount = 1,
    scheduler: Scheduler = None,
) -> None:
    """Check a fit: jitter, retrospective, leaving out components, and a self-test."""
    from krillfit.reports import terminal

    result = krillfit.diagnose(
        folder,
        checks or (),
        jitters=jitters,
        peels=peels,
        replicates=replicates,
        truth=_pairs("--truth", truth),
        workers=workers,
        scheduler=scheduler,
        seed=seed,
        model=model,
        progress=True,
    )
    terminal.show_diagnostics(result, folder, checks or ())


@app.command("export")
def _export(
    folder: Folder,
    format: Annotated[str, Option(metavar="F", help="csv, json, netcdf, r, admb or foosa.")],
    out: Annotated[Path, Option(metavar="PATH", help="A file; for admb, a folder.")],
    draws: Annotated[
        int | None, Option(metavar="N", help="Joint draws from the posterior.")
    ] = None,
    hessian: Annotated[
        bool, Option("--hessian", help="Draw from the normal approximation.")
    ] = False,
    allow_unconverged: Annotated[
        bool, Option("--allow-unconverged", help="Export even what did not converge.")
    ] = False,
    seed: Seed = 0,
    model: OwnModel = None,
) -> None:
    """Write conditioned parameter sets for other tools."""
    with warnings.catch_warnings(record=True, action="always", category=ExportWarning) as remarks:
        paths = krillfit.export(
            folder,
            format,
            out,
            draws=draws,
            hessian=hessian,
            allow_unconverged=allow_unconverged,
            seed=seed,
            model=model,
        )
    for remark in remarks:
        typer.echo(f"Warning: {remark.message}")
    for path in paths:
        typer.echo(f"Wrote {path}")


@app.command("project")
def _project(
    sources: Annotated[
        list[str],
        Argument(
            metavar="SOURCE...",
            help="A results folder; Foosa's folders or files; omp-1989; or predator-response.",
        ),
    ],
    out: Annotated[
        Path | None, Option(metavar="DIR", help="[default: SOURCE/projection, or in results/]")
    ] = None,
    catch: Annotated[
        list[float] | None, Option(metavar="TONNES", help="The total catch a year. Repeatable.")
    ] = None,
    gamma: Annotated[
        list[float] | None, Option(metavar="RATE", help="The harvest rate. Repeatable.")
    ] = None,
    allocation: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="historical, demand, stock or stock-less-demand. Repeatable."),
    ] = None,
    rule: Annotated[
        list[str] | None, Option(metavar="NAME", help="fixed, feedback or a .py file. Repeatable.")
    ] = None,
    changes: Annotated[
        list[str] | None, Option("--set", metavar="NAME=VALUE", help="A setting. Repeatable.")
    ] = None,
    years: Annotated[int | None, Option(metavar="N", help="Years of fishing.")] = None,
    trials: Annotated[int | None, Option(metavar="N", help="[default: the model's own]")] = None,
    draws: Annotated[
        int | None, Option(metavar="N", help="Start from this many posterior draws.")
    ] = None,
    allow_unconverged: Annotated[
        bool, Option("--allow-unconverged", help="Project even what did not converge.")
    ] = False,
    seed: Seed = 0,
    batch: Annotated[int, Option(metavar="N", help="Trials in one task. Changes no result.")] = 500,
    workers: WorkerCount = 1,
    scheduler: Scheduler = None,
) -> None:
    """Project models under catch rules, and score the risks."""
    from krillfit.workflows.projection_sources import usual_folder

    out = out or usual_folder(sources)
    result = krillfit.project(
        sources,
        out=out,
        catch=catch or (),
        gamma=gamma or (),
        allocation=allocation or (),
        rule=rule or (),
        set=_pairs("--set", changes),
        years=years,
        trials=trials,
        draws=draws,
        allow_unconverged=allow_unconverged,
        seed=seed,
        batch=batch,
        workers=workers,
        scheduler=scheduler,
        progress=True,
    )
    _finish(result, out)


@app.command("list")
def _list(
    fit: Annotated[str | None, Argument(metavar="[FIT]", help="Show all of this fit.")] = None,
) -> None:
    """Show the shipped fits, or one fit's parameters and settings."""
    from krillfit.reports import terminal

    if fit is None:
        fits = krillfit.list_fits()
        terminal.show_fits(fits, [krillfit.list_parameters(name) for name in fits.name])
    else:
        terminal.show_parameters(krillfit.list_parameters(fit))


@app.command("init")
def _init(
    fit: Annotated[str, Argument(metavar="FIT", help="A shipped fit.")],
    folder: Annotated[Path, Argument(metavar="FOLDER")],
) -> None:
    """Copy a shipped fit and its tables, to edit."""
    path = krillfit.init(fit, folder)
    typer.echo(f"Copied {fit} to {folder}. Edit it, then run: krillfit fit {path}")


def _pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts or ():
        name, equals, value = text.strip("'").partition("=")  # cmd.exe leaves the quotes on
        if not (equals and name.strip()):
            raise InputError(f"{flag} {text}: write NAME=VALUE, with no space around the = sign.")
        if pairs.get(name.strip(), value.strip()) != value.strip():
            typer.echo(f"Warning: {flag} gives {name.strip()} twice. The last counts.", err=True)
        pairs[name.strip()] = value.strip()
    return pairs


def _shared(
    fit: str,
    out: Path | None,
    changes: list[str] | None,
    free: list[str] | None,
    observations: list[Path] | None,
    add_observations: list[Path] | None,
) -> dict[str, Any]:
    """The arguments of every function that opens a fit."""
    from krillfit.workflows.opening import fit_name

    return {
        "out": out or Path("results") / fit_name(fit),
        "set": _pairs("--set", changes),
        "free": [name.strip("'") for name in free or ()],
        "observations": observations or None,
        "add_observations": add_observations or (),
    }


def _finish(result: "Result", folder: Path, table: str = "") -> None:
    from krillfit.reports import terminal

    terminal.show_result(result, folder, table)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=LEGIBLY)
    # The libraries make a million lasting objects. Looking through those for garbage, again and
    # again and then at exit, took a tenth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    try:
        app(prog_name="krillfit")
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(BAD_INPUT)
