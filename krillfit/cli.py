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
from krillfit import api, options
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


def _annotation(option: options.Option) -> Any:
    if option.is_positional:
        return Annotated[option.kind, Argument(metavar=option.metavar, help=option.help)]
    return Annotated[option.kind, Option(*option.flags, metavar=option.metavar, help=option.help)]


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


def _command(function: Callable[..., Any]) -> Callable[[Body], None]:
    """Make a command of a public function. The body gets a call of that, and its arguments."""
    declared, forms = inspect.signature(function).parameters, options.of_command(function.__name__)
    parameters = [
        each.replace(
            annotation=_annotation(forms[name]),
            default=None if each.default == () else each.default,
        )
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


@_command(api.profile)
def _profile(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Add whole profile curves, of parameters or derived quantities, to a fit."""
    _finish(run(), given["results"], "pairs" if "pair" in given else "profile_limits")


@_command(api.reference_set)
def _reference_set(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Fit every member of a set of alternative assumptions."""
    try:
        result = run()
    except KeyboardInterrupt:
        typer.echo("Stopped. Finished members are saved: the same command resumes.", err=True)
        raise
    _finish(result, given["out"])


@_command(api.sample)
def _sample(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Sample the posterior of a fit, and compare it with the prior and the profile."""
    from krillfit.reports import terminal

    result = run()
    terminal.show_posterior(result, given["results"])
    if not result.record["posterior"]["converged"]:
        raise typer.Exit(NOT_CONVERGED)


@_command(api.diagnose)
def _diagnose(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Check a fit: jitter, retrospective, leaving out series, and a self-test."""
    from krillfit.reports import terminal

    terminal.show_diagnostics(run(), given["results"], given.get("checks", ()))


@_command(api.export)
def _export(run: Callable[[], Any], _given: dict[str, Any]) -> None:
    """Write conditioned parameter sets for other tools."""
    for path in _showing_warnings(run):
        typer.echo(f"Wrote {path}")


@_command(api.project)
def _project(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Project models under catch rules, and give the risks."""
    from krillfit.projection.sources import usual_folder

    out = given.setdefault("out", usual_folder(given["source"]))
    _finish(run(), out)


@_command(api.compare)
def _compare(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Compare fits: estimates, trajectories, inputs and AIC."""
    out = given.setdefault("out", Path("results") / "comparison")
    _finish(run(), out)


@_command(api.report)
def _report(run: Callable[[], Any], given: dict[str, Any]) -> None:
    """Write figures, tables and a methods section as files for a paper."""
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
