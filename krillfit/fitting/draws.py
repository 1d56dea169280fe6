"""Joint draws of a fit's parameters, for exports and projections alike.

They come from the posterior, or else from the normal approximation x ~ N(x̂, H⁻¹). That is on each
parameter's own scale, and is cut at the bounds and margins. An estimate on a bound is held there.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.interleaving import mapped
from krillfit.core.model import Floats
from krillfit.core.progress import Progress, no_progress
from krillfit.core.records import as_fit
from krillfit.core.result import Result
from krillfit.core.wording import listing
from krillfit.fitting.problem import Problem
from krillfit.fitting.records import stored_point
from krillfit.inference.effects.inner import InnerFailure
from krillfit.inference.evaluation.point import Point
from krillfit.inference.objective import Objective
from krillfit.inference.solve.curvature import curvature_at

_TRIES_FOR_A_DRAW = 100


def parameter_draws(
    problem: Problem,
    result: Result,
    count: int,
    generator: np.random.Generator,
    *,
    hessian: bool,
    allow_unconverged: bool = False,
    progress: Progress = no_progress,
) -> dict[int, Floats]:
    """Each draw's x, by its number. A posterior's keep their numbers, which count from 1."""
    if hessian:
        best = stored_point(problem, result)
        return dict(
            enumerate(_normal_draws(problem.objective, best, count, generator, progress), 1)
        )
    draws = _posterior_draws(result, count, generator, allow_unconverged=allow_unconverged)
    if problem.model.random:
        stored_point(problem, result)  # its slopes give each draw a first guess at the effects
    values = draws.rename(columns=lambda column: column.removeprefix("at "))
    return {int(row) + 1: problem.space.vector(values.loc[row]) for row in draws.index}


def _posterior_draws(
    result: Result, count: int, generator: np.random.Generator, *, allow_unconverged: bool
) -> pd.DataFrame:
    """Some of a stored posterior's draws, none of them twice."""
    if "posterior" not in result.record:
        raise InputError(
            "these results have no posterior. Run `krillfit sample` first; or add "
            "--hessian for draws from the normal approximation."
        )
    if not (as_fit(result.record)["posterior"]["converged"] or allow_unconverged):
        raise InputError(
            "the chains did not converge, so their draws are not a posterior. To use them all the "
            "same, add --allow-unconverged."
        )
    draws = result.tables["posterior_draws"]
    if len(draws) < count:
        raise InputError(
            f"the posterior has only {len(draws):,} draws. Sample again with more --draws."
        )
    return draws.iloc[np.sort(generator.choice(len(draws), count, replace=False))]


def _normal_draws(
    objective: Objective,
    best: Point,
    count: int,
    generator: np.random.Generator,
    progress: Progress,
) -> list[Floats]:
    space, curvature = objective.space, curvature_at(objective, best)
    has_no_error = np.isnan(curvature.standard_errors(np.eye(len(best.x)))) & ~curvature.on_bound
    if has_no_error.any():
        names = listing(np.array(space.free_names)[has_no_error])
        raise InputError(f"the Hessian gives no standard error for {names}. Use `krillfit sample`.")

    def within_bounds() -> Iterator[Floats]:
        for _ in range(_TRIES_FOR_A_DRAW * count):
            step = curvature.spread @ generator.normal(size=curvature.spread.shape[1])
            x = best.x + np.where(curvature.on_bound, 0, step)
            if np.all((space.lower <= x) & (x <= space.upper)):
                yield x

    candidates, advance = within_bounds(), progress("Drawing parameters", count)

    def is_usable(x: Floats) -> bool:
        usable = _can_run(objective, x)
        if usable:
            advance()
        return usable

    # Where −lnL of random effects is needed, each draw learns from the last, so they take turns.
    threads = 1 if len(objective.margins) else objective.threads
    draws: list[Floats] = []
    while len(draws) < count:
        batch = list(itertools.islice(candidates, count - len(draws)))
        if not batch:
            raise InputError(
                "nearly all draws from the Hessian are out of bounds. Use `krillfit sample`."
            )
        draws += itertools.compress(batch, mapped(is_usable, batch, threads))
    return draws


def _can_run(objective: Objective, x: Floats) -> bool:
    if objective.effects is None or len(objective.margins):
        return math.isfinite(objective.value(x))
    try:  # a mode is far quicker to find than −lnL
        objective.effects.likeliest_for_draw(x)
    except InnerFailure:
        return False
    return True
