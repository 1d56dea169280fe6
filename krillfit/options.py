"""Each option of the commands and the public functions: its type, its help and its range.

Its default is in the signature of the function.
"""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown

Check = Callable[[str, Any], None]  # of an option's name and value


@dataclass(frozen=True)
class Option:
    kind: Any  # as it is typed on the command line
    metavar: str | None
    help: str
    check: Check | None = None
    flags: Sequence[str] = ()  # if not the usual ones
    is_positional: bool = False


def _argument(kind: Any, metavar: str, help: str) -> Option:
    return Option(kind, metavar, help, is_positional=True)


def _several(kind: type, metavar: str, help: str) -> Option:
    return Option(list[kind] | None, metavar, f"{help} Repeatable.")  # type: ignore[valid-type]


def _count(least: int, most: int) -> Check:
    def check(name: str, value: Any) -> None:
        if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
            raise InputError(
                f"{name} is {value}, but must be a whole number from {least} to {most:,}."
            )

    return check


def _share(least: float, most: float, *, usual: float) -> Check:
    def check(name: str, value: Any) -> None:
        if not least <= value <= most:
            raise InputError(
                f"{name} is {value}, but must be a share from {least} to under 1, such as {usual}."
            )

    return check


def _one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> None:
        if value not in choices:
            raise InputError(unknown(name.replace("_", " "), str(value), choices))

    return check


_LEVEL = _share(0.01, 0.999999, usual=0.95)
_REPLICATES = _count(1, limits.REPLICATES)

