"""Fit every member of a grid of alternative assumptions."""

import contextlib
import dataclasses
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.progress import Progress
from krillfit.core.result import Result, yearly
from krillfit.core.wording import listing, spelt_out
from krillfit.core.workers import Workers
from krillfit.fitting import effects, pipeline, tabulate
from krillfit.fitting.appraisal import appraise, final_state
from krillfit.fitting.grid import UNFITTED, Member, label_of, members_of
from krillfit.fitting.pipeline import Options
from krillfit.fitting.problem import Changes, Problem, located
from krillfit.fitting.records import fingerprint, make_result
from krillfit.inference.estimate import Plan, estimate, find_minima
from krillfit.inference.search.starts import starting_points
from krillfit.modelling.plausible import LEAD
from krillfit.storage.journal import Journal, Piece


def fit_member(context: tuple[Problem, Options], member: Member) -> Piece:
    """Fit and profile one member. Whatever goes wrong becomes part of its outcome."""
    base, options = context
    try:
        problem = base.changed(Changes(member.settings))
        objective, free = problem.objective, pipeline.free_quantities(problem)
        quantities = [*free, *problem.named_quantities]
        starts = starting_points(objective, options.starts, options.seed)
        minima = find_minima(objective, starts, problem.config.hops, options.seed)
        notes = list(effects.several_modes(minima.best.nll, minima.other_peaks))
        wanted = (
            [*pipeline.usually_profiled(problem), *problem.named_quantities]
            if options.profile and free
            else []
        )
        wanted = pipeline.profilable(problem, minima.best, wanted)
        plan = Plan(options.level, wanted, hops=problem.config.hops, seed=options.seed)
        found = estimate(objective, minima.points, plan)
        appraisal = appraise(problem, found)
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        summary = UNFITTED | {"error": reason, "warnings": ""}
        return Piece({"summary": summary, "settings": {}, "notes": []}, {})

    values = problem.space.values(found.best.x)
    runs = tabulate.trajectory_tables(
        problem, dataclasses.replace(found, curvature=None), options.level
    )
    summary = {
        "nll": found.best.nll if math.isfinite(found.best.nll) else math.nan,
        "converged": found.verdict.converged and not appraisal.breakdown,
        "unsustainable": ", ".join(appraisal.commentary.unsustainable),
        "collapsed": ", ".join(appraisal.commentary.collapsed),
        "misfit": ", ".join(
            dict.fromkeys([*appraisal.misfit, *(each.series for each in appraisal.streaks)])
        ),
        "implausible": ", ".join(dict.fromkeys(each.name for each in appraisal.implausible)),
        "error": "",
        "max_gradient": math.nan
        if found.verdict.max_gradient is None
        else found.verdict.max_gradient,
        **{name: values[name] for name in problem.space.free_names},
        "warnings": spelt_out(
            "\n".join([*found.verdict.warnings(), *appraisal.warnings(), *notes])
        ),
    }
    tables = {
        "member_estimates": tabulate.limits_table(problem, quantities, found),
        "member_parameters": tabulate.parameter_table(problem, found.best.x),
        "member_derived": tabulate.limits_table(
            problem, pipeline.derived_quantities(problem), found
        ),
        "member_correlations": tabulate.correlation_table(problem, found),
        "member_final_state": final_state(problem, found.best, appraisal.commentary),
        "member_trajectories": runs["trajectories"],
        "member_totals": runs["totals"],
        **{f"member_{name}": table for name, table in effects.tables(problem, found).items()},
    }
    facts = {
        "summary": summary,
        "settings": dict(problem.settings),
        "notes": [*(note for note in problem.notes if note not in base.notes), *appraisal.idle],
        "fingerprint": fingerprint(problem, vars(options)),
    }
    return Piece(facts, tables)


def _fit_members(
    problem: Problem,
    options: Options,
    members: Sequence[Member],
    workers: Workers,
    folder: Path | None,
    progress: Progress,
) -> list[Piece]:
    """Members that an interrupted run left in `folder` are used, if they would not differ."""
    journal, outcomes = Journal(folder) if folder else None, {}
    for member in members:
        if journal and (kept := journal.find(member.number)):
            with contextlib.suppress(InputError):
                now = fingerprint(problem.changed(Changes(member.settings)), vars(options))
                if kept.facts["fingerprint"] == now:
                    outcomes[member.number] = kept
    waiting = [member for member in members if member.number not in outcomes]
    task = f"Members ({len(outcomes):,} more are done already)" if outcomes else "Members"
    advance = progress(task, len(waiting))
    with contextlib.closing(workers.each(fit_member, (problem, options), waiting)) as finished:
        for place, outcome in finished:
            outcomes[waiting[place].number] = outcome
            if journal and outcome.tables:  # a failure may have been the machine's
                journal.keep(waiting[place].number, outcome)
            advance()
    return [outcomes[member.number] for member in members]


