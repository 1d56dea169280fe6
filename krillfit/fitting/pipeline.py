"""Fit a problem, and gather all that a scientist wants to know of the fit."""

import dataclasses
import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.intervals import cutoff
from krillfit.core.progress import Progress
from krillfit.core.result import Result
from krillfit.core.wording import number
from krillfit.fitting import alternatives, effects, index_fits, prior_checks, tabulate
from krillfit.fitting.appraisal import Appraisal, appraise, final_state
from krillfit.fitting.problem import Problem, located
from krillfit.fitting.records import make_result
from krillfit.inference.estimate import Estimate, Plan, archive, estimate, find_minima
from krillfit.inference.objective.point import Point
from krillfit.inference.objective.quantities import Quantity
from krillfit.inference.objective.reader import Reader
from krillfit.inference.search.starts import starting_points
from krillfit.inference.search.valleys import survey
from krillfit.inference.solve.downhill import expect_many_descents


@dataclasses.dataclass(frozen=True)
class Options:
    """How hard to search, and what to profile."""

    starts: int
    seed: int
    level: float
    profile: bool


def fit(problem: Problem, options: Options, progress: Progress) -> Result:
    require_observations(problem)
    others = alternatives.prepare(problem) if options.profile else alternatives.Prepared()
    with ThreadPoolExecutor(1) as background:
        # Compiling leaves Python's lock free, so the alternatives can compile on another core.
        objective = problem.objective
        if problem.config.hops:
            expect_many_descents(objective)
        objective.local(problem.space.start)
        compiling = background.submit(alternatives.compile_all, others)
        starts = starting_points(objective, options.starts, options.seed)
        passed: list[Point] = []
        minima = find_minima(objective, starts, problem.config.hops, options.seed, progress, passed)
        best = minima.best
        others.notes.extend(effects.several_modes(best.nll, minima.other_peaks))
        if problem.config.hops and options.profile and math.isfinite(best.nll):
            passed += survey(objective, best, best.nll + cutoff(options.level), progress)
        plan = dataclasses.replace(full_plan(problem, best, options), witnesses=passed)
        found = estimate(objective, minima.points, plan, progress)
        compiling.result()
    return report_on(problem, found, options, others, progress, passed)


def refit(
    problem: Problem, minima: Sequence[Point], options: Options, progress: Progress
) -> Result:
    """Begin again from a better fit that a later command has come upon."""
    others = alternatives.prepare(problem) if options.profile else alternatives.Prepared()
    found = estimate(
        problem.objective, minima, full_plan(problem, lowest(minima), options), progress
    )
    return report_on(problem, found, options, others, progress)


def require_observations(problem: Problem) -> None:
    if problem.observed.empty and not problem.model.terms:
        raise InputError(
            "there is nothing to fit to. List a file under [[observations]] in the fit's TOML, "
            "or give one with --observations."
        )


def free_quantities(problem: Problem) -> list[Quantity]:
    return [problem.objective.index.named(name) for name in problem.space.free_names]


def usually_profiled(problem: Problem) -> list[Quantity]:
    """The free parameters, or those of them that the TOML lists under `limits`."""
    with located("limits"):
        listed = {each.name for text in problem.config.limits for each in problem.quantities(text)}
    return [each for each in free_quantities(problem) if each.name in listed or not listed]


def derived_quantities(problem: Problem) -> list[Quantity]:
    index = problem.objective.index
    return [*problem.named_quantities, *map(index.named, index.derived)]


def profilable(problem: Problem, best: Point, quantities: Sequence[Quantity]) -> list[Quantity]:
    """Those that rest on no random effect. A profile of any other would leave out that variance."""
    reader = Reader.of(quantities, len(best.quantities))
    errors = problem.objective.conditional_errors(best, reader)
    return [quantity for quantity, error in zip(quantities, errors, strict=True) if not error > 0]


def lowest(minima: Sequence[Point]) -> Point:
    return min(minima, key=lambda point: point.nll)


def full_plan(problem: Problem, best: Point, options: Options) -> Plan:
    if not (options.profile and (free := usually_profiled(problem))):
        return Plan(options.level)
    if problem.config.limits:
        return Plan(options.level, free, hops=problem.config.hops, seed=options.seed)
    derived = profilable(problem, best, derived_quantities(problem))
    named = [quantity for quantity in problem.named_quantities if quantity in derived]
    bands = [] if problem.model.random else list(tabulate.series_of(problem).values())
    # With many minima, curves take as long again as limits, so they wait for `krillfit profile`.
    curves = [] if problem.config.hops else [*free, *named]
    return Plan(
        options.level, [*free, *derived], bands, curves, hops=problem.config.hops, seed=options.seed
    )


