"""Project models under catch rules, and gather the risks."""

import dataclasses
import importlib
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
from krillfit.fitting.records import new_result
from krillfit.inputs import shipped
from krillfit.inputs.config import TableSource, Value
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Inputs, Usage
from krillfit.inputs.rule_files import RuleFile
from krillfit.inputs.user_code import blaming
from krillfit.models import SHIPPED, STUDIES
from krillfit.projection import advice, risk_tables, study_design
from krillfit.projection.batches import Experiment
from krillfit.projection.conditioned import Choice, source_of
from krillfit.projection.strategies import StrategyFile
from krillfit.projection.study import Request, Study
from krillfit.projection.trial_runs import Runner
from krillfit.storage import csv_tables
from krillfit.storage.stored_config import stored_config

_STUDY_FACTS = (
    "title",
    "fishing_years",
    "recovery_years",
    "level_label",
    "catch_unit",
    "units",
    "is_averaged",
)


@dataclass(frozen=True)
class Effort:
    trials: int | None
    seed: int
    draws: int | None
    allow_unconverged: bool
    batch: int
    workers: Workers
    hessian: bool = False
    model: Path | None = None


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
    trials = effort.trials or model.TRIALS
    if effort.hessian and effort.draws is None:
        effort = dataclasses.replace(effort, draws=min(trials, limits.EXPORTED_DRAWS))
    if not results:
        if effort.draws is not None or effort.model:
            raise InputError(f"{name} takes no --draws, --hessian or --model: it is not fitted.")
        request.refuse(name, **dict.fromkeys(("strategies", "risk"), "its study is fixed"))

    usage, files = Usage(), Files()
    tables = {
        k: TableSource(file=str(Path(str(v)).expanduser()))
        for k, v in settings.items()
        if k in getattr(model, "PROJECTION_TABLES", ())
    }
    inputs = Inputs({**study_design.implied_settings(request), **settings}, tables, files, usage)
    choice = Choice(
        trials,
        effort.seed,
        effort.draws,
        effort.allow_unconverged,
        effort.hessian,
        effort.model,
        is_noisy=bool(results) and inputs.setting("noise", True),
        progress=progress,
    )
    opened = {label: source_of(label, result, choice) for label, result in results.items()}
    with blaming([path for each in opened.values() for path in each.code]):
        study: Study = model.study(request, inputs, [each.source for each in opened.values()])
        depletion = inputs.setting("depletion", 0.75, least=0, most=1)
        for spelling in settings.keys() - usage.spellings.keys() - usage.tables.keys():
            raise InputError(
                unknown("setting of this projection", spelling, [*usage.settings, *usage.tables])
            )
        years = (study.fishing_years, study.recovery_years)
        experiment = Experiment(study.cases, trials, effort.seed, *years, depletion)
        distinct = {label: each.distinct for label, each in opened.items() if each.distinct}
        runner = Runner(study, experiment, effort.batch, effort.workers, progress, distinct)
        if request.risk is not None:
            runner.require_room(advice.ladder(study.cases[0].scenarios))
        runner.run()
        few_trials = []
        if request.risk is not None:
            few_trials = advice.check_trials(runner.outcomes[0], request.risk)
            advice.search_levels(runner, request.risk, depletion)

    outcomes = runner.outcomes
    own_tables, own_warnings = study.conclude(runner.tallies) if study.conclude else ({}, [])
    risks = risk_tables.tables(outcomes)
    if request.risk is not None:
        risks["largest_catch"] = advice.largest_catches(outcomes[0], request.risk, depletion)
    if members := {label: each.members for label, each in opened.items() if each.members}:
        risks["decisions"] = advice.decisions(outcomes, members, depletion)

    strategies = request.strategies if isinstance(request.strategies, StrategyFile) else None
    omissions = [*(text for each in opened.values() for text in each.omissions), *study.omissions]
    facts = {
        "name": name,
        "nll": None,
        "converged": all(_is_sound(result, effort) for result in results.values()),
        "warnings": [
            *(warning for each in opened.values() for warning in each.warnings),
            *few_trials,
            *risk_tables.warnings(risks, study),
            *study.warnings,
            *own_warnings,
            *usage.notes(),
            *dict.fromkeys(strategies.notes if strategies else ()),
        ],
        "findings": [],
        "sources": {label: result.record["fit_id"] for label, result in results.items()},
        "trials": trials,
        "seed": effort.seed,
        "draws": effort.draws,
        "hessian": effort.hessian,
        "depletion": depletion,
        **{key: getattr(study, key) for key in _STUDY_FACTS},
        "fished": study.cases[0].first.layout.fished,
        "omissions": [*dict.fromkeys(omissions), "any error in the model's structure"],
        "settings": usage.settings,
        "inputs": _provenance(study, results, usage),
        "outcome_hash": shipped.digest(csv_tables.to_csv(risks["summary"])),
    }
    rules = strategies.rules if strategies else request.rules
    scripts = [rule.script for rule in rules if isinstance(rule, RuleFile)]
    given = [{PurePath(source.file).name: files.read(source.file)} for source in tables.values()]
    given += [{PurePath(script.path).name: script.source, **script.helpers} for script in scripts]
    given += strategies.contents() if strategies else []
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
    return Path(models[0]).stem, module if module and hasattr(module, "study") else study_design


def _is_sound(result: Result, effort: Effort) -> bool:
    """A reference set is sound whatever its flagged members did, as they carry no weight."""
    is_sampled = effort.draws is not None and not effort.hessian
    if is_sampled and not as_fit(result.record)["posterior"]["converged"]:
        return False
    return result.converged or result.record["kind"] == "reference-set"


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
