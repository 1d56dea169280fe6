"""The command line. It imports the numerical code only when a command runs."""

import atexit
import ctypes
import gc
import inspect
import platform
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option
from typer.core import TyperCommand

import krillfit
from krillfit import api
from krillfit.core.errors import ExportWarning, InputError
from krillfit.core.wording import LEGIBLY

if TYPE_CHECKING:
    from krillfit.core.result import Result

NOT_CONVERGED, BAD_INPUT = 1, 2
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3

app = typer.Typer(
    help="Condition Antarctic krill-predator operating models on data.",
    epilog="Exit status: 0 done; 1 written, but not converged; 2 bad input.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _option(kind: Any, metavar: str | None, help: str, *flags: str) -> Any:
    return Annotated[kind, Option(*flags, metavar=metavar, help=help)]


def _argument(kind: Any, metavar: str, help: str) -> Any:
    return Annotated[kind, Argument(metavar=metavar, help=help)]


def _several(kind: type, metavar: str, help: str) -> Any:
    return _option(list[kind] | None, metavar, f"{help} Repeatable.")  # type: ignore[valid-type]


# How each argument of the public functions is typed. Its default is the function's own.
_PARAMETERS = {
    "fit": _argument(str, "[FIT]", "A shipped fit, or the path of a TOML file."),
    "results": _argument(Path, "DIR", "A results folder."),
    "source": _argument(
        list[str],
        "SOURCE...",
        "A results folder; Foosa's folders or files; omp-1989; or predator-response.",
    ),
    "names": _argument(
        list[str] | None, "[NAME]...", "As in 'h[seals]' or 'seals[all,2007]/seals[all,1970]'."
    ),
    "checks": _argument(
        list[str] | None,
        "[CHECK]...",
        "jitter, retrospective, leave-out, self-test or effects. [default: all that apply]",
    ),
    "out": _option(Path | None, "DIR", "The results folder. [default: results/FIT]"),
    "set": _several(str, "NAME=VALUE", "Fix a parameter or change a setting."),
    "free": _several(str, "NAME", "Estimate this too."),
    "params": _option(Path | None, "FILE", "A name,value table, an export or a results folder."),
    "row": _option(int | None, "N", "Which of several sets in --params, from 1."),
    "observations": _several(Path, "FILE", "Use in place of the fit's own."),
    "add_observations": _several(Path, "FILE", "Use beside the fit's own."),
    "profile": _option(bool, None, "Find profile limits."),
    "level": _option(float | None, "P", "The confidence level of the limits."),
    "starts": _option(int | None, "N", "How many starts. [default: the fit's own]"),
    "seed": _option(int, "N", "The seed of the random numbers."),
    "noise": _option(bool, None, "Add random error to simulated.csv."),
    "workers": _option(int, "N", "Processes on this machine."),
    "scheduler": _option(str | None, "ADDRESS", "A Dask cluster's, in place of --workers."),
    "model": _option(Path | None, "FILE", "The .py file, for a model of your own."),
    "points": _option(int, "N", "About how many points on each curve."),
    "pair": _option(tuple[str, str] | None, "A B", "Find the joint region of these two."),
    "fits": _argument(list[Path], "DIR DIR...", "The results folders of fits."),
    "figures": _option(str, "F", "pdf, svg or png."),
    "tables": _option(str, "F", "docx, latex or csv."),
    "prior": _several(str, "NAME=PRIOR", "As in 'h[seals]=beta(2,2)'."),
    "method": _option(str, "NAME", "The sampler: nuts, mixture, or auto to let krillfit choose."),
    "chains": _option(int, "N", "How many chains."),
    "warmup": _option(int, "N", "Steps of tuning in each chain."),
    "draws": _option(int | None, "N", "Use this many joint draws from the posterior."),
    "target_accept": _option(float, "P", "Raise it against divergences."),
    "max_depth": _option(int, "N", "A draw takes at most 2^N steps."),
    "jitters": _option(int, "N", "Jittered starts."),
    "peels": _option(int, "N", "Years of data to peel off."),
    "replicates": _option(int, "N", "Data sets in the self-test."),
    "truth": _several(str, "NAME=VALUE", "A true value for the self-test."),
    "format": _option(str, "F", "csv, json, netcdf, r, admb or foosa."),
    "hessian": _option(bool, None, "Draw from the normal approximation.", "--hessian"),
    "allow_unconverged": _option(
        bool, None, "Use even what did not converge.", "--allow-unconverged"
    ),
    "catch": _several(float, "TONNES", "The total catch a year."),
    "gamma": _several(float, "RATE", "The harvest rate."),
    "allocation": _several(str, "NAME", "historical, demand, stock or stock-less-demand."),
    "rule": _several(str, "NAME", "fixed, feedback, reassess or a .py file."),
    "strategies": _option(str | None, "FILE", "A TOML file of strategies, or ccamlr."),
    "risk": _option(float | None, "P", "Find each strategy's largest catch within this risk."),
    "years": _option(int | None, "N", "Years of fishing."),
    "trials": _option(int | None, "N", "[default: the model's own]"),
    "batch": _option(int, "N", "Trials in one task. Changes no result."),
}
Body = Callable[[Callable[[], Any], dict[str, Any]], None]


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


class _Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        """Of an option that is given twice and takes one value, the parser keeps the last."""
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and not option.multiple:
                flag = option.opts[0]
                typer.echo(
                    f"Warning: {flag} is given {count} times. Only the last counts.", err=True
                )
        return super().parse_args(ctx, args)


def _command(function: Callable[..., Any], **own: Any) -> Callable[[Body], None]:
    """Make a command of a public function. The body gets a call of that, and its arguments."""
    declared, forms = inspect.signature(function).parameters, _PARAMETERS | own
    parameters = [
        each.replace(annotation=forms[name], default=None if each.default == () else each.default)
        for name, each in declared.items()
        if name != "progress"
    ]

    def register(body: Body) -> None:
        def command(**typed: Any) -> None:
            given = _for_python(typed) | ({"progress": True} if "progress" in declared else {})
            body(lambda: function(**given), given)

        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        app.command(function.__name__.replace("_", "-"), cls=_Command, help=body.__doc__)(command)

    return register


def _for_python(typed: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in typed.items() if value not in (None, [], ())}
    for name in given.keys() & {"set", "prior", "truth"}:
        given[name] = _pairs(f"--{name}", given[name])
    if "free" in given:
        given["free"] = [name.strip("'") for name in given["free"]]
    if "fit" in given and "out" not in given:
        from krillfit.fitting.opening import fit_name

        given["out"] = Path("results") / fit_name(given["fit"])
    return given


@_command(api.fit)
def _fit(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Fit a model, find profile limits, and write a report."""
    _finish(run(), given["out"])


@_command(api.simulate)
def _simulate(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Run a model at given values, without fitting."""
    _finish(run(), given["out"])


@_command(api.profile, level=_option(float | None, "P", "[default: the fit's level]"))
def _profile(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Add whole profile curves, of parameters or derived quantities, to a fit."""
    _finish(run(), given["results"], "pairs" if "pair" in given else "profile_limits")


@_command(api.reference_set)
def _reference_set(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Fit every member of a set of alternative assumptions."""
    try:
        result = run()
    except KeyboardInterrupt:
        typer.echo("Stopped. Finished members are saved: the same command carries on.", err=True)
        raise
    _finish(result, given["out"])


@_command(api.sample, draws=_option(int, "N", "Draws kept from each chain."))
def _sample(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Sample the posterior of a fit, and compare it with the prior and the profile."""
    from krillfit.reports import terminal

    terminal.show_posterior(result := run(), given["results"])
    if not result.record["posterior"]["converged"]:
        raise typer.Exit(NOT_CONVERGED)


@_command(api.diagnose)
def _diagnose(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Check a fit: jitter, retrospective, leaving out components, and a self-test."""
    from krillfit.reports import terminal

    terminal.show_diagnostics(run(), given["results"], given.get("checks", ()))


@_command(api.export, out=_option(Path, "PATH", "A file; for admb, a folder."))
def _export(run: Callable[[], Any], _given: dict[str, Any]) -> None:
    """Write conditioned parameter sets for other tools."""
    for path in _showing_warnings(run):
        typer.echo(f"Wrote {path}")


@_command(
    api.project,
    out=_option(Path | None, "DIR", "[default: SOURCE/projection, or in results/]"),
    set=_several(str, "NAME=VALUE", "A setting."),
)
def _project(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Project models under catch rules, and score the risks."""
    from krillfit.projection.sources import usual_folder

    out = given.setdefault("out", usual_folder(given["source"]))
    _finish(run(), out)


@_command(api.compare, out=_option(Path | None, "DIR", "[default: results/comparison]"))
def _compare(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Set fits side by side: estimates, trajectories, inputs and AIC."""
    out = given.setdefault("out", Path("results") / "comparison")
    _finish(run(), out)


@_command(api.report, out=_option(Path, "PATH", "A folder for the files.", "--out"))
def _report(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Write figures, tables and a methods paragraph as files for a paper."""
    paths = _showing_warnings(run)
    typer.echo(f"Wrote {len(paths)} files in {given['out']}. captions.txt lists them.")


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
    fit: Annotated[str, Argument(metavar="FIT", help="A shipped fit, or ccamlr.")],
    folder: Annotated[Path, Argument(metavar="FOLDER")],
) -> None:
    """Copy a shipped fit and its tables, to edit."""
    path = krillfit.init(fit, folder)
    command = "fit" if path.name == "fit.toml" else "project DIR --strategies"
    typer.echo(f"Copied {fit} to {folder}. Edit it, then run: krillfit {command} {path}")


def _pairs(flag: str, texts: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for text in texts:
        name, equals, value = text.strip("'").partition("=")  # cmd.exe leaves the quotes on
        if not (equals and name.strip()):
            raise InputError(f"{flag} {text}: write NAME=VALUE, with no space around the = sign.")
        if pairs.get(name.strip(), value.strip()) != value.strip():
            typer.echo(f"Warning: {flag} gives {name.strip()} twice. The last counts.", err=True)
        pairs[name.strip()] = value.strip()
    return pairs


def _showing_warnings(write: Callable[[], list[Path]]) -> list[Path]:
    with warnings.catch_warnings(record=True, action="always", category=ExportWarning) as remarks:
        paths = write()
    for remark in remarks:
        typer.echo(f"Warning: {remark.message}")
    return paths


def _finish(result: "Result", folder: Path, table: str = "") -> None:
    from krillfit.reports import terminal

    terminal.show_result(result, folder, table)
    if not result.converged:
        raise typer.Exit(NOT_CONVERGED)


def _keep_freed_memory() -> None:
    """glibc hands large arrays back at once, and mapping them anew took a third of a model run."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_MMAP_THRESHOLD, 30_000_000)  # about the most that it allows
        ctypes.CDLL(None).mallopt(_TRIM_THRESHOLD, 200_000_000)


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors=LEGIBLY)
    # The libraries make a million lasting objects. Looking through those for garbage, again and
    # again and then at exit, took a tenth of a short run.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    _keep_freed_memory()
    try:
        app(prog_name="krillfit")
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(BAD_INPUT)
