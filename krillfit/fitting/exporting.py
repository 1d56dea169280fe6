"""Choose the parameter sets of an export, and write them in a format."""

import functools
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.errors import ExportWarning, InputError, unknown
from krillfit.core.model import Floats
from krillfit.core.records import as_fit
from krillfit.core.registry import EXPORT_FORMATS
from krillfit.core.result import Result, yearly
from krillfit.core.wording import listing
from krillfit.fitting import appraisal, effects, tabulate
from krillfit.fitting.draws import parameter_draws
from krillfit.fitting.grid import stored_members
from krillfit.fitting.plausibility import implausibilities
from krillfit.fitting.problem import Changes, Problem
from krillfit.fitting.records import stored_point
from krillfit.inference.effects import drawing
from krillfit.inference.estimate import Estimate
from krillfit.inference.evaluation.reader import Reader
from krillfit.inference.search.verdict import Verdict
from krillfit.inputs.user_code import blaming
from krillfit.storage.exports import admb, document, flat, netcdf, r_source, stored
from krillfit.storage.exports.document import Export
from krillfit.storage.stored_config import stored_config

FORMATS = ("csv", "json", "netcdf", "r", "admb")
_OVERRIDE = "To export it all the same, add --allow-unconverged."


@dataclass(frozen=True)
class ExportOptions:
    format: str
    draws: int | None
    hessian: bool
    allow_unconverged: bool
    seed: int


def export(
    result: Result, request: ExportOptions, out: Path, reopen: Callable[[], Problem]
) -> dict[Path, bytes]:
    """The content of each file to write. Few exports need the model, so only they `reopen` it."""
    reopen = functools.cache(reopen)
    _require_known(request.format, result, reopen)
    if request.hessian and request.draws is None:
        raise InputError("--hessian says where draws come from, so give --draws too.")
    parts = stored.parts(result)
    if not parts or not (result.converged or request.allow_unconverged):
        raise InputError(
            f"{result.headline} " + (_OVERRIDE if parts else "There is nothing to export.")
        )
    doubts = [finding.text for finding in implausibilities(result, reopen)]
    for doubt in doubts:
        warnings.warn(doubt, ExportWarning, stacklevel=3)
    whole = fits = stored.gather(result).model_copy(update={"warnings": doubts})
    runs = [tables for _, tables in parts]
    if request.draws is not None:
        whole, runs = _with_draws(fits, result, request, reopen)

    if request.format == "admb":
        stem = out.with_suffix("") if out.suffix.lower() in (".par", ".pin") else out / whole.fit
        return _admb_files(stem, whole, fits, parts)
    if request.format not in FORMATS:
        return _model_files(out, whole, result, request.format, reopen())
    if request.format == "r":
        return {out: r_source.to_r(whole, [_r_tables(run, result) for run in runs])}
    writers = {"csv": flat.to_csv, "json": document.to_json, "netcdf": netcdf.to_netcdf}
    return {out: writers[request.format](whole)}


def _r_tables(run: Mapping[str, pd.DataFrame], result: Result) -> dict[str, pd.DataFrame]:
    labels = ["series", "kind", "group", "area", "year", "end_year"]
    observed = result.tables.get("residuals", result.tables.get("observations"))
    columns = {
        "trajectories": ["group", "area", "year", "step", "value", "se", "lower", "upper"],
        "observations": [*labels, "family", "value", "low", "high", "trials", "sigma", "effort"],
        "residuals": [*labels, "value", "predicted", "log_residual", "residual", "nll"],
        **{name: ["name", "estimate", "se", "lower", "upper"] for name in ("estimates", "derived")},
    }
    given = {**run, "observations": observed}
    tables = {name: given[name].filter(own) for name, own in columns.items() if name in given}
    return {"trajectories": tables["trajectories"], "final_state": run["final_state"]} | tables


