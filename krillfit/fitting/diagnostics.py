"""The checks that an assessment review asks for, each by fitting again to changed data."""

import contextlib
import copy
import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError, unknown
from krillfit.core.findings import unusable
from krillfit.core.measures import wilson_interval
from krillfit.core.model import Flags, Floats
from krillfit.core.names import select
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit, level_of
from krillfit.core.result import Result
from krillfit.core.wording import counted, listing, number
from krillfit.core.workers import Workers
from krillfit.fitting import effects, hindcast, tabulate
from krillfit.fitting.appraisal import appraise
from krillfit.fitting.problem import Problem
from krillfit.fitting.records import plain, stored_point, with_findings
from krillfit.fitting.simulation import unsimulated
from krillfit.inference.effects.laplace import VOLUME
from krillfit.inference.estimate import Estimate, ProfilePlan, estimate, fit_objective
from krillfit.inference.evaluation.point import Point
from krillfit.inference.evaluation.quantities import Quantity
from krillfit.inference.objective import Objective
from krillfit.inference.search.minima import across_modes
from krillfit.inference.search.starts import SAME_MINIMUM, minimise, usable_start
from krillfit.inference.solve.feasible_set import feasible_set
from krillfit.likelihood.observations import Observations
from krillfit.likelihood.residuals import simulated

CHECKS = ("jitter", "retrospective", "leave-out", "self-test")
EFFECTS = "effects"  # the checks that the fit of a large model leaves out

_JITTER = 0.1  # the standard deviation of a start, as a share of the width of the bounds
_TERMS_REMEDY = (
    "To get those figures, give the term's data as observations; or if it is a penalty, give it as "
    "a prior."
)
Tables = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class CheckOptions:
    checks: Sequence[str]
    jitters: int
    peels: int
    replicates: int
    truth: Mapping[str, float]  # for the self-test, in place of the estimates
    seed: int
    workers: Workers


def _refit(objective: Objective, start: Floats, plan: ProfilePlan) -> Estimate:
    return fit_objective(objective, [start, objective.space.start], plan)


@dataclass(frozen=True)
class _Bench:
    """A fit, and the means to repeat it."""

    problem: Problem
    best: Point
    level: float
    request: CheckOptions
    progress: Progress

    def plan(self, limits: Sequence[Quantity] = ()) -> ProfilePlan:
        return ProfilePlan(
            self.level, limits, hops=self.problem.config.hops, seed=self.request.seed
        )

    def without(self, dropped: Flags, terms: Sequence[str] = ()) -> tuple[Objective, Estimate]:
        arrays = self.problem.arrays
        objective = self.problem.objective.with_data(
            arrays._replace(weight=arrays.weight * ~dropped), terms
        )
        return objective, _refit(objective, self.best.x, self.plan())


def diagnose(problem: Problem, result: Result, request: CheckOptions, progress: Progress) -> Result:
    runners = dict(zip(CHECKS, (_jitter, _retrospective, _leave_out, _self_test), strict=True))
    for check in request.checks:
        if check not in (*CHECKS, EFFECTS):
            raise InputError(unknown("check", check, (*CHECKS, EFFECTS)))
    if EFFECTS in request.checks and not problem.model.random:
        raise InputError(f"this fit has no random effects, so the check '{EFFECTS}' is not for it.")
    bench = _Bench(
        problem, stored_point(problem, result), level_of(result.record), request, progress
    )
    _true_values(bench)  # to refuse a bad one before any work is done
    is_unchecked = as_fit(result.record)["verdict"].get("unchecked", False)
    if EFFECTS in request.checks or (is_unchecked and not request.checks):
        result = _with_effects_checked(bench, result)
    wanted = [check for check in request.checks or CHECKS if check != EFFECTS]
    if wanted and not problem.space.free:
        raise InputError("this fit estimates nothing, so there is nothing to diagnose.")
    tables, remarks = dict(result.tables), dict(as_fit(result.record).get("diagnostics", {}))
    for check in wanted:
        added, remarks[check] = runners[check](bench)
        tables |= added
    record = as_fit(result.record).copy()
    record["diagnostics"] = remarks
    # A better fit undoes the verdict, so it is told at the top of the report too.
    alarms = _better_fit(tables["jitter"], bench.best) if "jitter" in tables else []
    findings = [*(unusable("not-best-fit", text) for text in alarms), *result.findings]
    return with_findings(dataclasses.replace(result, record=record, tables=tables), findings)


