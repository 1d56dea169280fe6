"""Fit a problem, and gather all that a scientist wants to know of the fit."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

from krillfit.core import findings
from krillfit.core.errors import InputError
from krillfit.core.findings import Finding, caution
from krillfit.core.progress import Progress, no_progress
from krillfit.core.result import Result
from krillfit.core.wording import number
from krillfit.fitting import alternatives, bias, effects, index_fits, tabulate
from krillfit.fitting.appraisal import Appraisal, appraise, final_state
from krillfit.fitting.problem import Problem
from krillfit.fitting.records import make_result
from krillfit.inference.estimate import Estimate, ProfilePlan, estimate, fit_objective
from krillfit.inference.evaluation.point import Point
from krillfit.inference.search.minima import distinct
from krillfit.inference.search.starts import starting_points
from krillfit.inference.solve.downhill import expect_many_descents


@dataclasses.dataclass(frozen=True)
class FitOptions:
    """How hard to search, and whether to profile."""

    starts: int
    seed: int
    level: float
    profile: bool
    bias_correct: bool = False


def options_for(
    problem: Problem,
    starts: int | None,
    seed: int,
    level: float,
    profile: bool,
    bias_correct: bool = False,
) -> FitOptions:
    """With no number of starts, the fit's own is used."""
    starts = problem.config.starts if starts is None else starts
    return FitOptions(starts, seed, level, bool(profile), bool(bias_correct))


def fit_problem(
    problem: Problem, options: FitOptions, progress: Progress = no_progress, *, figures: bool = True
) -> Estimate:
    """Without `figures`, no bands or curves are profiled, nor the model's own derived values."""
    starts = starting_points(problem.objective, options.starts, options.seed)
    plan = _plan(problem, options, figures=figures)
    return fit_objective(problem.objective, starts, plan, progress)


def fit(problem: Problem, options: FitOptions, progress: Progress) -> Result:
    require_observations(problem)
    others = alternatives.prepare(problem) if options.profile else alternatives.Alternatives()
    if problem.config.hops:
        expect_many_descents(problem.objective)
    problem.objective.local(problem.space.start)
    with ThreadPoolExecutor(1) as background:
        # Compiling leaves Python's lock free, so the alternatives can compile on another core.
        compiling = background.submit(alternatives.compile_all, others)
        found = fit_problem(problem, options, progress)
        compiling.result()
    return _result(problem, found, options, others, progress)


def refit(
    problem: Problem,
    minima: Sequence[Point],
    earlier_nll: float,
    options: FitOptions,
    progress: Progress,
) -> Result:
    """Begin again from a better fit that a later command has come upon."""
    others = alternatives.prepare(problem) if options.profile else alternatives.Alternatives()
    found = estimate(problem.objective, minima, _plan(problem, options, figures=True), progress)
    found = dataclasses.replace(found, refitted_from=earlier_nll)
    return _result(problem, found, options, others, progress)


def require_observations(problem: Problem) -> None:
    if problem.observed.empty and not problem.model.terms:
        raise InputError(
            "there is nothing to fit to. List a file under [[observations]] in the fit's TOML, "
            "or give one with --observations."
        )


def _plan(problem: Problem, options: FitOptions, *, figures: bool) -> ProfilePlan:
    plan = ProfilePlan(options.level, hops=problem.config.hops, seed=options.seed)
    free = problem.usually_profiled if options.profile else []
    if not free:
        return plan
    if not figures:
        return dataclasses.replace(plan, limits=[*free, *problem.named_quantities])
    if problem.config.limits:
        return dataclasses.replace(plan, limits=free)
    return dataclasses.replace(
        plan,
        limits=[*free, *problem.derived_quantities],
        bands=[] if problem.model.random else list(tabulate.series_of(problem).values()),
        # With many minima, curves take as long again as limits, so they wait for `profile`.
        curves=[] if problem.config.hops else [*free, *problem.named_quantities],
    )


