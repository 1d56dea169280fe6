"""Run a whole projection, and gather its results."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core import exhibits, findings, limits
from krillfit.core.errors import InputError
from krillfit.core.findings import Finding
from krillfit.core.measures import RULE_RISK
from krillfit.core.model import Model
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit
from krillfit.core.result import Result
from krillfit.core.study import Conclusion, Request, Scenario, Statistics, Study
from krillfit.core.workers import Workers
from krillfit.fitting.records import new_result
from krillfit.fitting.tabulate import chart_table
from krillfit.inputs import shipped
from krillfit.inputs.model_inputs import Inputs, Usage
from krillfit.inputs.rule_files import RuleFile
from krillfit.inputs.user_code import blaming
from krillfit.modelling.plausible import START
from krillfit.projection import (
    advice,
    conclusions,
    decision_rule,
    ensembles,
    member_advice,
    risk_tables,
    robustness,
    scenarios,
    trajectories,
    trial_runs,
    unfished,
)
from krillfit.projection.advice import Goal
from krillfit.projection.batches import Experiment
from krillfit.projection.member_advice import Members
from krillfit.projection.parameter_sets import Source, Uncertainty
from krillfit.projection.scenarios import Strategy
from krillfit.projection.settings import ProjectionSettings
from krillfit.projection.sources import Subject
from krillfit.projection.starts import Starter
from krillfit.projection.strategies import StrategyFile
from krillfit.projection.trial_runs import Outcome
from krillfit.storage import csv_tables

_OWN_TABLES = (
    *(*risk_tables.NAMES, *conclusions.NAMES, *decision_rule.NAMES),
    *(trajectories.TABLE, "charts"),
)


@dataclass(frozen=True, kw_only=True)
class TrialOptions:
    """How many trials to run, from which parameters, and where."""

    trials: int | None
    seed: int
    draws: int | None
    hessian: bool
    allow_unconverged: bool
    last_state: str | None
    trajectories: bool
    batch: int
    workers: Workers


def project(
    subject: Subject,
    request: Request,
    strategy_file: StrategyFile | None,
    options: TrialOptions,
    progress: Progress,
) -> Result:
    named_rules = strategy_file.rules if strategy_file else request.rules
    settings = ProjectionSettings(subject.settings, scenarios.asks_for_reassessment(named_rules))
    with blaming(subject.code):
        study = subject.study(request, settings.inputs)
        if request.decision_rule:
            study = decision_rule.study_from(study)
        scenarios.refuse_unused_options(request, study, subject.name)
        settings.take_as_tables(study.tables)
        uncertainty = _uncertainty(subject, study, request, options, settings.inputs)
        sources = subject.sources(study, uncertainty, progress)
        experiment, strategies, starter = _experiment(
            study, sources, request, strategy_file, uncertainty, settings
        )
        settings.finish(starter.changes, [each.name for each in sources[0].first.parameters])
        if options.trajectories:
            experiment = dataclasses.replace(experiment, keeps_paths=True)
            trajectories.require_room(experiment)
        of_changes = list(robustness.findings(experiment, starter, sources[0].first))
        goal = advice.goal_of(request, experiment.ensembles[0].places, experiment.depletion)
        members = {source.name: source.members for source in sources if source.members}
        outcomes, few_trials = _run(experiment, request, goal, members, options, progress, study)
        conclusion = _conclusion(study, outcomes)

    tables = risk_tables.tables(outcomes)
    advised, of_advice = conclusions.advise(outcomes, subject, members, goal, experiment.depletion)
    if request.decision_rule:
        advised |= decision_rule.tables(outcomes[0])
        of_advice += decision_rule.findings(advised["decision_rule"])
    if options.trajectories:
        advised[trajectories.TABLE] = trajectories.table(outcomes[-len(sources) :])
    tables = _with_remarks(tables | advised, strategies)
    captions, numbers = chart_table(conclusion.charts)
    tables |= {"charts": numbers} if captions else {}
    model = sources[0].first.model
    runaways = {each.of: each.upper for each in model.plausible if each.per == START}
    found = [
        *(finding for source in sources for finding in source.findings),
        *of_changes,
        *few_trials,
        *of_advice,
        *unfished.findings(tables, runaways),
        *unfished.drift(outcomes if subject.results else ()),
        *_caveats(strategies),
        *findings.model_warnings([*starter.warnings, *study.warnings, *conclusion.warnings]),
        *findings.input_notes(settings.usage.notes()),
        *findings.input_notes(strategy_file.notes if strategy_file else ()),
    ]
    facts = {
        "name": subject.name,
        "nll": None,
        "converged": all(_is_sound(each, uncertainty) for each in subject.results.values()),
        **findings.as_keys(found),
        "findings": [],
        "sources": {name: result.record["fit_id"] for name, result in subject.results.items()},
        "trials": experiment.trials,
        "seed": experiment.seed,
        "draws": uncertainty.draws,
        "hessian": uncertainty.hessian,
        "last_state": "drawn" if uncertainty.draws_last_state else "mode",
        "depletion": experiment.depletion,
        "title": study.title + (": a robustness test" if starter.changes else ""),
        "future_changes": list(starter.changes.values()),
        "risk_groups": goal.groups if goal else [],
        "fishing_years": experiment.fishing_years,
        "recovery_years": experiment.recovery_years,
        **_labels(study, experiment, model, subject.results),
        "is_averaged": _is_averaged(study, experiment),
        "omissions": _omissions(study, sources, uncertainty),
        "exhibits": list(map(exhibits.as_entry, conclusion.exhibits)),
        "charts": captions,
        "settings": settings.usage.settings,
        "inputs": _provenance(study, strategies, subject.results, settings.usage),
        "outcome_hash": shipped.digest(csv_tables.to_csv(tables["summary"])),
    }
    scripts = [*subject.scripts, *(r.script for r in named_rules if isinstance(r, RuleFile))]
    given = settings.contents()
    given += [{PurePath(script.path).name: script.source, **script.helpers} for script in scripts]
    given += strategy_file.contents() if strategy_file else []
    stored = _stored_inputs(given, subject.results)
    return new_result("projection", facts, {**conclusion.tables, **tables}, stored)


def _uncertainty(
    subject: Subject, study: Study, request: Request, options: TrialOptions, inputs: Inputs
) -> Uncertainty:
    trials, draws = options.trials or study.trials, options.draws
    if options.hessian and draws is None:
        draws = min(trials, limits.EXPORTED_DRAWS)
    # A study with no fit has the sizes of its noise as settings of its own.
    is_noisy = inputs.setting("noise", True) if subject.results else True
    last_state = options.last_state or ("mode" if request.decision_rule else "drawn")
    return Uncertainty(
        trials=trials,
        seed=options.seed,
        draws=draws,
        hessian=options.hessian,
        allow_unconverged=options.allow_unconverged,
        is_noisy=is_noisy,
        draws_last_state=is_noisy and last_state == "drawn",
    )


def _experiment(
    study: Study,
    sources: Sequence[Source],
    request: Request,
    strategy_file: StrategyFile | None,
    uncertainty: Uncertainty,
    settings: ProjectionSettings,
) -> tuple[Experiment, list[Strategy], Starter]:
    """With its strategies, and what started its parameter sets."""
    inputs = settings.inputs
    depletion = inputs.setting("depletion", 0.75, least=0, most=1)
    years, recovery, interval = request.years or study.years, study.recovery, 0
    if not study.has_own_scenarios:
        recovery = inputs.setting("recovery", recovery, least=0, most=200)
        interval = inputs.setting("reassess", 0, least=0, most=500)
    # A strategy file states its limits and caps in tonnes, and they must hold exactly. So its first
    # limits have no survey error, and the model does not reassess them for itself.
    starter = Starter(
        study=study,
        inputs=inputs,
        years=years + recovery,
        is_noisy=uncertainty.is_noisy,
        has_first_errors=study.has_first_errors and not strategy_file,
        is_reassessed=interval > 0 and bool(strategy_file or not study.reassesses_itself),
        unread=settings.unread,
        rule_sets=_parameter_sets(sources) if request.decision_rule else 0,
        seed=uncertainty.seed,
    )
    assembled, strategies = ensembles.assemble(sources, request, strategy_file, starter, interval)
    experiment = Experiment(
        ensembles=assembled,
        trials=uncertainty.trials,
        seed=uncertainty.seed,
        fishing_years=years,
        recovery_years=recovery,
        depletion=depletion,
        block_width=study.trials_at_once,
    )
    return experiment, strategies, starter


def _parameter_sets(sources: Sequence[Source]) -> int:
    return sum(len({one.number for one in source.sets.values()}) for source in sources)


def _is_averaged(study: Study, experiment: Experiment) -> bool:
    return len(experiment.ensembles) > 1 and not study.cases


def _run(
    experiment: Experiment,
    request: Request,
    goal: Goal | None,
    members: Members,
    options: TrialOptions,
    progress: Progress,
    study: Study,
) -> tuple[list[Outcome], list[Finding]]:
    """All the trials, and those of any search for the largest catch. Any average is first."""

    def run(experiment: Experiment) -> list[Outcome]:
        return trial_runs.run(experiment, options.batch, options.workers, progress)

    def with_average() -> list[Outcome]:
        return [trial_runs.average(cases), *cases] if _is_averaged(study, experiment) else cases

    def run_more(more: Sequence[Scenario]) -> list[Outcome]:
        if more:
            added = run(trial_runs.with_scenarios(experiment, more))
            cases[:] = map(trial_runs.merged, cases, added)
        return with_average()

    if request.is_search:  # so that a search that is too large is refused before any trial is run
        ladder = advice.ladder(experiment.ensembles[0].scenarios)
        trial_runs.require_room(trial_runs.with_scenarios(experiment, ladder))
    cases = run(experiment)
    searches: list[tuple[float, advice.Answers]] = []
    if request.decision_rule:
        searches.append((RULE_RISK, decision_rule.answers))
    if goal is not None:
        searches.append((goal.risk, functools.partial(advice.answers_to, goal)))
    few_trials = []
    for risk, answers in searches:
        few_trials += advice.check_trials(with_average()[0], risk)
        advice.search_levels(with_average()[0], lambda more: run_more(more)[0], answers)
    if goal is not None:
        member_advice.search_levels(cases, run_more, members, goal)
        few_trials = few_trials or list(member_advice.check_trials(cases, members, goal.risk))
    return with_average(), few_trials


def _conclusion(study: Study, outcomes: Sequence[Outcome]) -> Conclusion:
    if study.conclude is None:
        return Conclusion()
    statistics = []
    for outcome in outcomes:
        for scenario, tally in outcome.scenarios():
            values = {name: np.concatenate(pieces) for name, pieces in tally.statistics.items()}
            statistics.append(Statistics(outcome.name, scenario, values))
    conclusion = study.conclude(statistics)
    if not isinstance(conclusion, Conclusion):
        raise InputError("a study's conclude must return a krillfit.Conclusion.")
    for name in conclusion.tables:
        if not name.isidentifier() or name.lower() in _OWN_TABLES:
            raise InputError(
                f"a study cannot name a table '{name}'. Use letters, digits and _, and none of: "
                f"{', '.join(_OWN_TABLES)}."
            )
    return conclusion


def _with_remarks(
    tables: Mapping[str, pd.DataFrame], strategies: Sequence[Strategy]
) -> dict[str, pd.DataFrame]:
    """So that no table, even when it is read alone, names a strategy without its remark."""
    remarks = {each.name: each.remark for each in strategies if each.remark}
    return {
        name: table.assign(strategy_remark=table.strategy.map(remarks).fillna(""))
        if remarks
        else table
        for name, table in tables.items()
    }


def _caveats(strategies: Sequence[Strategy]) -> Iterator[Finding]:
    for each in strategies:
        if each.caveat:
            text = f"The strategy '{each.name}': {each.caveat}"
            yield findings.caution("strategy-caveat", text, [each.name])


def _labels(
    study: Study, experiment: Experiment, model: Model, results: Mapping[str, Result]
) -> dict[str, Any]:
    """What the report needs for its axes."""
    first, units = experiment.ensembles[0], model.units
    fished, is_rate = first.places.fished, first.scenarios[0].is_rate
    unit = study.catch_unit or units.get("catch", units.get(fished, "units"))
    usual = "Harvest rate γ" if is_rate else f"Total catch limit ({unit} a year)"
    is_same_unit = units.get(f"{fished}_catch", units.get(fished, "units")) == unit
    labels = dict(model.labels)
    for result in results.values():
        labels |= result.record.get("labels", {})
    return {
        "level_label": study.level_label or usual,
        "is_level_a_catch": not (is_rate or study.level_label),
        "catch_unit": unit,
        "last_catch": _last_catch(model, fished) if is_same_unit else None,
        "units": units,
        "labels": labels,
        "fished": fished,
    }


def _last_catch(model: Model, fished: str) -> dict[str, float] | None:
    totals = np.atleast_2d(model.catches.get(fished, 0)).sum(axis=0)
    if not totals.any():
        return None
    last = np.flatnonzero(totals)[-1]
    return {"year": int(model.years[last]), "catch": float(totals[last])}


def _omissions(study: Study, sources: Sequence[Source], uncertainty: Uncertainty) -> list[str]:
    texts = [text for source in sources for text in source.omissions]
    if not uncertainty.is_noisy:
        texts.append("all random variation (noise is off)")
    elif not uncertainty.draws_last_state and sources[0].first.model.random:
        texts.append("the uncertainty of the last state, which is at its mode (see --last-state)")
    return [*dict.fromkeys([*texts, *study.omissions]), "any error in the model's structure"]


def _is_sound(result: Result, uncertainty: Uncertainty) -> bool:
    """A reference set is sound whatever its flagged members did, as they carry no weight."""
    is_sampled = uncertainty.draws is not None and not uncertainty.hessian
    if is_sampled and not as_fit(result.record)["posterior"]["converged"]:
        return False
    return result.converged or result.record["kind"] == "reference-set"


def _provenance(
    study: Study, strategies: Sequence[Strategy], results: Mapping[str, Result], usage: Usage
) -> list[Mapping[str, Any]]:
    """The status and source of every input: those of the fits, the study and the strategies."""
    entries = [entry for result in results.values() for entry in result.record["inputs"]]
    stated = [each for each in strategies if each.status or each.source]
    own = [*study.inputs, *((s.status or "not stated", f"{s.name}: {s.source}") for s in stated)]
    for status, text in own:
        source = f"Unless set otherwise. {text}" if usage.chosen else text
        entries.append(
            {"role": "projection", "file": "", "status": status, "source": source, "caveat": ""}
        )
    return list({tuple(entry.items()): entry for entry in entries}.values())


def _stored_inputs(
    given: Sequence[Mapping[str, bytes]], results: Mapping[str, Result]
) -> dict[str, bytes]:
    """Each set of files goes in a folder of its own, so that no names clash."""
    sets = {"given": given, "source": [result.inputs for result in results.values()]}
    return {
        f"{role}-{number}/{name}": content
        for role, folders in sets.items()
        for number, files in enumerate(folders, start=1)
        for name, content in files.items()
    }