def _with_effects_checked(bench: _Bench, result: Result) -> Result:
    """The result that the fit would have given, had it made these checks itself."""
    problem, record = bench.problem, as_fit(result.record).copy()
    found = estimate(problem.objective, [bench.best], ProfilePlan(bench.level))
    appraisal = appraise(problem, found, bench.progress, at_any_size=True)
    checks = appraisal.effect_checks

    kept = [finding for finding in result.findings if finding != effects.POSTPONED]
    fresh = [*appraisal.residual_checks.findings, *checks.findings]
    added = [finding for finding in fresh if finding not in kept]
    remarks = ["The table of residuals now holds one-step-ahead residuals.", *checks.remarks]
    remarks += [finding.text for finding in added]
    record["verdict"] = record["verdict"] | plain(appraisal.verdict)
    record["diagnostics"] = record.get("diagnostics", {}) | {EFFECTS: remarks}
    tables = {**result.tables, "residuals": appraisal.residuals}
    return with_findings(dataclasses.replace(result, record=record, tables=tables), added + kept)


def _jitter(bench: _Bench) -> tuple[Tables, list[str]]:
    objective, count = bench.problem.objective, bench.request.jitters
    space, generator = objective.space, np.random.default_rng([bench.request.seed, 3])
    advance, ends = bench.progress("Jitter", count), []

    def jittered() -> Floats:
        width = space.likely[1] - space.likely[0]
        start = bench.best.x + _JITTER * width * generator.normal(size=len(space.free))
        return np.clip(start, space.lower, space.upper)

    for _ in range(count):
        ends.append(minimise(objective, usable_start(objective, jittered)))
        advance()
    # As in a fit, the best end is tried on the other peaks of any random effects. A copy of the
    # objective follows those, so that later checks stay on the stored fit's peak.
    lowest = int(np.argmin([point.nll for point in ends]))
    ends[lowest], _ = across_modes(copy.copy(objective), ends[lowest], bench.progress)
    rises = np.array([point.nll for point in ends]) - bench.best.nll
    table = tabulate.point_table(
        bench.problem, [p.x for p in ends], run=range(1, count + 1), nll=[p.nll for p in ends]
    )
    remarks = [
        f"{np.sum(np.abs(rises) <= SAME_MINIMUM)} of {count} jittered starts returned to this fit."
    ]
    return {"jitter": table}, [*remarks, *_better_fit(table, bench.best)]


def _better_fit(jitter: pd.DataFrame, best: Point) -> list[str]:
    if not jitter.nll.min() < best.nll - SAME_MINIMUM:
        return []
    return [
        f"This is not the best fit: a jittered start reached −lnL {number(jitter.nll.min(), 7)}. "
        "Fit again with more --starts."
    ]


def _undetermined(found: Estimate) -> list[str]:
    verdict = found.verdict
    return [*verdict.no_data, *(name for members in verdict.entangled for name in members)]


def _losses(label: str, found: Estimate) -> list[str]:
    verdict, remarks = found.verdict, []
    if not verdict.converged:
        remarks.append(f"{label}, the fit does not converge.")
    if verdict.no_data:
        remarks.append(f"{label}, no data are left for {listing(verdict.no_data)}.")
    for members in verdict.entangled:
        remarks.append(f"{label}, {listing(members)} cannot be told apart.")
    return remarks