def _with_draws(
    whole: Export, result: Result, request: ExportOptions, reopen: Callable[[], Problem]
) -> tuple[Export, list[Mapping[str, pd.DataFrame]]]:
    if result.record["kind"] != "fit":
        raise InputError(
            f"draws come from a fit, and these results hold a {result.record['kind']}."
        )
    count, generator = request.draws or 0, np.random.default_rng(request.seed)
    problem, record = reopen(), as_fit(result.record)
    objective, best = problem.objective, stored_point(problem, result)
    draws = parameter_draws(
        problem,
        result,
        count,
        generator,
        hessian=request.hessian,
        allow_unconverged=request.allow_unconverged,
    )
    points = [objective.local(x) for x in draws.values()]
    is_sound = result.converged if request.hessian else record["posterior"]["converged"]
    held = record["verdict"]["on_bound"] if request.hessian else ()
    if held:
        doubt = (
            f"Every draw holds {listing(held)} on a bound, so the draws leave out that "
            "uncertainty. For draws that have it, use `krillfit sample` and leave out --hessian."
        )
        warnings.warn(doubt, ExportWarning, stacklevel=4)
        whole = whole.model_copy(update={"warnings": [*whole.warnings, doubt]})

    derived = problem.derived_quantities
    reader, (template,) = Reader.of(derived, len(best.quantities)), whole.sets
    sets, runs, priors = [], [], {}
    if not request.hessian:
        priors = dict(result.tables["posterior"][["name", "prior"]].to_numpy())
    for number, point in enumerate(points, start=1):
        values, run = problem.space.values(point.x), None
        if objective.effects:
            mode = objective.effects.mode(point.x)
            drawn = next(drawing.draws(objective.effects, mode, generator))
            values |= dict(zip(effects.labels(problem).name, drawn.tolist(), strict=True))
            run = objective.effects.run_with(point.x, drawn)
            point = point._replace(quantities=run.quantities)
        values |= dict(zip((q.name for q in derived), reader.values(point).tolist(), strict=True))
        entries = [
            entry.model_copy(
                update={"value": values[entry.name], "prior": priors.get(entry.name, entry.prior)}
            )
            for entry in template.values
        ]
        facts = {
            "set": number,
            "weight": 1 / count,
            "nll": point.nll,
            "converged": is_sound,
            "values": entries,
        }
        sets.append(template.model_copy(update=facts))
        if request.format == "r":
            size = problem.objective.labels.unbinned_size
            labels = yearly(result.tables["trajectories"])[["group", "area", "year"]]
            states = labels.assign(value=point.quantities[:size])
            states = tabulate.with_steps(problem, point.x, states)
            output = (run or objective.details(point.x)).output
            commentary = appraisal.commentary_on(problem, Estimate(point, Verdict()), output)
            last = appraisal.final_state(problem, point, commentary)
            runs.append({"trajectories": states, "final_state": last})
    origin = "hessian" if request.hessian else "posterior"
    return whole.model_copy(update={"origin": origin, "sets": sets}), list(runs)


def _require_known(format: str, result: Result, reopen: Callable[[], Problem]) -> None:
    """A format that krillfit does not write may be one of the model's own."""
    if format in FORMATS:
        return
    model = stored_config(result).model
    try:
        own = reopen().model.exporters
    except InputError as error:
        problem = unknown("format", format, FORMATS)
        raise InputError(f"{problem} If it is one of the model's own: {error}") from None
    if format in own:
        return
    if format in EXPORT_FORMATS:
        owner = EXPORT_FORMATS[format]
        raise InputError(f"the format {format} is for {owner}, and these results are of {model}.")
    raise InputError(unknown("format", format, dict.fromkeys([*FORMATS, *EXPORT_FORMATS, *own])))


def _model_files(
    out: Path, whole: Export, result: Result, format: str, problem: Problem
) -> dict[Path, bytes]:
    """In one of the model's own formats, with a file for each set. Several are numbered."""
    members = stored_members(result) if whole.origin == "reference set" else []
    files: dict[Path, bytes] = {}
    remarks: list[str] = []
    for one in whole.sets:
        own = problem.changed(Changes(members[one.set - 1].settings)) if members else problem
        path = out if whole.origin == "best fit" else out.with_stem(f"{out.stem}-{one.set}")
        values = {entry.name: entry.value for entry in one.values}
        with blaming(own.code):
            files[path], notes = own.model.exporters[format](values, path)
        remarks += notes
    for remark in dict.fromkeys(remarks):
        warnings.warn(remark, ExportWarning, stacklevel=4)
    return files


def _admb_files(
    stem: Path,
    whole: Export,
    fits: Export,
    parts: Sequence[tuple[Mapping[str, Any], Mapping[str, pd.DataFrame]]],
) -> dict[Path, bytes]:
    """Files for the best fit or for each member; and for draws, a .psv beside them."""
    files: dict[Path, bytes] = {}
    for one, (facts, tables) in zip(fits.sets, parts, strict=True):
        errors, correlations = _uncertainty([entry.name for entry in admb.estimated(one)], tables)
        contents = {
            "pin": admb.to_pin(one),
            "par": admb.to_par(
                one, math.nan if facts["max_gradient"] is None else facts["max_gradient"]
            ),
            "std": admb.to_std(one, errors),
            "cor": admb.to_cor(one, errors, correlations),
            "krillfit.json": document.to_json(fits.model_copy(update={"sets": [one]})),
        }
        name = stem.name + (f"-{one.set}" if fits.origin == "reference set" else "")
        files |= {
            stem.with_name(f"{name}.{suffix}"): content for suffix, content in contents.items()
        }
    if whole.origin in ("posterior", "hessian"):
        files[stem.with_name(f"{stem.name}.psv")] = admb.to_psv(whole.sets)
    return files


def _uncertainty(names: list[str], tables: Mapping[str, pd.DataFrame]) -> tuple[Floats, Floats]:
    if not names:
        return np.zeros(0), np.zeros((0, 0))
    errors = tables["estimates"].set_index("name").se[names].to_numpy()
    correlations = np.diag(np.where(errors > 0, 1, np.nan))
    first, second = np.triu_indices(len(names), 1)
    correlations[first, second] = correlations[second, first] = tables["correlations"].correlation
    return errors, correlations
