"""Parameter sets drawn from the normal approximation to the likelihood."""

import itertools
from collections.abc import Iterator

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.interleaving import mapped
from krillfit.core.model import Floats
from krillfit.core.progress import Progress, no_progress
from krillfit.core.wording import listing
from krillfit.fitting.problem import Problem
from krillfit.inference.objective.point import Point
from krillfit.inference.solve.curvature import measure

_TRIES_FOR_A_DRAW = 100


def hessian_draws(
    problem: Problem,
    best: Point,
    count: int,
    generator: np.random.Generator,
    *,
    hold_bounds: bool = False,
    progress: Progress = no_progress,
) -> list[Floats]:
    """Normal on each parameter's scale, and drawn again where infeasible or out of bounds."""
    space, objective = problem.space, problem.objective
    names, curvature = np.array(space.free_names), measure(objective, best)
    if curvature.on_bound.any() and not hold_bounds:
        raise InputError(
            f"draws from the Hessian would be wrong, with {listing(names[curvature.on_bound])} on "
            "a bound. Use `krillfit sample`, and leave out --hessian."
        )
    errors = curvature.standard_errors(np.eye(len(names)))
    if (lacking := np.isnan(errors) & ~curvature.on_bound).any():
        raise InputError(
            f"the Hessian gives no standard error for {listing(names[lacking])}. Use `krillfit "
            "sample`."
        )

    is_held = (best.x <= space.lower) | (best.x >= space.upper)

    def within_bounds() -> Iterator[Floats]:
        for _ in range(_TRIES_FOR_A_DRAW * count):
            step = curvature.spread @ generator.normal(size=curvature.spread.shape[1])
            x = best.x + np.where(is_held, 0, step)
            if np.all((space.lower <= x) & (x <= space.upper)):
                yield x

    draws: list[Floats] = []
    candidates, advance = within_bounds(), progress("Drawing parameters", count)

    def is_usable(x: Floats) -> bool:
        usable = objective.is_usable_draw(x)
        if usable:
            advance()
        return usable

    # Where −lnL of random effects is needed, each draw learns from the last, so they take turns.
    lanes = 1 if len(objective.margins) else objective.lanes
    while batch := list(itertools.islice(candidates, count - len(draws))):
        draws += itertools.compress(batch, mapped(is_usable, batch, lanes))
    if len(draws) == count:
        return draws
    raise InputError("nearly all draws from the Hessian are out of bounds. Use `krillfit sample`.")