def _estimates(bench: _Bench, found: Estimate, **labels: object) -> pd.DataFrame:
    """A refit's estimates. One that the remaining data leave open is blank, not arbitrary."""
    space = bench.problem.space
    is_open = np.isin(space.free_names, _undetermined(found)) | (not found.verdict.converged)
    values = np.where(is_open, np.nan, space.natural(found.best.x))
    return pd.DataFrame(
        {
            **labels,
            "name": space.free_names,
            "estimate": values,
            "full_fit": space.natural(bench.best.x),
        }
    )


def mohns_rho(runs: pd.DataFrame) -> pd.DataFrame:
    """The mean over peels of (peel − full)/full, each in that peel's last year with data."""
    ends = runs[runs.year == runs.last_year]
    # Where no estimate acts, the error is zero by construction, and would only dilute the mean.
    errors = (
        (ends.value / ends.full_fit - 1)
        .where(ends.is_estimated)
        .groupby([ends.group, ends.area], sort=False)
    )
    return errors.agg(rho="mean", peels="count").reset_index()


def _retrospective(bench: _Bench) -> tuple[Tables, list[str]]:
    problem, years = bench.problem, bench.problem.last_years
    # Each peel takes off one more year that has data, so that no two peels are the same fit.
    last_years = sorted(set(years.tolist()), reverse=True)[1 : bench.request.peels + 1]
    if not last_years:
        return {}, ["All observations are of one year, so there is nothing to peel."]
    labels, reader = tabulate.series_points(problem, len(bench.best.quantities))
    spans = np.abs(reader.gradients(bench.best)) @ problem.space.width
    spans += tabulate.conditional_errors(problem, bench.best, reader)
    is_estimated = spans > 1e-9 * np.abs(reader.values(bench.best))
    advance, remarks = bench.progress("Retrospective", len(last_years)), []
    runs, estimates, forecasts = [], [], []
    for peel, last_year in enumerate(last_years, start=1):
        peeled = years > last_year
        objective, found = bench.without(peeled)
        remarks += _losses(f"With data to {last_year}", found)
        is_known = np.zeros(len(labels), bool)
        if found.curvature is not None and found.verdict.converged:
            is_known = found.curvature.is_determined(reader.gradients(found.best))
        values = np.where(is_known, reader.values(found.best), np.nan)
        run = labels.assign(
            peel=peel,
            last_year=last_year,
            value=values,
            full_fit=reader.values(bench.best),
            is_estimated=is_estimated,
        )
        runs.append(run)
        estimates.append(_estimates(bench, found, peel=peel, last_year=last_year))
        forecasts.append(
            hindcast.forecast_errors(problem, objective, found, peeled).assign(
                peel=peel, last_year=last_year
            )
        )
        advance()
    tables = {
        "retrospective": runs,
        "retrospective_estimates": estimates,
        "retrospective_forecasts": forecasts,
    }
    joined = {name: pd.concat(parts, ignore_index=True) for name, parts in tables.items()}
    joined["mohns_rho"] = mohns_rho(joined["retrospective"])
    joined["hindcast"] = hindcast.skill(joined["retrospective_forecasts"])
    if problem.data_terms:
        joined["mohns_rho"]["rho"] = math.nan
        joined["hindcast"][["mae", "mase"]] = math.nan
        joined["retrospective_forecasts"][["log_error", "residual", "error"]] = math.nan
        remarks.insert(
            0,
            f"Mohn's ρ and the hindcast are not given. The likelihood term "
            f"{listing(map(repr, problem.data_terms))} has no years, so its data cannot be "
            f"removed in a retrospective analysis. {_TERMS_REMEDY}",
        )
    return joined, remarks


def _leave_out(bench: _Bench) -> tuple[Tables, list[str]]:
    problem, series = bench.problem, bench.problem.observed.series
    needed = {*problem.traced.densities, VOLUME}
    names = [name for name in dict.fromkeys(problem.components) if name not in needed]
    if len(names) < 2:
        return {}, ["There is only one data series, so none can be left out."]
    advance, parts, remarks = bench.progress("Leaving out", len(names)), [], []
    for name in names:
        _, found = bench.without((series == name).to_numpy(), [name])
        parts.append(_estimates(bench, found, left_out=name))
        remarks += _losses(f"Without {name}", found)
        advance()
    return {"leave_out": pd.concat(parts, ignore_index=True)}, remarks


