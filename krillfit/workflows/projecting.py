"""Project models under catch rules, and gather the risks."""

import contextlib
import dataclasses
import importlib
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePath
from types import ModuleType
from typing import Any

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit
from krillfit.core.result import Result
from krillfit.core.workers import Workers
from krillfit.inputs import shipped
from krillfit.inputs.config import TableSource, Value
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Inputs, Usage
from krillfit.inputs.rule_files import RuleFile
from krillfit.models import SHIPPED, STUDIES
from krillfit.projection.batches import Experiment, run_batch
from krillfit.projection.study import Request, Study
from krillfit.projection.tally import Tally, pooled
from krillfit.storage import csv_tables
from krillfit.workflows import risk_tables
from krillfit.workflows.conditioned import Choice, source_of
from krillfit.workflows.records import new_result, stored_config

_TABLES = ("sst",)  # the settings that are paths


@dataclass(frozen=True)
class Effort:
    trials: int | None
    seed: int
    draws: int | None
    allow_unconverged: bool
    batch: int
    workers: Workers


def project(
    subject: str | Mapping[str, Result],
    request: Request,
    settings: Mapping[str, Value],
    effort: Effort,
    progress: Progress,
) -> Result:
    """`subject` is the name of a study that needs no fit, or else results by their names."""
    results = {} if isinstance(subject, str) else subject
    name, model = _model_of(subject)
    if effort.draws is not None and not results:
        raise InputError(f"{name} takes no --draws: it is not fitted.")
    trials = effort.trials or model.TRIALS
    choice = Choice(trials, effort.seed, effort.draws, effort.allow_unconverged)
    sources = [source_of(label, result, choice) for label, result in results.items()]

    usage, files = Usage(), Files()
    tables = {
        k: TableSource(file=str(Path(str(v)).expanduser()))
        for k, v in settings.items()
        if k in _TABLES
    }
    inputs = Inputs(settings, tables, files, usage)
    study: Study = model.study(request, inputs, [source for source, _ in sources])
    depletion = inputs.setting("depletion", 0.75, least=0, most=1)
    for spelling in settings.keys() - usage.spellings.keys() - usage.tables.keys():
        raise InputError(
            unknown("setting of this projection", spelling, [*usage.settings, *usage.tables])
        )
    experiment = Experiment(
        study.cases, trials, effort.seed, study.fishing_years, study.recovery_years, depletion
    )
    _check_size(experiment)

    tallies = _run(experiment, effort, progress)
    outcomes = [risk_tables.Outcome(case.name, case, tallies[case.name]) for case in study.cases]
    if study.is_averaged:
        average = [pooled(each) for each in zip(*tallies.values(), strict=True)]
        outcomes.insert(0, risk_tables.Outcome(risk_tables.AVERAGE, study.cases[0], average))
    own_tables, own_warnings = study.conclude(tallies) if study.conclude else ({}, [])
    risks = risk_tables.tables(outcomes)

    facts = {
        "name": name,
        "title": study.title,
        "nll": None,
        "converged": all(_is_sound(result, effort) for result in results.values()),
        "warnings": [
            *(warning for _, warnings in sources for warning in warnings),
            *risk_tables.warnings(risks, study),
            *study.warnings,
            *own_warnings,
            *usage.notes(),
        ],
        "findings": [],
        "sources": {label: result.record["fit_id"] for label, result in results.items()},
        "trials": trials,
        "seed": effort.seed,
        "draws": effort.draws,
        "depletion": depletion,
        **{
            field.name: getattr(study, field.name)
            for field in dataclasses.fields(study)
            if field.name not in ("title", "cases", "inputs", "warnings", "conclude")
        },
        "settings": usage.settings,
        "inputs": _provenance(study, results, usage),
        "outcome_hash": shipped.digest(csv_tables.to_csv(risks["summary"])),
    }
    scripts = [rule.script for rule in request.rules if isinstance(rule, RuleFile)]
    given = [{PurePath(source.file).name: files.read(source.file)} for source in tables.values()]
    given += [{PurePath(script.path).name: script.source, **script.helpers} for script in scripts]
    return new_result("projection", facts, {**own_tables, **risks}, _inputs_kept(given, results))


def _inputs_kept(
    given: Sequence[Mapping[str, bytes]], results: Mapping[str, Result]
) -> dict[str, bytes]:
    sets = {"given": given, "source": [result.inputs for result in results.values()]}
    return {
        f"{role}-{number}/{name}": content
        for role, folders in sets.items()
        for number, files in enumerate(folders, start=1)
        for name, content in files.items()
    }


def _model_of(subject: str | Mapping[str, Result]) -> tuple[str, ModuleType]:
    if isinstance(subject, str):
        return subject, importlib.import_module(STUDIES[subject])
    models = list(dict.fromkeys(stored_config(result).model for result in subject.values()))
    if len(models) > 1:
        raise InputError(f"these results are of different models: {' and '.join(models)}.")
    module = importlib.import_module(SHIPPED[models[0]]) if models[0] in SHIPPED else None
    if module is None or not hasattr(module, "study"):
        raise InputError(f"{models[0]} has no krill fishery to project. Fits of smom and foosa do.")
    return models[0], module


def _is_sound(result: Result, effort: Effort) -> bool:
    """A reference set is sound whatever its flagged members did, as they carry no weight."""
    if effort.draws is not None and not as_fit(result.record)["posterior"]["converged"]:
        return False
    return result.converged or result.record["kind"] == "reference-set"


def _check_size(experiment: Experiment) -> None:
    runs = sum(
        min(scenario.most_trials, experiment.trials)
        for case in experiment.cases
        for scenario in case.scenarios
    )
    if runs > limits.RUNS:
        raise InputError(
            f"these scenarios and trials make {runs:,.0f} runs, over the limit of {limits.RUNS:,}."
        )
    for case in experiment.cases:
        if len({repr(start.layout) for start in case.starts.values()}) > 1:
            raise InputError(f"the members of {case.name} differ in their areas, stocks or years.")


def _run(experiment: Experiment, effort: Effort, progress: Progress) -> dict[str, list[Tally]]:
    batches = experiment.batches(effort.batch)
    advance = progress("Batches of trials", len(batches))
    tallies = {c.name: [Tally() for _ in range(len(c.scenarios) + 1)] for c in experiment.cases}
    with contextlib.closing(effort.workers.in_order(run_batch, experiment, batches)) as done:
        for (index, _), blocks in zip(batches, done, strict=True):
            for block in blocks:
                for tally, more in zip(tallies[experiment.cases[index].name], block, strict=True):
                    tally.add(more)
            advance()
    if effort.draws is not None:
        for tally in itertools.chain(*tallies.values()):
            tally.repeats = max(len(tally.every("catch")) / effort.draws, 1)
    return tallies


def _provenance(
    study: Study, results: Mapping[str, Result], usage: Usage
) -> Sequence[Mapping[str, Any]]:
    entries = [entry for result in results.values() for entry in result.record["inputs"]]
    own = [
        (status, f"Unless set otherwise. {text}") if usage.chosen else (status, text)
        for status, text in study.inputs
    ]
    entries += [
        {"role": "projection", "file": "", "status": status, "source": text, "caveat": ""}
        for status, text in own
    ]
    return list({tuple(entry.items()): entry for entry in entries}.values())