_OPTIONS = {
    "fit": _argument(str, "[FIT]", "A shipped fit, or the path of a TOML file."),
    "results": _argument(Path, "DIR", "A results folder."),
    "source": _argument(
        list[str],
        "SOURCE...",
        "A results folder; Foosa's folders or files; omp-1989; predator-response; or a .py study.",
    ),
    "names": _argument(
        list[str] | None, "[NAME]...", "As in 'h[seals]' or 'seals[all,2007]/seals[all,1970]'."
    ),
    "checks": _argument(
        list[str] | None,
        "[CHECK]...",
        "jitter, retrospective, leave-out, self-test or effects. [default: all that apply]",
    ),
    "out": Option(Path | None, "DIR", "The results folder. [default: results/FIT]"),
    "set": _several(str, "NAME=VALUE", "Fix a parameter or change a setting."),
    "free": _several(str, "NAME", "Estimate this parameter too."),
    "params": Option(Path | None, "FILE", "A name,value table, an export or a results folder."),
    "row": Option(int | None, "N", "Which of several sets in --params, from 1."),
    "observations": _several(Path, "FILE", "Use in place of the fit's own observations."),
    "add_observations": _several(Path, "FILE", "Use as well as the fit's own observations."),
    "profile": Option(bool, None, "Find profile limits."),
    "bias_correct": Option(
        bool,
        None,
        "Add means over the random effects (TMB's epsilon method).",
        flags=["--bias-correct"],
    ),
    "level": Option(float | None, "P", "The confidence level of the limits.", _LEVEL),
    "starts": Option(
        int | None, "N", "How many starts. [default: the fit's own]", _count(1, limits.STARTS)
    ),
    "seed": Option(int, "N", "The seed of the random numbers.", _count(0, 2**32 - 1)),
    "noise": Option(bool, None, "Add random error to simulated.csv."),
    "workers": Option(int, "N", "Processes on this machine."),
    "scheduler": Option(
        str | None, "ADDRESS", "The scheduler of a Dask cluster, in place of --workers."
    ),
    "model": Option(Path | None, "FILE", "The .py file, for a model of your own."),
    "points": Option(
        int, "N", "About how many points on each curve.", _count(4, limits.CURVE_POINTS)
    ),
    "pair": Option(tuple[str, str] | None, "A B", "Find the joint region of these two."),
    "fits": _argument(list[Path], "DIR DIR...", "The results folders of fits."),
    "figures": Option(str, "F", "pdf, svg or png."),
    "tables": Option(str, "F", "docx, latex or csv."),
    "only": _several(str, "WHICH", "Only this: 'figure 2', 'table 1', or words of a title."),
    "prior": _several(str, "NAME=PRIOR", "As in 'h[seals]=beta(2,2)'."),
    "method": Option(
        str,
        "NAME",
        "The sampler: nuts, mixture, or auto to let krillfit choose.",
        _one_of("auto", "nuts", "mixture"),
    ),
    "chains": Option(int, "N", "How many chains.", _count(2, limits.CHAINS)),
    "warmup": Option(int, "N", "Steps of tuning in each chain.", _count(20, limits.DRAWS)),
    "draws": Option(
        int | None,
        "N",
        "Use this many joint draws from the posterior.",
        _count(1, limits.EXPORTED_DRAWS),
    ),
    "target_accept": Option(
        float, "P", "Raise it to avoid divergences.", _share(0.5, 1 - 1e-15, usual=0.9)
    ),
    "max_depth": Option(int, "N", "A draw takes at most 2^N steps.", _count(1, 15)),
    "jitters": Option(int, "N", "The number of jittered starts.", _REPLICATES),
    "peels": Option(int, "N", "Years of data to peel off.", _REPLICATES),
    "replicates": Option(int, "N", "Data sets in the self-test.", _REPLICATES),
    "truth": _several(str, "NAME=VALUE", "A true value for the self-test."),
    "format": Option(str, "F", "csv, json, netcdf, r, admb, or the model's own, such as foosa."),
    "hessian": Option(bool, None, "Draw from the normal approximation.", flags=["--hessian"]),
    "allow_unconverged": Option(
        bool, None, "Use results that did not converge.", flags=["--allow-unconverged"]
    ),
    "catch": _several(float, "TONNES", "The total catch a year."),
    "gamma": _several(float, "RATE", "The harvest rate."),
    "allocation": _several(str, "NAME", "historical, demand, stock or stock-less-demand."),
    "rule": _several(str, "NAME", "fixed, feedback, reassess or a .py file."),
    "strategies": Option(str | None, "FILE", "A TOML file of strategies, or ccamlr."),
    "risk": Option(
        float | None,
        "P",
        "Find each strategy's largest catch within this risk.",
        _share(0.001, 0.999, usual=0.1),
    ),
    "risk_groups": _several(str, "GROUP", "Let only these groups limit the largest catch."),
    "decision_rule": Option(
        bool, None, "Find the catches of CCAMLR's two-part rule.", flags=["--decision-rule"]
    ),
    "last_state": Option(
        str | None,
        "HOW",
        "Start from random effects that are drawn, or at their mode. [default: drawn; mode for the "
        "decision rule]",
        _one_of("drawn", "mode"),
    ),
    "trajectories": Option(bool, None, "Write each trial's trajectory.", flags=["--trajectories"]),
    "years": Option(int | None, "N", "Years of fishing.", _count(1, limits.PROJECTED_YEARS)),
    "trials": Option(int | None, "N", "[default: the model's own]", _count(2, limits.TRIALS)),
    "batch": Option(int, "N", "Trials in one task. Changes no result.", _count(1, limits.TRIALS)),
}

# The options that mean something else in one command.
_OF_ONE_COMMAND = {
    "profile": {"level": Option(float | None, "P", "[default: the fit's level]", _LEVEL)},
    "sample": {"draws": Option(int, "N", "Draws kept from each chain.", _count(10, limits.DRAWS))},
    "export": {"out": Option(Path, "PATH", "A file; for admb, a folder.")},
    "project": {
        "out": Option(Path | None, "DIR", "[default: SOURCE/projection, or in results/]"),
        "set": _several(
            str, "NAME=VALUE", "A setting; or a parameter for the future, as in K=50%."
        ),
    },
    "compare": {"out": Option(Path | None, "DIR", "[default: results/comparison]")},
    "report": {"out": Option(Path, "PATH", "A folder for the files.", flags=["--out"])},
}


def of_command(command: str) -> Mapping[str, Option]:
    return _OPTIONS | _OF_ONE_COMMAND.get(command, {})


def check_options(command: str, given: Mapping[str, Any]) -> None:
    """Check each of a function's arguments that has a range."""
    known = of_command(command)
    for name, value in given.items():
        check = known[name].check if name in known else None
        if check and value is not None:
            check(name, value)
