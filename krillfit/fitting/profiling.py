"""Add whole profile curves to a stored fit."""

import dataclasses
import math
from collections.abc import Sequence

import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit, level_of
from krillfit.core.result import Result
from krillfit.core.wording import listing
from krillfit.fitting import pipeline, tabulate
from krillfit.fitting.pipeline import Options
from krillfit.fitting.problem import Problem
from krillfit.inference.estimate import Estimate, Plan, estimate
from krillfit.inference.objective.point import Point
from krillfit.inference.objective.quantities import Quantity


def stored_point(problem: Problem, result: Result) -> Point:
    """The fit that `result` records, checked against today's model."""
    record = as_fit(result.record)
    if math.isnan(result.nll):
        raise InputError("these results hold a fit that failed, and this needs one with estimates.")
    point = problem.objective.local(problem.space.vector(record["values"]))
    require_unchanged(point.nll, result.nll)
    return point


def require_unchanged(now: float, stored: float) -> None:
    if not math.isclose(now, stored, rel_tol=1e-6, abs_tol=1e-6):
        raise InputError(
            f"the stored estimates now give −lnL {now:.6f}, not {stored:.6f}, so the "
            "model has changed since. Fit again, from inputs/fit.toml in the results folder."
        )


def profile(
    problem: Problem,
    result: Result,
    names: Sequence[str],
    level: float,
    points: int,
    progress: Progress,
) -> Result:
    best, stored = stored_point(problem, result), as_fit(result.record)
    free = pipeline.free_quantities(problem)
    usual = [*pipeline.usually_profiled(problem), *problem.named_quantities]
    quantities = named_quantities(problem, best, names) or pipeline.profilable(problem, best, usual)
    if not free:
        raise InputError("this fit estimates nothing, so there is nothing to profile.")
    # The parameters' own limits map out the region, and so guard a derived quantity's.
    limits = list(dict.fromkeys([*pipeline.usually_profiled(problem), *quantities]))
    minima = tabulate.stored_points(problem, result.tables["starts"])
    has_limits = "extremes" in result.tables
    witnesses = tabulate.stored_points(problem, result.tables["extremes"]) if has_limits else []
    plan = Plan(
        level,
        limits,
        curves=quantities,
        curve_points=points,
        hops=problem.config.hops,
        explored=set(result.tables["extremes"].name)
        if has_limits and level == stored["level"]
        else (),
        seed=stored["seed"] or 0,
        witnesses=witnesses,
    )
    found = estimate(problem.objective, [best, *minima], plan, progress)

    if found.refitted_from is not None:
        result = refitted(problem, result, minima, found, progress)
    warnings = result.warnings
    tables = dict(result.tables)
    added = {
        "profiles": tabulate.curve_table(problem, quantities, found),
        "profile_limits": tabulate.limits_table(problem, quantities, found).assign(level=level),
    }
    # At the fit's own level, these limits are at least as good as its own, so take their place.
    if level == level_of(result.record):
        warnings += [text for text in found.verdict.profile_warnings() if text not in warnings]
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
    record.update({"warnings": warnings, "last_profiled": [q.name for q in quantities]})
    return dataclasses.replace(result, record=record, tables=tables)


def refitted(
    problem: Problem, result: Result, minima: Sequence[Point], found: Estimate, progress: Progress
) -> Result:
    """The whole fit again, from the better one that a profile has come upon."""
    stored = as_fit(result.record)
    options = Options(stored["starts"], stored["seed"] or 0, stored["level"], stored["profile"])
    result = pipeline.refit(problem, [*minima, found.best], options, progress)
    record = as_fit(result.record).copy()
    record["warnings"] = [*result.warnings, pipeline.lower_minimum_note(stored["nll"] or 0)]
    return dataclasses.replace(result, record=record)


def named_quantities(problem: Problem, best: Point, names: Sequence[str]) -> list[Quantity]:
    """Each must be one that can be profiled."""
    wanted = list(dict.fromkeys(each for name in names for each in _profilable(problem, name)))
    quantities = pipeline.profilable(problem, best, wanted) if wanted else []
    if random := [quantity.name for quantity in wanted if quantity not in quantities]:
        raise InputError(
            f"{listing(random)} rests on random effects, whose variance a profile would leave out. "
            "List it under [derived] for delta-method limits, or use `krillfit sample`."
        )
    return quantities


def _profilable(problem: Problem, name: str) -> list[Quantity]:
    found = problem.quantities(name)
    movable = [
        q for q in found if q.name not in problem.space.names or problem.objective.free_parameter(q)
    ]
    if not movable:
        raise InputError(
            f"{name} is fixed in this fit. To profile it, fit again with --free '{name}'."
        )
    return movable