def describe_run(
    problem: Problem, found: Estimate, appraisal: Appraisal, level: float
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The facts and tables that a fit and a simulation have in common."""
    captions, charts = tabulate.chart_table(appraisal.commentary.charts)
    residuals = appraisal.residuals
    parts = pd.Series(found.best.parts, problem.components)
    # The model's terms belong to no group, so each is listed by its own name.
    by_group = parts.set_axis([*problem.observed.group, *problem.objective.terms])
    has_nll = len(parts) > 0 and math.isfinite(found.best.nll)
    facts = {
        "nll": found.best.nll if has_nll else None,
        "nll_full": found.best.nll + problem.objective.constant if has_nll else None,
        "converged": found.verdict.converged and not appraisal.breakdown,
        "warnings": [*found.verdict.warnings(), *appraisal.warnings(), *problem.notes],
        "findings": [*appraisal.commentary.findings, *appraisal.effect_checks.findings],
        "nll_by_component": parts.groupby(level=0, sort=False).sum().to_dict() if has_nll else {},
        "nll_by_group": by_group.groupby(level=0, sort=False).sum().to_dict() if has_nll else {},
        "verdict": dataclasses.asdict(found.verdict) | appraisal.verdict(),
        "values": problem.space.values(found.best.x),
        "charts": captions,
        "data_terms": problem.data_terms,
        "baseline": problem.model.baseline,
    }
    tables = {
        "parameters": tabulate.parameter_table(problem, found.best.x),
        "derived": tabulate.limits_table(problem, derived_quantities(problem), found),
        **tabulate.trajectory_tables(problem, found, level),
        "final_state": final_state(problem, found.best, appraisal.commentary),
        "residuals": residuals,
        **index_fits.tables(problem, found, level),
        **effects.tables(problem, found),
        "charts": charts,
        **tabulate.catch_history(problem),
    }
    return facts, tables


def report_on(
    problem: Problem,
    found: Estimate,
    options: Options,
    others: alternatives.Prepared,
    progress: Progress,
    passed: Sequence[Point] = (),
) -> Result:
    known = archive(problem.objective, [found.best, *found.minima, *passed])
    appraisal = appraise(problem, found, progress)
    facts, tables = describe_run(problem, found, appraisal, options.level)
    free = free_quantities(problem)
    tables = {
        "estimates": tabulate.limits_table(problem, free, found),
        **tables,
        "correlations": tabulate.correlation_table(problem, found),
        "starts": tabulate.point_table(
            problem,
            [p.x for p in found.minima],
            start=range(1, len(found.minima) + 1),
            nll=[p.nll for p in found.minima],
        ),
        "minima": tabulate.point_table(problem, [p.x for p in known], nll=[p.nll for p in known]),
    }
    if problem.config.hops:
        facts["warnings"].append(
            "This likelihood has many minima, and a lower one may have been missed. Every limit is "
            "reached by a set of parameters that was found. A valley that was missed would widen "
            "it; a lower minimum would lower the cut-off, and could narrow it or move it. So fits "
            "with another --seed may give other limits."
        )
    facts["warnings"] += prior_checks.conflicts_in_fit(problem, found.best.x)
    if found.refitted_from is not None:
        facts["warnings"].append(lower_minimum_note(found.refitted_from))
    if found.intervals:
        tables["extremes"] = tabulate.extremes_table(problem, found)
    if found.curves:
        profiled = [q for q in (*free, *problem.named_quantities) if q.name in found.curves]
        tables["profiles"] = tabulate.curve_table(problem, profiled, found)
        tables["profile_limits"] = tabulate.limits_table(problem, profiled, found).assign(
            level=options.level
        )
    if others.problems and found.intervals:
        tables["alternatives"] = alternatives.compare(
            problem, found, others, options.starts, options.seed, progress
        )
        facts["findings"] += alternatives.findings(
            problem, tables["estimates"], tables["alternatives"]
        )
    facts["warnings"] += others.notes
    return make_result(problem, "fit", {**facts, **dataclasses.asdict(options)}, tables)


def lower_minimum_note(earlier_nll: float) -> str:
    return (
        f"A profile found a better fit than −lnL {number(earlier_nll, 7)}, so all results were "
        "worked out again from there. Run more --starts to check that none is better still."
    )