def reference_set(
    problem: Problem, options: Options, workers: Workers, folder: Path | None, progress: Progress
) -> Result:
    pipeline.require_observations(problem)
    if problem.config.reference_set is None:
        raise InputError("this fit has no reference set. Add [reference_set.factors] to its TOML.")
    with located("[reference_set]"):
        members = members_of(problem.config.reference_set, problem.targets)
        _require_one_valid(problem, members)
    outcomes = _fit_members(problem, options, members, workers, folder, progress)

    summary = _summary(members, outcomes)
    tables = {
        "members": summary,
        "observations": problem.observed.drop(columns="extra_sigma"),
    }
    fitted = {m.number: o.tables for m, o in zip(members, outcomes, strict=True) if o.tables}
    for name in dict.fromkeys(name for own in fitted.values() for name in own):
        tables[name] = _stacked(
            {number: own[name] for number, own in fitted.items() if name in own}
        )
    if summary.weight.any():
        tables["envelope"] = _envelope(tables, summary.set_index("member").weight)
    facts = {
        "title": f"{problem.config.title or problem.name}: reference set",
        "nll": None,
        "converged": summary.converged.all(),
        "warnings": [
            *_warnings(summary),
            *_overridden(problem, members),
            *problem.notes,
            *dict.fromkeys(note for outcome in outcomes for note in outcome.facts["notes"]),
        ],
        "findings": [],
        "member_settings": {
            m.number: o.facts["settings"] for m, o in zip(members, outcomes, strict=True)
        },
        "factors": list(problem.config.reference_set.factors),
        **dataclasses.asdict(options),
    }
    return make_result(problem, "reference-set", facts, tables)


def _stacked(tables: Mapping[int, pd.DataFrame]) -> pd.DataFrame:
    filled = {member: table for member, table in tables.items() if len(table)}
    return (
        pd.concat(filled or tables, names=["member"]).reset_index("member").reset_index(drop=True)
    )


def _overridden(problem: Problem, members: Sequence[Member]) -> list[str]:
    chosen = {*problem.config.settings, *problem.config.parameters}
    spellings = dict.fromkeys(name for member in members for name in member.settings)
    names = [name for name in spellings if chosen.intersection(problem.targets(name))]
    return [f"The grid sets {listing(names)}, in place of the fit's own choice."] if names else []


def _require_one_valid(problem: Problem, members: Sequence[Member]) -> None:
    """A fault that every member shares, such as a misspelt name, is bad input."""
    errors = []
    for member in members[:50]:
        try:
            problem.changed(Changes(member.settings))
        except InputError as error:
            errors.append(error)
        else:
            return
    if len(members) <= 50 or len(set(map(str, errors))) == 1:
        raise errors[0]


def _summary(members: Sequence[Member], outcomes: Sequence[Piece]) -> pd.DataFrame:
    design = pd.DataFrame(
        [
            {"member": m.number, **m.levels, **{k: label_of(v) for k, v in m.settings.items()}}
            for m in members
        ]
    )
    fitted = pd.DataFrame([outcome.facts["summary"] for outcome in outcomes])
    flag = np.select(
        [fitted.error != "", ~fitted.converged, fitted.unsustainable != ""],
        ["failed", "unconverged", "unsustainable"],
        "",
    )
    weights = np.where(flag == "", [member.weight for member in members], 0.0)
    fitted.insert(1, "weight", weights / (weights.sum() or 1))
    fitted.insert(2, "flag", flag)
    fitted["warnings"] = fitted.pop("warnings")
    # A name can be set in some members and estimated in others.
    for name in design.columns.intersection(fitted.columns):
        design[name] = design[name].fillna(fitted.pop(name))
    return pd.concat([design, fitted], axis=1)


def _envelope(tables: Mapping[str, pd.DataFrame], weights: pd.Series) -> pd.DataFrame:
    """The weighted mean and the range of the members that carry weight."""
    runs = pd.concat(
        [yearly(tables["member_trajectories"]), tables["member_totals"]], ignore_index=True
    )
    runs = runs.assign(weight=runs.member.map(weights)).query("weight > 0")
    sums = (
        runs.assign(weighted=runs.value * runs.weight)
        .groupby(["group", "area", "year"], sort=False)
        .agg(
            value=("weighted", "sum"),
            lower=("value", "min"),
            upper=("value", "max"),
            weight=("weight", "sum"),
        )
    )
    return sums.assign(value=sums.value / sums.weight).drop(columns="weight").reset_index()


def _warnings(summary: pd.DataFrame) -> list[str]:
    def named(rows: pd.DataFrame) -> str:
        return (
            f"{'members' if len(rows) > 1 else 'member'} {listing(map(str, rows.member), most=20)}"
        )

    warnings = [
        f"Failed, so no weight: {named(rows)}: {error}"
        for error, rows in summary[summary.error != ""].groupby("error")
    ]
    if len(rows := summary[summary.flag == "unconverged"]):
        warnings.append(f"Not converged, so no weight: {named(rows)}. Try more --starts.")
    for groups, rows in summary[summary.unsustainable != ""].groupby("unsustainable"):
        warnings.append(
            f"The {groups} cannot sustain themselves (Leslie check), so no weight: {named(rows)}."
        )
    if len(rows := summary[(summary.collapsed != "") & (summary.weight > 0)]):
        warnings.append(
            f"A population collapses in {named(rows)}, which still carry weight; see members.csv."
        )
    for series, rows in summary[(summary.misfit != "") & (summary.weight > 0)].groupby("misfit"):
        warnings.append(
            f"The residuals of {series} are far larger than their stated error, or run in "
            f"streaks, in {named(rows)}, "
            "which still carry weight. To leave a member out, give it a weight of 0."
        )
    for ranges, rows in summary[(summary.implausible != "") & (summary.weight > 0)].groupby(
        "implausible"
    ):
        warnings.append(
            f"{LEAD}: {ranges}, in {named(rows)}, which still carry weight. members.csv gives the "
            "stocks and years."
        )
    if not summary.weight.any():
        warnings.append("No member carries weight, so there is no envelope.")
    return warnings
