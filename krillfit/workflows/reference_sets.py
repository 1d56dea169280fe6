"""Fit every member of a grid of alternative assumptions."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from krillfit.errors import InputError, unknown
from krillfit.inference.estimate import Plan, Progress, estimate, search
from krillfit.inference.minimise import starting_points
from krillfit.io import limits
from krillfit.io.config import ReferenceSet, Value
from krillfit.problem import Changes, Problem, located
from krillfit.result import Result, yearly
from krillfit.wording import listing
from krillfit.workflows import fitting, tabulate
from krillfit.workflows.appraisal import appraise, final_state
from krillfit.workflows.options import Options
from krillfit.workflows.records import make_result

_BY_MEMBER = "member"
_OUTCOME = {
    "nll": math.nan,
    "converged": False,
    "unsustainable": "",
    "collapsed": "",
    "misfit": "",
    "error": "",
}


@dataclass(frozen=True)
class Member:
    number: int
    levels: Mapping[str, Value]  # of each factor
    settings: Mapping[str, Value]
    weight: float  # before flagged members are left out


@dataclass(frozen=True)
class Outcome:
    summary: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    settings: Mapping[str, Value] = field(default_factory=dict)


def members_of(grid: ReferenceSet) -> list[Member]:
    factors = {
        name: list(levels.items()) if isinstance(levels, dict) else [(v, {name: v}) for v in levels]
        for name, levels in grid.factors.items()
    }
    count = math.prod(map(len, factors.values()))
    if count > limits.MEMBERS:
        raise InputError(f"the grid has {count:,} members, over the limit of {limits.MEMBERS:,}.")
    owners: dict[str, str] = {}
    for name, levels in factors.items():
        if name in (_BY_MEMBER, "weight", "flag", "warnings", *_OUTCOME):
            raise InputError(f"'{name}' is a column of members.csv, so it cannot name a factor.")
        for setting in (setting for _, settings in levels for setting in settings):
            if owners.setdefault(setting, name) != name:
                raise InputError(f"the factors {owners[setting]} and {name} both set {setting}.")
    labels = {name: [level for level, _ in levels] for name, levels in factors.items()}
    weights = _weights(grid.weights, labels | {_BY_MEMBER: list(range(1, count + 1))})

    members = []
    for number, choice in enumerate(itertools.product(*factors.values()), start=1):
        chosen = {name: level for name, (level, _) in zip(factors, choice, strict=True)}
        settings = {name: value for _, changes in choice for name, value in changes.items()}
        weight = math.prod(
            weights.get(pair, 1.0) for pair in [*chosen.items(), (_BY_MEMBER, number)]
        )
        members.append(Member(number, chosen, settings, weight))
    if not any(member.weight for member in members):
        raise InputError("the weights leave every member with none.")
    return members


def _weights(
    given: Mapping[str, Mapping[str, float]], labels: Mapping[str, Sequence[Value]]
) -> dict[tuple[str, Value], float]:
    weights = {}
    for factor, by_level in given.items():
        if factor not in labels:
            raise InputError("weights: " + unknown("factor", factor, labels))
        levels = {str(level): level for level in labels[factor]}
        for level, weight in by_level.items():
            if level not in levels:
                raise InputError(f"weights of {factor}: " + unknown("level", level, levels))
            weights[factor, levels[level]] = weight
        if factor != _BY_MEMBER and (absent := [text for text in levels if text not in by_level]):
            raise InputError(f"weights of {factor}: give one for {listing(absent)} too.")
    return weights


def fit_member(problem: Problem, member: Member, options: Options) -> Outcome:
    """Fit and profile one member. Whatever goes wrong becomes part of its outcome."""
    try:
        problem = problem.changed(Changes(member.settings))
        objective, free = problem.objective, fitting.free_quantities(problem)
        quantities = [*free, *problem.named_quantities]
        starts = starting_points(objective, options.starts, options.seed)
        wanted = quantities if options.profile and free else ()
        plan = Plan(options.level, wanted, hops=problem.config.hops, seed=options.seed)
        found = estimate(objective, search(objective, starts, plan.hops, plan.seed), plan)
        appraisal = appraise(problem, found)
    except Exception as error:
        reason = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
        return Outcome(_OUTCOME | {"error": reason, "warnings": ""})

    values = problem.space.values(found.best.x)
    runs = tabulate.trajectory_tables(
        problem, dataclasses.replace(found, curvature=None), options.level
    )
    summary = {
        "nll": found.best.nll if math.isfinite(found.best.nll) else math.nan,
        "converged": found.verdict.converged and not appraisal.breakdown,
        "unsustainable": ", ".join(appraisal.commentary.unsustainable),
        "collapsed": ", ".join(appraisal.commentary.collapsed),
        "misfit": ", ".join(appraisal.misfit),
        "error": "",
        "max_gradient": math.nan
        if found.verdict.max_gradient is None
        else found.verdict.max_gradient,
        **{name: values[name] for name in problem.space.free_names},
        "warnings": "\n".join([*found.verdict.warnings(), *appraisal.warnings()]),
    }
    tables = {
        "member_estimates": tabulate.limits_table(problem, quantities, found),
        "member_parameters": tabulate.parameter_table(problem, found.best.x),
        "member_derived": tabulate.limits_table(
            problem, fitting.derived_quantities(problem), found
        ),
        "member_correlations": tabulate.correlation_table(problem, found),
        "member_final_state": final_state(problem, found.best),
        "member_trajectories": runs["trajectories"],
        "member_totals": runs["totals"],
    }
    return Outcome(summary, tables, problem.settings)


def reference_set(problem: Problem, options: Options, progress: Progress) -> Result:
    fitting.require_observations(problem)
    if problem.config.reference_set is None:
        raise InputError("this fit has no reference set. Add [reference_set.factors] to its TOML.")
    with located("[reference_set]"):
        members = members_of(problem.config.reference_set)
        _require_one_valid(problem, members)
    advance, outcomes = progress("Members", len(members)), []
    for member in members:
        outcomes.append(fit_member(problem, member, options))
        advance()

    summary = _summary(members, outcomes)
    tables = {
        "members": summary,
        "observations": problem.observed.drop(columns=["extra_sigma", "file"]),
    }
    for name in dict.fromkeys(name for outcome in outcomes for name in outcome.tables):
        parts = {
            m.number: o.tables[name] for m, o in zip(members, outcomes, strict=True) if o.tables
        }
        tables[name] = (
            pd.concat(parts, names=["member"]).reset_index("member").reset_index(drop=True)
        )
    if summary.weight.any():
        tables["envelope"] = _envelope(tables, summary.set_index("member").weight)
    facts = {
        "title": f"{problem.config.title or problem.name}: reference set",
        "nll": None,
        "converged": summary.converged.all(),
        "warnings": [*_warnings(summary), *_overridden(problem, members), *problem.notes],
        "findings": [],
        "member_settings": {m.number: o.settings for m, o in zip(members, outcomes, strict=True)},
        "factors": list(problem.config.reference_set.factors),
        **dataclasses.asdict(options),
    }
    return make_result(problem, "reference-set", facts, tables)


def _overridden(problem: Problem, members: Sequence[Member]) -> list[str]:
    chosen = {*problem.config.settings, *problem.config.parameters}
    names = dict.fromkeys(name for member in members for name in member.settings if name in chosen)
    return [f"The grid sets {listing(names)}, in place of the fit's own choice."] * bool(names)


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


def _summary(members: Sequence[Member], outcomes: Sequence[Outcome]) -> pd.DataFrame:
    design = pd.DataFrame([{"member": m.number, **m.levels, **m.settings} for m in members])
    fitted = pd.DataFrame([outcome.summary for outcome in outcomes])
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
        return f"member{'s' * (len(rows) > 1)} {listing(map(str, rows.member), most=20)}"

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
            f"The residuals of {series} are far larger than their stated error in {named(rows)}, "
            "which still carry weight. To leave a member out, give it a weight of 0."
        )
    if not summary.weight.any():
        warnings.append("No member carries weight, so there is no envelope.")
    return warnings
