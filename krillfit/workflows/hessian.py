"""Parameter sets drawn from the normal approximation to the likelihood."""

import math

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.wording import listing
from krillfit.inference.objective.point import Point
from krillfit.inference.solve.curvature import measure
from krillfit.workflows.problem import Problem

_TRIES_FOR_A_DRAW = 100


def hessian_draws(
    problem: Problem,
    best: Point,
    count: int,
    generator: np.random.Generator,
    *,
    hold_bounds: bool = False,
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

    def is_usable(x: Floats) -> bool:
        if problem.model.random and not problem.model.margins:
            return not objective.failure(x)  # which is far quicker to ask than −lnL
        return math.isfinite(objective.value(x))

    draws = []
    for _ in range(_TRIES_FOR_A_DRAW * count):
        step = curvature.spread @ generator.normal(size=curvature.spread.shape[1])
        x = best.x + np.where((best.x <= space.lower) | (best.x >= space.upper), 0, step)
        if np.all((space.lower <= x) & (x <= space.upper)) and is_usable(x):
            draws.append(x)
        if len(draws) == count:
            return draws
    raise InputError("nearly all draws from the Hessian are out of bounds. Use `krillfit sample`.")
