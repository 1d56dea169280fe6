"""The record of what made a result, and the way back from that record to the problem."""

import dataclasses
import functools
import importlib.metadata
import json
import math
import platform
from collections.abc import Iterable, Mapping
from pathlib import Path, PurePath, PurePosixPath
from typing import Any, cast

import pandas as pd

from krillfit.compiling.constants import content_digest
from krillfit.core.errors import InputError
from krillfit.core.findings import Finding, as_keys
from krillfit.core.records import Record, as_fit
from krillfit.core.result import FORMAT_VERSION, Result
from krillfit.core.version import __version__
from krillfit.fitting.opening import Location
from krillfit.fitting.problem import Changes, Problem, assemble
from krillfit.inference.evaluation.point import Point
from krillfit.inputs import shipped
from krillfit.inputs.files import STAND_IN, Files, ModelObject, is_model_object
from krillfit.inputs.text import read_bytes
from krillfit.inputs.user_code import beside
from krillfit.modelling.loading import earlier_settings
from krillfit.storage.stored_config import CONFIG_FILE, stored_config

_NAME_THE_FILE = (
    "these results come from a model of your own, {}. krillfit runs no code from a results folder, "
    "so name the file with --model."
)
_GIVE_THE_MODEL = (
    "these results come from a Model that was given from Python. Give it again as model=..., or "
    "name a file that builds it with --model."
)


def bundle(problem: Problem) -> tuple[dict[str, bytes], dict[str, str]]:
    """Every input under a name of its own, with a TOML that uses them; and those names by path."""
    contents = {CONFIG_FILE: b""}
    names: dict[str, str] = {}

    def store(path: str) -> str:
        if path not in names:
            # A series may be named after its file, so a clash moves the file and keeps its name.
            name = PurePath(path).name
            is_taken = name.casefold() in map(str.casefold, contents)
            names[path] = f"{len(contents)}/{name}" if is_taken else name
            contents[names[path]] = problem.files.read(path)
        return names[path]

    if problem.config.has_own_model:
        home = PurePosixPath(store(problem.config.model)).parent
        helpers = problem.files.script(problem.config.model).helpers
        contents |= {str(home / name): content for name, content in helpers.items()}
    contents[CONFIG_FILE] = problem.config.with_paths(store).to_toml().encode()
    return contents, names


def make_result(
    problem: Problem, kind: str, facts: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]
) -> Result:
    inputs, names = bundle(problem)
    described = {
        "name": problem.name,
        "title": problem.config.title or problem.name,
        **facts,
        "settings": dict(problem.settings),
        "units": dict(problem.model.units),
        "labels": {**problem.model.labels, **problem.config.labels},
        "inputs": _provenance(problem, names),
    }
    return dataclasses.replace(
        new_result(kind, described, tables, inputs), model=problem.files.model
    )


def new_result(
    kind: str,
    facts: Mapping[str, Any],
    tables: Mapping[str, pd.DataFrame],
    inputs: Mapping[str, bytes],
) -> Result:
    record = {
        "format_version": FORMAT_VERSION,
        "kind": kind,
        **facts,
        "input_hashes": {name: shipped.digest(content) for name, content in inputs.items()},
        "versions": _versions(),
    }
    record = plain(record)
    identity = [record.get(key) for key in ("kind", "input_hashes", "values", "seed", "level")]
    identity += [record["outcome_hash"], record["settings"]] if kind == "projection" else []
    identity += [record["fits"]] if kind == "comparison" else []
    fit_id = "fit-" + shipped.digest(json.dumps(identity).encode())[:12]
    return Result(cast(Record, {"fit_id": fit_id, **record}), dict(tables), inputs)


def with_findings(result: Result, findings: Iterable[Finding]) -> Result:
    """With these in place of its warnings."""
    return dataclasses.replace(result, record=cast(Record, {**result.record, **as_keys(findings)}))


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {
        name: importlib.metadata.version(name) for name in ("jax", "jaxopt", "numpy", "scipy")
    }
    return {"krillfit": __version__, "python": platform.python_version(), **libraries}


