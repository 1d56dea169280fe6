"""The functions that use results, and those that list and copy the shipped fits."""

# The command line reads these signatures, so each function imports the numerical code for itself.
from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from krillfit.core.progress import Progress
from krillfit.core.registry import MAIN_FIT
from krillfit.jobs import run_job
from krillfit.options import check_options

if TYPE_CHECKING:
    import pandas as pd

    from krillfit.core.result import Result
    from krillfit.core.rules import Rule
    from krillfit.fitting.opening import Location
    from krillfit.inputs.config import Value
    from krillfit.inputs.files import ModelObject


def export(
    results: Result | Location,
    format: str,
    out: Location,
    *,
    draws: int | None = None,
    hessian: bool = False,
    allow_unconverged: bool = False,
    seed: int = 0,
    model: Location | ModelObject | None = None,
) -> list[Path]:
    """Write parameter sets as csv, json, netcdf, r, admb or foosa. Returns the paths written.

    The sets are the best fit, or a reference set's members; or `draws` from the posterior, or if
    `hessian` from the normal approximation. For admb, `out` is a folder or the path of the .par.
    """
    from krillfit.core.result import Result
    from krillfit.fitting import exporting
    from krillfit.fitting.records import reopen
    from krillfit.storage import folder as folders

    check_options("export", locals())
    result = results if isinstance(results, Result) else load(results)
    request = exporting.ExportOptions(format.casefold(), draws, hessian, allow_unconverged, seed)
    files = exporting.export(
        result,
        request,
        Path(out).expanduser(),
        lambda: reopen(result, model),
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
    strategies: Location | None = None,
    risk: float | None = None,
    risk_groups: str | Sequence[str] = (),
    decision_rule: bool = False,
    last_state: str | None = None,
    trajectories: bool = False,
    hessian: bool = False,
    model: Location | ModelObject | None = None,
    progress: bool = False,
) -> Result:
    """Run seeded trials of fishing against their unfished twins, and score the risks.

    `source` is the results of a model that has a future; any number of Foosa's results or parameter
    files; `omp-1989` or `predator-response`; or a .py file that defines `study`.
    `catch` is in tonnes a year, and `gamma` is a harvest rate.
    A `rule` is a shipped one's name, a function, or a .py file that defines `rule`.
    `strategies` is a TOML file, or "ccamlr". With `risk`, each strategy's largest catch is sought,
    for all groups or for `risk_groups`. `set` changes a setting, or a parameter for the future.
    `decision_rule` finds the catches of CCAMLR's two-part rule. `last_state` is "drawn" or "mode".
    With `trajectories`, every trial's own is kept.
    """
    from krillfit.core.workers import Workers
    from krillfit.inputs.strategy_file import locate
    from krillfit.projection import projecting, sources
    from krillfit.projection.requests import request_of
    from krillfit.projection.strategies import StrategyFile

    check_options("project", locals())
    strategy_file = None if strategies is None else StrategyFile.read(locate(strategies))
    request = request_of(
        catch=catch,
        gamma=gamma,
        allocation=allocation,
        rule=rule,
        years=years,
        strategy_file=strategy_file,
        risk=risk,
        risk_groups=risk_groups,
        decision_rule=decision_rule,
    )
    options = projecting.TrialOptions(
        trials=trials,
        seed=seed,
        draws=draws,
        hessian=hessian,
        allow_unconverged=allow_unconverged,
        last_state=last_state,
        trajectories=bool(trajectories),
        batch=batch,
        workers=Workers(workers, scheduler),
    )
    subject = sources.subject_of(source, set or {}, model)

    def run(bars: Progress) -> Result:
        result = projecting.project(subject, request, strategy_file, options, bars)
        return sources.checked_against_folders(result, source)

    return run_job(run, out, progress)


def compare(fits: Sequence[Result | Location], *, out: Location | None = None) -> Result:
    """Set fits side by side. The table `models` has their AIC, unless their data differ."""
    from krillfit.core.result import Result
    from krillfit.fitting import comparing

    named: dict[str, Result] = {}
    for each in [fits] if isinstance(fits, str | os.PathLike | Result) else fits:
        result = each if isinstance(each, Result) else load(each)
        name = each.record["name"] if isinstance(each, Result) else Path(each).resolve().name
        while name in named:
            name = f"{name} {len(named) + 1}"
        named[name] = result
    return run_job(lambda _: comparing.compare(named), out)


def report(
    results: Result | Location,
    *,
    out: Location,
    figures: str = "pdf",
    tables: str = "docx",
    only: str | Sequence[str] = (),
) -> list[Path]:
    """Write a report's figures, tables and methods as files for a paper. Returns their paths.

    `figures` is pdf, svg or png, and `tables` is docx, latex or csv. `out` is a folder.
    `only` chooses some figures and tables, as in `["figure 2", "table 1"]`, or by words of titles.
    """
    from krillfit.core.result import Result
    from krillfit.reports import paper
    from krillfit.storage import paper_folder

    result = results if isinstance(results, Result) else load(results)
    chosen = [only] if isinstance(only, str) else only
    files = paper.files(result, figures.casefold(), tables.casefold(), chosen)
    subject = f"{result.record['kind']} {result.record['name']}"
    return paper_folder.write(Path(out).expanduser(), files, subject)


def read_admb(path: Location) -> pd.DataFrame:
    """Read one of ADMB's .par, .pin, .std, .cor or .psv files. An array's entries count from 1."""
    from krillfit.storage.exports import admb

    return admb.read(Path(path).expanduser())


def load(folder: Location) -> Result:
    """Open a results folder. No code in it is run."""
    from krillfit.storage import folder as folders

    return folders.read(Path(folder).expanduser())


def save(result: Result, folder: Location) -> None:
    """Write a results folder, report included."""
    run_job(lambda _: result, folder)


def list_fits() -> pd.DataFrame:
    """The name and title of each shipped fit."""
    import pandas as pd

    from krillfit.inputs import shipped
    from krillfit.inputs.config import read_config

    rows = [(name, read_config(path).title) for name, path in shipped.fits().items()]
    return pd.DataFrame(rows, columns=["name", "title"])


def list_parameters(fit: Location = MAIN_FIT) -> pd.DataFrame:
    """A fit's parameters, with their values or starts, and then its settings."""
    import pandas as pd

    from krillfit.fitting import opening, tabulate

    problem = opening.open_fit(fit)
    settings = [
        {"name": name, "value": value, "role": "setting"}
        for name, value in problem.settings.items()
    ]
    table = tabulate.parameter_table(problem, problem.space.start)
    return pd.DataFrame([*table.to_dict("records"), *settings], columns=table.columns)


def init(fit: str, folder: Location) -> Path:
    """Copy a shipped fit and its tables into `folder`, to edit. Returns the path of its TOML."""
    from krillfit.fitting import opening

    return opening.copy_fit(fit, Path(folder).expanduser())
