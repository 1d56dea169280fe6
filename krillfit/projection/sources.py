"""What is projected: stored results, parameter files, or a study that needs no fit."""

import dataclasses
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from krillfit.core import findings, registry
from krillfit.core.errors import InputError, unknown
from krillfit.core.progress import Progress
from krillfit.core.records import as_projection
from krillfit.core.result import Result
from krillfit.core.study import Request, Study
from krillfit.fitting import opening, simulation
from krillfit.fitting.opening import Location
from krillfit.fitting.problem import Problem
from krillfit.fitting.records import reopen, with_findings
from krillfit.inputs import shipped
from krillfit.inputs.config import Value
from krillfit.inputs.files import Files, ModelObject
from krillfit.inputs.model_inputs import Inputs
from krillfit.inputs.user_code import Script
from krillfit.projection.parameter_sets import (
    Source,
    Uncertainty,
    conditioned_source,
    declared_source,
)
from krillfit.projection.trial_runs import AVERAGE
from krillfit.storage import folder
from krillfit.storage.stored_config import stored_config

Given = Result | Location


@dataclass(frozen=True)
class Subject:
    """Either `results` with the `problems` that made them, or a study's own `design`."""

    name: str
    settings: Mapping[str, Value]  # that are left for the projection
    results: Mapping[str, Result] = field(default_factory=dict)
    problems: Mapping[str, Problem] = field(default_factory=dict)
    design: Callable[[Request, Inputs], Study] | None = None
    scripts: Sequence[Script] = ()  # the user's file that has that design

    @property
    def code(self) -> list[str]:
        """The paths of all the user's code that is run."""
        of_models = [path for problem in self.problems.values() for path in problem.code]
        return [*of_models, *(path for script in self.scripts for path in script.paths)]

    def study(self, request: Request, inputs: Inputs) -> Study:
        """Several results have the design of the first, and the warnings of all."""
        request = dataclasses.replace(request, sources=list(self.results))
        if self.design is not None:
            study = _checked(self.design(request, inputs))
            if not study.cases:
                raise InputError(f"{self.name} is not fitted, so its Study needs some cases.")
            return study

        studies = {}
        for name, problem in self.problems.items():
            own = problem.model.study or Study()
            studies[name] = _checked(own(request, inputs) if callable(own) else own)
            if studies[name].cases:
                raise InputError(f"{name} is fitted, so its Study can have no cases of its own.")
        warnings = [f"In {name}: {text}" for name, own in studies.items() for text in own.warnings]
        return dataclasses.replace(next(iter(studies.values())), warnings=warnings)

    def sources(self, study: Study, uncertainty: Uncertainty, progress: Progress) -> list[Source]:
        if not study.cases:
            found = []
            for position, (name, result) in enumerate(self.results.items()):
                own = dataclasses.replace(uncertainty, position=position)
                found.append(conditioned_source(name, self.problems[name], result, own, progress))
            return found
        if uncertainty.draws is not None:
            raise InputError(_not_fitted(self.name))
        return [declared_source(case, is_foreign=bool(self.scripts)) for case in study.cases]


def _checked(study: object) -> Study:
    if not isinstance(study, Study):
        raise InputError("a study must be a krillfit.Study, or a function that returns one.")
    return study


def _not_fitted(name: str) -> str:
    return f"{name} takes no --draws, --hessian or --model: it is not fitted."


def several(given: Any) -> list[Any]:
    """One value or several, as a list."""
    is_one = isinstance(given, str | os.PathLike | Result) or not hasattr(given, "__len__")
    return [given] if is_one else list(given)


