"""Add the joint confidence region of two quantities to a stored fit."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit
from krillfit.core.result import Result
from krillfit.fitting import profiling, tabulate
from krillfit.fitting.problem import Problem
from krillfit.fitting.records import stored_point
from krillfit.inference.estimate import ProfilePlan, estimate
from krillfit.inference.evaluation.quantities import Quantity
from krillfit.inference.evaluation.reader import Reader
from krillfit.inference.profile.pair import marginal_level, outline

_DRAWS = 1000


def profile_pair(
    problem: Problem,
    result: Result,
    names: Sequence[str],
    level: float,
    points: int,
    progress: Progress,
) -> Result:
    best, objective = stored_point(problem, result), problem.objective
    pair = profiling.named_quantities(problem, best, names)
    if len(names) != 2 or len(pair) != 2:
        raise InputError(
            f"a pair is two different quantities, but '{' '.join(names)}' stands for {len(pair)}."
        )
    stored = as_fit(result.record)
    minima = tabulate.stored_points(problem, result.tables["starts"])
    limits = list(dict.fromkeys([*pair, *problem.usually_profiled]))
    plan = ProfilePlan(
        marginal_level(level), limits, hops=problem.config.hops, seed=stored["seed"] or 0
    )
    found = estimate(objective, [best, *minima], plan, progress)
    if found.refitted_from is not None:
        result = profiling.refitted(problem, result, minima, found, progress)
    extremes = []
    for quantity in pair:
        interval = found.intervals[quantity.name]
        if not interval.upper > interval.lower:
            raise InputError(f"{quantity.name} has the same value at all likely estimates.")
        ends = map(objective.local, found.extremes[quantity.name])
        extremes.append(list(zip(ends, interval[2:], strict=True)))
    slices = math.ceil(points / 2)
    edges = outline(
        objective, found.best, pair, extremes, level, slices, progress("Slices", slices)
    )

    labels = {"name": pair[0].name, "other": pair[1].name}
    centre = Reader.of(pair, len(best.quantities)).values(found.best)
    region = pd.DataFrame(edges).assign(level=level, estimate=centre[0], other_estimate=centre[1])
    added = {"pairs": region}
    if "posterior_trajectories" in result.tables:  # only a posterior that converged has them
        added["pair_draws"] = _draws(problem, result, pair, len(best.quantities))
    tables = dict(result.tables)
    for name, table in added.items():
        table = table.assign(**labels)[[*labels, *table]]
        old = tables.get(name, table)
        is_other = (old.name != labels["name"]) | (old.other != labels["other"])
        tables[name] = pd.concat([old[is_other], table], ignore_index=True)
    return dataclasses.replace(result, tables=tables)


def _draws(problem: Problem, result: Result, pair: Sequence[Quantity], size: int) -> pd.DataFrame:
    draws = result.tables["posterior_draws"].rename(columns=lambda name: name.removeprefix("at "))
    rows = draws[:: math.ceil(len(draws) / _DRAWS)].to_dict("records")
    runs = np.column_stack([problem.objective.outputs(problem.space.vector(row)) for row in rows])
    return pd.DataFrame(Reader.of(pair, size).values_of(runs).T, columns=["value", "other_value"])