def fingerprint(problem: Problem, options: Mapping[str, Any]) -> str:
    """It changes with anything that could change a fit: what is computed, options or software."""
    model, config, traced = problem.model, problem.config, problem.traced
    declared = [problem.space.parameters, model.populations, model.years, model.derived]
    declared += [model.regions, model.margins, model.anchors, model.units]
    words = repr([declared, config.hops, config.derived, problem.settings, options, _versions()])
    files = [problem.files.read(path) for path in config.paths]
    return content_digest([words, files, traced.program.digest, traced.data, problem.arrays])


def plain(value: Any) -> Any:
    """`value` as strict JSON has it: lists, built-in numbers, and null for NaN and infinity."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _provenance(problem: Problem, names: Mapping[str, str]) -> list[dict[str, str]]:
    sources = [(name, problem.config.tables[name]) for name in problem.tables_used]
    read = [
        each for each in problem.config.observations if problem.settings.get(each.when or "", True)
    ]
    sources += [("observations", source) for source in read]
    entries = []
    for role, source in sources:
        known = shipped.provenance().get(shipped.digest(problem.files.read(source.file)), {})
        stated = source.model_dump(include={"status", "source"}, exclude_none=True)
        blank = {"status": "not stated", "source": "Supplied by the user.", "caveat": ""}
        entries.append({"role": role, "file": names[source.file]} | blank | known | stated)
    return list({tuple(entry.items()): entry for entry in entries}.values())


def reopen(result: Result, model: Location | ModelObject | None) -> Problem:
    """The problem behind a result. The stored copy of a user's model is never run unasked."""
    config = stored_config(result)
    earlier = earlier_settings(config.model).items()
    gained = {name: value for name, value in earlier if name not in result.record["settings"]}
    config = config.but(settings=gained | config.settings)
    files = Files(result.inputs, sealed=True)
    if config.has_own_model:
        model = model or result.model or shipped.model_like(files.read(config.model))
        has_no_file = files.read(config.model) == STAND_IN
        if model is None:
            raise InputError(
                _GIVE_THE_MODEL if has_no_file else _NAME_THE_FILE.format(config.model)
            )
        # With no source to compare, a changed model is known by its −lnL at the stored estimates.
        if is_model_object(model):
            files.model = model
        else:
            _hold_model(files, config.model, str(model), compare=not has_no_file)
            config = config.but(model=str(model))
    elif model is not None:
        raise InputError(f"these results come from the shipped model {config.model}; drop --model.")
    problem = assemble(result.record["name"], config, files, Changes())
    if "effects" in result.tables and problem.objective.effects:
        problem.objective.effects.start_from(result.tables["effects"].estimate.to_numpy())
    return problem


def _hold_model(files: Files, stored: str, given: str, *, compare: bool) -> None:
    """Refuse a model or a helper that differs from its stored copy, but for its line ends."""
    script = Files().script(given)
    kept = files.script(stored).helpers
    pairs = [(given, stored), *((beside(given, name), beside(stored, name)) for name in kept)]
    for path, copy in pairs if compare else ():
        if read_bytes(Path(path)).splitlines() != files.read(copy).splitlines():
            raise InputError(
                f"{path} is not the model that made these results. "
                f"That one is kept with them, as inputs/{Path(copy).as_posix()}."
            )
    # Release 0.1.0 stored no helpers.
    for name, content in {**script.helpers, **kept}.items():
        files.hold(beside(given, name), content)
    files.hold(given, files.read(stored) if compare else script.source)


def stored_point(problem: Problem, result: Result) -> Point:
    """The fit that `result` records, checked against today's model."""
    record = as_fit(result.record)
    if math.isnan(result.nll):
        raise InputError("these results hold a fit that failed, and this needs one with estimates.")
    point = problem.objective.local(problem.space.vector(record["values"]))
    require_unchanged(point.nll, result.nll)
    return point


def require_unchanged(now: float, stored: float) -> None:
    if not math.isclose(now, stored, rel_tol=1e-6, abs_tol=1e-6):
        raise InputError(
            f"the stored estimates now give −lnL {now:.6f}, not {stored:.6f}, so the "
            "model has changed since. Fit again, from inputs/fit.toml in the results folder."
        )
