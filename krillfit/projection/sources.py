"""From what a user asks to have projected, to results and a checked request."""

import dataclasses
import math
import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from krillfit.core.errors import InputError, unknown
from krillfit.core.records import as_projection
from krillfit.core.result import Result
from krillfit.fitting import opening, simulation
from krillfit.fitting.opening import Location
from krillfit.inputs import shipped, strategy_file
from krillfit.inputs.config import Value
from krillfit.inputs.rule_files import read_rule
from krillfit.models import STUDIES
from krillfit.projection.risk_tables import AVERAGE
from krillfit.projection.strategies import StrategyFile
from krillfit.projection.study import Request
from krillfit.storage import folder

_MOST_LEVELS = 200


def _several(given: Any) -> list[Any]:
    is_one = isinstance(given, str | os.PathLike | Result) or not hasattr(given, "__len__")
    return [given] if is_one else list(given)


def request(
    catch: Any,
    gamma: Any,
    allocation: Any,
    rule: Any,
    years: int | None,
    strategies: Location | None,
    risk: float | None,
) -> Request:
    """Each of the first four is one value or several."""
    rules = [
        read_rule(Path(one).expanduser())
        if not callable(one) and Path(one).suffix == ".py"
        else one
        for one in _several(rule)
    ]
    return Request(
        _levels("catch", catch, 1e10),
        _levels("gamma", gamma, 10),
        [str(one) for one in _several(allocation)],
        [one if callable(one) else str(one) for one in rules],
        years,
        None if strategies is None else StrategyFile.read(strategy_file.locate(strategies)),
        risk,
    )


def _levels(name: str, given: Any, most: float) -> list[float]:
    values = _several(given)
    if len(values) > _MOST_LEVELS:
        raise InputError(f"give at most {_MOST_LEVELS} values of {name}, not {len(values):,}.")
    for value in values:
        if not (
            isinstance(value, numbers.Real) and math.isfinite(value) and 0 <= float(value) <= most
        ):
            raise InputError(f"{name} is {value}, but must be a number from 0 to {most:,.0f}.")
    return list(dict.fromkeys(map(float, values)))


def _study(source: object) -> str | None:
    return source.casefold() if isinstance(source, str) and source.casefold() in STUDIES else None


def gather(
    source: Result | Location | Sequence[Result | Location], settings: Mapping[str, Value]
) -> tuple[str | dict[str, Result], dict[str, Value]]:
    """A study's name, or results by name; and the settings that are left for the projection."""
    sources, left = _several(source), dict(settings)
    if not sources:
        raise InputError("there is nothing to project.")
    if study := next(filter(None, map(_study, sources)), None):
        if len(sources) > 1:
            raise InputError(f"{study} is projected on its own.")
        return study, left
    results: dict[str, Result] = {}
    for one in sources:
        name, result = (one.record["name"], one) if isinstance(one, Result) else _opened(one, left)
        results[name + (f" {len(results) + 1}" if name in (*results, AVERAGE) else "")] = result
    return results, left


def _opened(source: Location, settings: dict[str, Value]) -> tuple[str, Result]:
    """Stored results; or Foosa as a file gives it, which may take the setting `file`."""
    path = Path(source).expanduser()
    if (path / folder.RECORD).exists() or (path.is_dir() and source not in shipped.fits()):
        return path.resolve().name, folder.read(path)
    if source == "foosa":
        changes = {"file": settings.pop("file")} if "file" in settings else {}
    elif source in shipped.fits() or path.suffix in (".toml", ".py"):
        raise InputError(
            f"{source} has to be fitted first. Run `krillfit fit {source}`, and project its "
            "results folder. SMOM needs dynamic krill, as in smom-local."
        )
    elif path.suffix or len(path.parts) > 1 or path.exists():
        if not path.exists():
            raise InputError(f"{path}: no such folder or file.")
        changes = {"file": str(path)}
    else:
        raise InputError(
            unknown("model", str(source), ["foosa", *STUDIES]) + " Or give a results folder."
        )
    problem = opening.open_fit("foosa", changes=changes, observations=[])
    name = Path(problem.config.tables["file"].file).stem
    return name, simulation.simulate(problem, noise=False, seed=0)


def checked_against_folders(
    projection: Result, source: Result | Location | Sequence[Result | Location]
) -> Result:
    """With a warning for each source whose folder was given other results while the trials ran."""
    record = as_projection(projection.record).copy()
    projected = record["sources"].values()
    for one in _several(source):
        now = {} if isinstance(one, Result) else folder.folder_record(Path(one).expanduser())
        if now and projected and now["fit_id"] not in projected:
            warning = (
                f"The results in {one} were replaced while this projection ran. It is of the "
                f"earlier ones, and not of {now['fit_id']}. Project that folder again."
            )
            record["warnings"] = [warning, *record["warnings"]]
    return dataclasses.replace(projection, record=record)


def usual_folder(sources: Sequence[str]) -> Path:
    first = Path(sources[0]).expanduser()
    if len(sources) == 1 and not _study(sources[0]) and (first / folder.RECORD).exists():
        return first / "projection"
    return Path("results") / (_study(sources[0]) or "foosa-projection")