def _true_values(bench: _Bench) -> Point:
    space = bench.problem.space
    values = space.values(bench.best.x)
    parameters = {parameter.name: parameter for parameter in space.free}
    for pattern, value in bench.request.truth.items():
        names = select(pattern, {name: name for name in parameters})
        if not names:
            raise InputError(unknown("estimated parameter", pattern, parameters))
        for name in names:
            if not parameters[name].lower <= value <= parameters[name].upper:
                raise InputError(f"the true {name}, {value:g}, is outside its bounds.")
            values[name] = value
    truth = bench.problem.objective.local(space.vector(values))
    if not math.isfinite(truth.nll):
        raise InputError("the model cannot be run at these true values.")
    return truth


def _replicate(context: tuple[Problem, Floats, ProfilePlan], data: Observations) -> pd.DataFrame:
    """The estimates and limits from one simulated data set."""
    problem, truth, plan = context
    objective = problem.objective.with_data(data)
    found = _refit(objective, truth, plan)
    table = tabulate.limits_table(problem, plan.limits, found)[
        ["name", "estimate", "lower", "upper"]
    ]
    return table.assign(truth=problem.space.natural(truth), converged=found.verdict.converged)


def _self_test(bench: _Bench) -> tuple[Tables, list[str]]:
    problem, count, truth = bench.problem, bench.request.replicates, _true_values(bench)
    if problem.observed.empty:
        return {}, [f"{unsimulated(problem)} There is nothing else to simulate."]
    space, free = problem.space, problem.free_quantities
    generator = np.random.default_rng([bench.request.seed, 4])
    advance = bench.progress("Self-test", count)
    parts: list[pd.DataFrame] = []
    runs = itertools.islice(effects.fresh_runs(problem, truth.x, generator), count)
    data_sets = [simulated(problem.arrays, run.comparison, generator) for run in runs]
    context = (problem, truth.x, bench.plan(free))
    with contextlib.closing(bench.request.workers.in_order(_replicate, context, data_sets)) as done:
        for table in done:
            table.insert(4, "replicate", len(parts) + 1)
            parts.append(table)
            advance()
    replicates = pd.concat(parts, ignore_index=True)

    usable = replicates[replicates.converged]
    usable = usable.assign(
        error=usable.estimate - usable.truth,
        covered=(usable.lower <= usable.truth) & (usable.truth <= usable.upper),
    )
    summary = usable.groupby("name", sort=False).agg(
        truth=("truth", "first"),
        mean_bias=("error", "mean"),
        median_bias=("error", "median"),
        coverage=("covered", "mean"),
        replicates=("covered", "size"),
    )
    summary["coverage_se"] = np.sqrt(summary.coverage * (1 - summary.coverage) / summary.replicates)
    summary["coverage_lower"], summary["coverage_upper"] = wilson_interval(
        summary.coverage, summary.replicates
    )
    used = usable.replicate.nunique()
    remarks = [f"{used or 'None'} of {counted(count, 'replicate')} converged."]
    if problem.data_terms:
        summary[summary.columns.drop(["truth", "replicates"])] = math.nan
        remarks.append(
            f"Bias and coverage are not given. {unsimulated(problem)} The replicates therefore "
            f"vary less than real data would. {_TERMS_REMEDY}"
        )
    elif used:
        remarks[0] += (
            f" Their {bench.level:.0%} profile intervals contained the true value in "
            f"{usable.covered.mean():.1%} of cases. This assumes that errors are independent, "
            "follow their families, and are as large as stated."
        )
    names = [
        space.free_names[i] for i in np.flatnonzero(~feasible_set(problem.objective).inside(truth))
    ]
    if names:
        remarks.append(
            f"The true value is on a bound for {listing(names)}, so the estimate is biased, and "
            "its coverage may differ from the confidence level. Move it inside with --truth."
        )
    return {"self_test": summary.reset_index(), "self_test_replicates": replicates}, remarks
