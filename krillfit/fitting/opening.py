"""From the name or path of a fit, and the options that go with it, to a problem."""

import dataclasses
import functools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from krillfit.core.errors import InputError, unknown
from krillfit.fitting.problem import Changes, Problem, assemble
from krillfit.inputs import shipped, strategy_file
from krillfit.inputs.config import FitConfig, ObservationSource, Value, as_change, read_config
from krillfit.inputs.files import STAND_IN, Files, ModelObject, is_model_object
from krillfit.inputs.text import read_bytes
from krillfit.storage import parameter_sets
from krillfit.storage.folder import folder_record

Location = str | os.PathLike[str]
Data: TypeAlias = Location | pd.DataFrame


def locate(fit: Location) -> Path:
    """The TOML of a shipped fit, or the user's own file."""
    fits, path = shipped.fits(), Path(fit).expanduser()
    if isinstance(fit, str) and fit.casefold() in fits:
        return fits[fit.casefold()]
    if path.is_dir() and (path / "fit.toml").exists():
        return path / "fit.toml"
    if path.suffix or len(path.parts) > 1 or path.is_file():
        return path
    raise InputError(unknown("fit", str(fit), fits) + " Or give the path of a TOML file.")


def fit_name(fit: Location) -> str:
    path = locate(fit)
    return (path.resolve().parent.name or path.stem) if path.name == "fit.toml" else path.stem


def open_fit(
    fit: Location | ModelObject,
    *,
    changes: Mapping[str, Value] | None = None,
    free: str | Sequence[str] = (),
    params: Location | None = None,
    row: int | None = None,
    fix_params: bool = False,
    observations: Data | Sequence[Data] | None = None,
    add_observations: Data | Sequence[Data] = (),
) -> Problem:
    files = Files()
    if is_model_object(fit):
        files.model, fit = fit, "model.py"
        files.hold(fit, STAND_IN)
    assert isinstance(fit, str | os.PathLike)
    path = locate(fit)
    config = FitConfig(model=str(path)) if path.suffix == ".py" else read_config(path)
    own = config.observations
    notes: list[str] = []
    if observations is not None:
        own, notes = files.in_place_of(own, _sources(observations, files, "observations"))
    config = config.but(observations=[*own, *_sources(add_observations, files, "added")])
    if config.reference_set is not None:
        config = config.but(reference_set=config.reference_set.in_order(_stored_order(path)))

    given = {name: as_change(name, value) for name, value in (changes or {}).items()}
    edits = Changes(given, [free] if isinstance(free, str) else free)
    if params is not None:
        chosen = parameter_sets.read_set(Path(params).expanduser(), row)
        # A simulation of the fit that made an export takes its settings too.
        settings = chosen.settings if fix_params and chosen.fit == fit_name(fit) else {}
        finish = functools.partial(parameter_sets.apply_set, chosen, fix=fix_params)
        kept = {name: value for name, value in settings.items() if name not in edits.set}
        edits = Changes({**kept, **edits.set}, edits.free, finish)
    elif row is not None:
        raise InputError("--row picks a set from the file given as --params, and there is none.")
    origin = path.name if path.parent == shipped.folder("fits") else str(path)
    problem = assemble(fit_name(fit), config, files, edits, origin)
    # Every file that is named will be stored, even one that this model does not use.
    for file in problem.config.all_paths:
        files.read(file)
    if params is not None:
        hashes = {shipped.digest(files.read(file)) for file in problem.config.paths}
        if config.has_own_model:
            hashes |= set(map(shipped.digest, files.script(config.model).helpers.values()))
        notes += parameter_sets.differences(chosen, problem.settings, hashes)
    return dataclasses.replace(problem, notes=(*problem.notes, *notes))


def _stored_order(path: Path) -> list[str]:
    """Release 0.1.0 kept the order of a reference set's factors only in the folder's record."""
    return (
        folder_record(path.parent.parent).get("factors", []) if path.parent.name == "inputs" else []
    )


def _sources(given: Data | Sequence[Data], files: Files, stem: str) -> list[ObservationSource]:
    items = [given] if isinstance(given, str | os.PathLike | pd.DataFrame) else given
    sources = []
    for position, item in enumerate(items, start=1):
        if isinstance(item, pd.DataFrame):
            name = f"{stem}-{position}.csv"
            files.hold(name, item.to_csv(index=False).encode())
            sources.append(ObservationSource(file=name, decimal="."))
        else:
            sources.append(ObservationSource(file=str(Path(item).expanduser())))
    return sources


def copy_fit(fit: str, folder: Path) -> Path:
    """Copy a shipped fit and its tables, or the shipped strategies. Returns the new TOML's path."""
    fits, data = shipped.fits(), shipped.folder("calendar_data")
    if fit == strategy_file.SHIPPED_NAME:
        path = strategy_file.locate(fit)
        entries = strategy_file.read_strategies(path, Files())
        files = {Path(p).name: read_bytes(Path(p)) for entry in entries for p in entry.paths}
        return _copied(files, "strategies.toml", read_bytes(path), folder)
    if fit not in fits:
        raise InputError(unknown("fit", fit, fits))
    text = fits[fit].read_text(encoding="utf-8")
    tables = [*re.findall(r'"\.\./calendar_data/([^"]+)"', text), "sources.toml"]
    files = {name: read_bytes(data / name) for name in tables}
    for name in re.findall(r'^model = "(.+\.py)"', text, re.MULTILINE):
        files[name] = read_bytes(shipped.folder("fits") / name)
    return _copied(files, "fit.toml", text.replace("../calendar_data/", "").encode(), folder)


def _copied(others: Mapping[str, bytes], toml: str, text: bytes, folder: Path) -> Path:
    files = {**others, toml: text}
    for name in files:
        if os.path.lexists(folder / name):
            raise InputError(f"{folder / name} exists already. Give a new or empty folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            (folder / name).write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}.") from None
    return folder / toml