def subject_of(
    source: Given | Sequence[Given],
    settings: Mapping[str, Value],
    model: Location | ModelObject | None,
) -> Subject:
    """`model` is the .py file of a user's own model, which stored results need."""
    sources = several(source)
    if not sources:
        raise InputError("there is nothing to project.")
    for one in filter(_is_study, sources):
        subject = _unfitted(one, settings)
        if len(sources) > 1:
            raise InputError(f"{subject.name} is projected on its own.")
        if model:
            raise InputError(_not_fitted(subject.name))
        return subject

    left = dict(settings)
    results: dict[str, Result] = {}
    for one in sources:
        name, result = (one.record["name"], one) if isinstance(one, Result) else _opened(one, left)
        while name in results or name == AVERAGE:
            name = f"{name} {len(results) + 1}"
        results[name] = result
    models = list(dict.fromkeys(stored_config(result).model for result in results.values()))
    if len(models) > 1:
        raise InputError(f"these results are of different models: {' and '.join(models)}.")

    problems = {name: reopen(result, model) for name, result in results.items()}
    for name, problem in problems.items():
        if problem.model.future is None:
            raise InputError(
                f"{name} cannot be projected. Give its Model a future=krillfit.Future(...)."
            )
    return Subject(Path(models[0]).stem, _with_defaults(left, problems), results, problems)


def _with_defaults(given: Mapping[str, Value], problems: Mapping[str, Problem]) -> dict[str, Value]:
    """The user's settings, after those under [projection] in the fits' TOML files."""
    first, *others = (
        {name: value for name, value in problem.config.projection.items() if name not in given}
        for problem in problems.values()
    )
    for other in others:
        for name in sorted({name for name, _ in first.items() ^ other.items()}):
            raise InputError(f"these fits differ in {name} under [projection]. Give it with --set.")
    return {**first, **given}


def _is_study(source: Given) -> bool:
    if isinstance(source, Result):
        return False
    return str(source).casefold() in registry.STUDIES or Path(source).suffix == ".py"


def _unfitted(source: Location, settings: Mapping[str, Value]) -> Subject:
    name = str(source).casefold()
    if name in registry.STUDIES:
        return Subject(name, settings, design=registry.module(name).study)
    script = Files().script(str(Path(source).expanduser()))
    with script.running() as module:
        design = getattr(module, "study", None)
        if hasattr(module, "build") or not callable(design):
            raise InputError(_needs_a_fit(source))
    return Subject(Path(source).stem, settings, design=design, scripts=[script])


def _needs_a_fit(source: Location) -> str:
    return (
        f"{source} has to be fitted first. Run `krillfit fit {source}`, and project its results "
        f"folder. {registry.PROJECTION_HINT}"
    )


def _opened(source: Location, settings: dict[str, Value]) -> tuple[str, Result]:
    """Stored results, or a run of a parameter file. That takes `file` out of the settings."""
    path, is_shipped = Path(source).expanduser(), source in shipped.fits()
    if (path / folder.RECORD).exists() or (path.is_dir() and not is_shipped):
        return path.resolve().name, folder.read(path)
    if source == registry.FILE_FIT:
        changes = {"file": settings.pop("file")} if "file" in settings else {}
    elif is_shipped or path.suffix == ".toml":
        raise InputError(_needs_a_fit(source))
    elif path.exists():
        changes = {"file": str(path)}
    elif path.suffix or len(path.parts) > 1:
        raise InputError(f"{path}: no such folder or file.")
    else:
        problem = unknown("model", str(source), [registry.FILE_FIT, *registry.STUDIES])
        raise InputError(f"{problem} Or give a results folder.")
    as_given = opening.open_fit(registry.FILE_FIT, changes=changes, observations=[])
    name = Path(as_given.config.tables["file"].file).stem
    return name, simulation.simulate(as_given, noise=False, seed=0)


def checked_against_folders(projection: Result, source: Given | Sequence[Given]) -> Result:
    """With a warning for each source whose folder was given other results while the trials ran."""
    projected = as_projection(projection.record)["sources"].values()
    replaced = []
    for one in several(source):
        now = {} if isinstance(one, Result) else folder.folder_record(Path(one).expanduser())
        if now and projected and now["fit_id"] not in projected:
            text = (
                f"The results in {one} were replaced while this projection ran. It is of the "
                f"earlier ones, and not of {now['fit_id']}. Project that folder again."
            )
            replaced.append(findings.unusable("source-replaced", text, [one]))
    return with_findings(projection, [*replaced, *projection.findings])


def usual_folder(sources: Sequence[str]) -> Path:
    first = Path(sources[0]).expanduser()
    if _is_study(sources[0]):
        return Path("results") / first.stem.casefold()
    if len(sources) == 1 and (first / folder.RECORD).exists():
        return first / "projection"
    return Path("results") / f"{registry.FILE_FIT}-projection"