def describe_run(
    problem: Problem, found: Estimate, appraisal: Appraisal, level: float
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The facts and tables that a fit and a simulation have in common, but for the warnings."""
    captions, charts = tabulate.chart_table(appraisal.commentary.charts)
    parts = pd.Series(found.best.parts, problem.components)
    # The model's terms belong to no group, so each is listed by its own name.
    by_group = parts.set_axis([*problem.observed.group, *problem.objective.terms])
    has_nll = len(parts) > 0 and math.isfinite(found.best.nll)
    facts = {
        "nll": found.best.nll if has_nll else None,
        "nll_full": found.best.nll + problem.objective.constant if has_nll else None,
        "converged": appraisal.is_usable,
        "findings": [*appraisal.commentary.findings, *appraisal.effect_checks.remarks],
        "nll_by_component": parts.groupby(level=0, sort=False).sum().to_dict() if has_nll else {},
        "nll_by_group": by_group.groupby(level=0, sort=False).sum().to_dict() if has_nll else {},
        "verdict": dataclasses.asdict(found.verdict) | appraisal.verdict,
        "values": problem.space.values(found.best.x),
        "charts": captions,
        "data_terms": problem.data_terms,
        "baseline": problem.model.baseline,
    }
    tables = {
        "parameters": tabulate.parameter_table(problem, found.best.x),
        "derived": tabulate.limits_table(problem, problem.derived_quantities, found),
        **tabulate.trajectory_tables(problem, found, level),
        "final_state": final_state(problem, found.best, appraisal.commentary),
        "residuals": appraisal.residuals,
        **({} if appraisal.scales.empty else {"index_scales": appraisal.scales}),
        **index_fits.tables(problem, found, level),
        **effects.tables(problem, found),
        "charts": charts,
        **tabulate.catch_history(problem, found.best),
    }
    return facts, tables


def _result(
    problem: Problem,
    found: Estimate,
    options: FitOptions,
    others: alternatives.Alternatives,
    progress: Progress,
) -> Result:
    appraisal = appraise(problem, found, progress)
    facts, tables = describe_run(problem, found, appraisal, options.level)
    estimates = tabulate.limits_table(problem, problem.free_quantities, found)
    tables = {"estimates": estimates, **tables, **_search_tables(problem, found)}
    if options.bias_correct and math.isfinite(found.best.nll):
        tables |= bias.with_corrections(problem, found.best, tables, progress)
    if others.problems and found.intervals:
        compared = alternatives.compare(
            problem, found, others, options.starts, options.seed, progress
        )
        tables["alternatives"] = compared
        facts["findings"] += alternatives.remarks(problem, estimates, compared)
    facts |= findings.as_keys(
        [
            *appraisal.findings,
            *_search_findings(problem, found),
            *findings.input_notes([*problem.notes, *others.notes]),
        ]
    )
    return make_result(problem, "fit", facts | dataclasses.asdict(options), tables)


def _search_tables(problem: Problem, found: Estimate) -> dict[str, pd.DataFrame]:
    def ends(points: Sequence[Point], **labels: object) -> pd.DataFrame:
        nlls = [point.nll for point in points]
        return tabulate.point_table(problem, [point.x for point in points], **labels, nll=nlls)

    tables = {
        "correlations": tabulate.correlation_table(problem, found),
        "starts": ends(found.minima, start=range(1, len(found.minima) + 1)),
        "minima": ends(distinct(problem.objective, [found.best, *found.minima, *found.passed])),
    }
    if found.intervals:
        tables["extremes"] = tabulate.extremes_table(problem, found)
    if found.curves:
        candidates = [*problem.free_quantities, *problem.named_quantities]
        profiled = [quantity for quantity in candidates if quantity.name in found.curves]
        tables["profiles"] = tabulate.curve_table(problem, profiled, found)
        tables["profile_limits"] = tabulate.curve_limits(problem, profiled, found)
    return tables


def _search_findings(problem: Problem, found: Estimate) -> Iterator[Finding]:
    if problem.config.hops:
        yield caution(
            "many-minima",
            "This likelihood has many minima, and a lower one may have been missed. Each limit is "
            "reached by a set of parameters that was found. If the search missed a valley, the "
            "true interval is wider. If it missed a lower minimum, the interval could be narrower "
            "or elsewhere. So fits with another --seed may give other limits.",
        )
    if found.refitted_from is not None:
        yield caution(
            "refitted",
            f"A profile found a better fit than −lnL {number(found.refitted_from, 7)}, so all "
            "results were worked out again from there. Run more --starts to check that none is "
            "better still.",
        )
