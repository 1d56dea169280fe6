"""Add whole profile curves to a stored fit."""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit, level_of
from krillfit.core.result import Result
from krillfit.core.wording import listing
from krillfit.fitting import pipeline, tabulate
from krillfit.fitting.pipeline import FitOptions
from krillfit.fitting.problem import Problem
from krillfit.fitting.records import stored_point, with_findings
from krillfit.inference.estimate import Estimate, ProfilePlan, estimate, profilable
from krillfit.inference.evaluation.point import Point
from krillfit.inference.evaluation.quantities import Quantity


def profile(
    problem: Problem,
    result: Result,
    names: Sequence[str],
    level: float,
    points: int,
    progress: Progress,
) -> Result:
    best, stored = stored_point(problem, result), as_fit(result.record)
    free = problem.free_quantities
    usual = [*problem.usually_profiled, *problem.named_quantities]
    quantities = named_quantities(problem, best, names) or profilable(
        problem.objective, best, usual
    )
    if not free:
        raise InputError("this fit estimates nothing, so there is nothing to profile.")
    # The parameters' own limits map out the region, and so guard a derived quantity's.
    limits = list(dict.fromkeys([*problem.usually_profiled, *quantities]))
    minima = tabulate.stored_points(problem, result.tables["starts"])
    has_limits = "extremes" in result.tables
    known_points = tabulate.stored_points(problem, result.tables["extremes"]) if has_limits else []
    plan = ProfilePlan(
        level,
        limits,
        curves=quantities,
        curve_points=points,
        hops=problem.config.hops,
        explored=set(result.tables["extremes"].name)
        if has_limits and level == stored["level"]
        else (),
        seed=stored["seed"] or 0,
        known_points=known_points,
    )
    found = estimate(problem.objective, [best, *minima], plan, progress)

    if found.refitted_from is not None:
        result = refitted(problem, result, minima, found, progress)
    findings = result.findings
    tables = dict(result.tables)
    added = {
        "profiles": tabulate.curve_table(problem, quantities, found),
        "profile_limits": tabulate.curve_limits(problem, quantities, found),
    }
    # At the fit's own level, these limits are at least as good as its own, so take their place.
    if level == level_of(result.record):
        findings += found.verdict.profile_findings()
        fresh = tabulate.limits_table(problem, free, found)
        tables["estimates"] = fresh.where(
            fresh.name.isin(found.intervals), tables["estimates"], axis=0
        )
        added["extremes"] = tabulate.extremes_table(problem, found)
    for name, table in added.items():
        earlier = tables.get(name, table)
        tables[name] = pd.concat(
            [earlier[~earlier.name.isin(table.name)], table], ignore_index=True
        )
    record = as_fit(result.record).copy()
    record["last_profiled"] = [quantity.name for quantity in quantities]
    return with_findings(dataclasses.replace(result, record=record, tables=tables), findings)


def refitted(
    problem: Problem, result: Result, minima: Sequence[Point], found: Estimate, progress: Progress
) -> Result:
    """The whole fit again, from the better one that a profile has come upon."""
    stored = as_fit(result.record)
    options = FitOptions(
        stored["starts"],
        stored["seed"] or 0,
        stored["level"],
        stored["profile"],
        stored.get("bias_correct", False),
    )
    return pipeline.refit(problem, [*minima, found.best], result.nll, options, progress)


def named_quantities(problem: Problem, best: Point, names: Sequence[str]) -> list[Quantity]:
    """Each must be one that can be profiled."""
    wanted = list(dict.fromkeys(each for name in names for each in _movable(problem, name)))
    quantities = profilable(problem.objective, best, wanted) if wanted else []
    random = [quantity.name for quantity in wanted if quantity not in quantities]
    if random:
        raise InputError(
            f"{listing(random)} depends on random effects, whose variance a profile would leave "
            "out. List it under [derived] for delta-method limits, or use `krillfit sample`."
        )
    return quantities


def _movable(problem: Problem, name: str) -> list[Quantity]:
    found = problem.quantities(name)
    movable = [
        q for q in found if q.name not in problem.space.names or problem.objective.free_parameter(q)
    ]
    if not movable:
        raise InputError(
            f"{name} is fixed in this fit. To profile it, fit again with --free '{name}'."
        )
    return movable
