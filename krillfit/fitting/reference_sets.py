"""Fit every member of a grid of alternative assumptions."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core import findings
from krillfit.core.errors import InputError
from krillfit.core.findings import Finding
from krillfit.core.progress import Progress
from krillfit.core.result import Result, yearly
from krillfit.core.wording import listing, spelt_out
from krillfit.core.workers import Workers
from krillfit.fitting import effects, pipeline, tabulate
from krillfit.fitting.appraisal import appraise, final_state
from krillfit.fitting.grid import UNFITTED, Member, label_of, members_of
from krillfit.fitting.index_scales import OUT_OF_RANGE
from krillfit.fitting.pipeline import FitOptions
from krillfit.fitting.problem import Changes, Problem, located
from krillfit.fitting.records import fingerprint, make_result
from krillfit.inputs.observations.reading import as_stored
from krillfit.modelling.plausible import IMPLAUSIBLE
from krillfit.storage.journal import Journal, Piece


def fit_member(context: tuple[Problem, FitOptions], member: Member) -> Piece:
    """Fit and profile one member. Whatever goes wrong becomes part of its outcome."""
    base, options = context
    try:
        problem = base.changed(Changes(member.settings))
        found = pipeline.fit_problem(problem, options, figures=False)
        appraisal = appraise(problem, found)
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        summary = UNFITTED | {"error": reason, "warnings": ""}
        return Piece({"summary": summary, "settings": {}, "notes": [], "findings": []}, {})

    values = problem.space.values(found.best.x)
    runs = tabulate.trajectory_tables(
        problem, dataclasses.replace(found, curvature=None), options.level
    )
    checks, quantities = (
        appraisal.residual_checks,
        [*problem.free_quantities, *problem.named_quantities],
    )
    summary = {
        "nll": found.best.nll if math.isfinite(found.best.nll) else math.nan,
        "converged": appraisal.is_usable,
        "unsustainable": ", ".join(appraisal.commentary.unsustainable),
        "collapsed": ", ".join(appraisal.commentary.collapsed),
        "misfit": ", ".join(
            dict.fromkeys([*checks.misfit, *(each.series for each in checks.streaks)])
        ),
        "implausible": ", ".join(
            dict.fromkeys(each["name"] for each in appraisal.verdict["implausible"])
        ),
        "error": "",
        "max_gradient": math.nan
        if found.verdict.max_gradient is None
        else found.verdict.max_gradient,
        **{name: values[name] for name in problem.space.free_names},
        "warnings": spelt_out("\n".join(finding.text for finding in appraisal.findings)),
    }
    tables = {
        "member_estimates": tabulate.limits_table(problem, quantities, found),
        "member_parameters": tabulate.parameter_table(problem, found.best.x),
        "member_derived": tabulate.limits_table(problem, problem.derived_quantities, found),
        "member_correlations": tabulate.correlation_table(problem, found),
        "member_final_state": final_state(problem, found.best, appraisal.commentary),
        "member_trajectories": runs["trajectories"],
        "member_totals": runs["totals"],
        **({"member_binned": runs["binned"]} if "binned" in runs else {}),
        **({} if appraisal.scales.empty else {"member_index_scales": appraisal.scales}),
        **{f"member_{name}": table for name, table in effects.tables(problem, found).items()},
    }
    facts = {
        "summary": summary,
        "settings": dict(problem.settings),
        "notes": [note for note in problem.notes if note not in base.notes],
        "findings": findings.as_entries(appraisal.findings),
        "fingerprint": fingerprint(problem, vars(options)),
    }
    return Piece(facts, tables)


def _fit_members(
    problem: Problem,
    options: FitOptions,
    members: Sequence[Member],
    workers: Workers,
    folder: Path | None,
    progress: Progress,
) -> list[Piece]:
    """Members that an interrupted run left in `folder` are used, if they would not differ."""
    journal, outcomes = Journal(folder) if folder else None, {}
    for member in members:
        kept = journal.find(member.number) if journal else None
        if kept:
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
    problem: Problem, options: FitOptions, workers: Workers, folder: Path | None, progress: Progress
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
        "observations": as_stored(problem.observed),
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
        **findings.as_keys(
            [
                *_findings(summary),
                *_scale_findings(members, outcomes),
                *_notes(problem, members, outcomes),
            ]
        ),
        "member_findings": {
            m.number: o.facts["findings"] for m, o in zip(members, outcomes, strict=True)
        },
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


def _scale_findings(members: Sequence[Member], outcomes: Sequence[Piece]) -> Iterator[Finding]:
    by_series: dict[str, list[int]] = {}
    for member, outcome in zip(members, outcomes, strict=True):
        for finding in findings.from_entries(outcome.facts["findings"]):
            if finding.code == OUT_OF_RANGE:
                by_series.setdefault(finding.subject[0], []).append(member.number)
    for series, numbers in by_series.items():
        text = (
            f"The scale of the index {series} is outside its stated range in "
            f"{'members' if len(numbers) > 1 else 'member'} {listing(map(str, numbers), most=20)}. "
            "member_index_scales.csv has the scales."
        )
        yield findings.caution(OUT_OF_RANGE, text, [series])


def _notes(problem: Problem, members: Sequence[Member], outcomes: Sequence[Piece]) -> list[Finding]:
    """On the inputs of the whole set, and of any member."""
    notes = findings.input_notes([*_overridden(problem, members), *problem.notes])
    for outcome in outcomes:
        own = findings.from_entries(outcome.facts["findings"])
        notes += findings.input_notes(outcome.facts["notes"])
        notes += [finding for finding in own if finding.severity == "note"]
    return notes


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


def _findings(summary: pd.DataFrame) -> Iterator[Finding]:
    def about(rows: pd.DataFrame, code: str, before: str, after: str) -> Finding:
        noun = "members" if len(rows) > 1 else "member"
        names = listing(map(str, rows.member), most=20)
        return findings.caution(code, f"{before} {noun} {names}{after}", rows.member)

    def grouped(rows: pd.DataFrame, column: str) -> Iterable[tuple[Any, pd.DataFrame]]:
        return rows[rows[column] != ""].groupby(column)

    for error, rows in grouped(summary, "error"):
        yield about(rows, "member-failed", "Failed, so no weight:", f": {error}")
    rows = summary[summary.flag == "unconverged"]
    if len(rows):
        remedy = ". Try more --starts."
        yield about(rows, "member-not-converged", "Not converged, so no weight:", remedy)
    for groups, rows in grouped(summary, "unsustainable"):
        cause = f"The {groups} cannot sustain themselves (Leslie check), so no weight:"
        yield about(rows, "member-unsustainable", cause, ".")

    weighted, still = summary[summary.weight > 0], ", which still carry weight"
    rows = weighted[weighted.collapsed != ""]
    if len(rows):
        yield about(
            rows, "member-collapsed", "A population collapses in", f"{still}; see members.csv."
        )
    for series, rows in grouped(weighted, "misfit"):
        cause = (
            f"The residuals of {series} are far larger than their stated error, or are "
            "autocorrelated, in"
        )
        remedy = "To leave a member out, give it a weight of 0."
        yield about(rows, "member-misfit", cause, f"{still}. {remedy}")
    for ranges, rows in grouped(weighted, "implausible"):
        remedy = "members.csv gives the stocks and years."
        yield about(rows, IMPLAUSIBLE, f"Implausible: {ranges}, in", f"{still}. {remedy}")
    if weighted.empty:
        yield findings.unusable("no-weight", "No member carries weight, so there is no envelope.")
