"""Find the best fit: in phases, and from several starts."""

import math

import numpy as np

from krillfit.inference.descent import descend
from krillfit.inference.objective import Objective, Point
from krillfit.inference.solver import quasi_newton
from krillfit.model import Floats

# Two values of −lnL closer than this are the same minimum, for every practical purpose.
SAME_MINIMUM = 1e-3

_TOLERANCE = 1e-13
_QUASI_NEWTON_STEPS = 30
_DRAWS_FOR_A_START = 200
_HOPS_FOR_EACH_FAILURE = 5


def minimise(objective: Objective, start: Floats) -> Point:
    """The minimum reached from `start`. Each phase frees more parameters."""
    space = objective.space
    point = objective(start)
    if not math.isfinite(point.nll):
        return point
    for phase in np.unique(space.phases):
        waiting = space.phases > phase
        lower = np.where(waiting, point.x, space.lower)
        upper = np.where(waiting, point.x, space.upper)
        point = quasi_newton(objective, point, lower, upper, max_steps=_QUASI_NEWTON_STEPS)
        point = descend(objective, point, lower, upper, tolerance=_TOLERANCE)
    return point


def polish(objective: Objective, point: Point) -> Point:
    """The minimum nearest to `point`."""
    space = objective.space
    return descend(objective, point, space.lower, space.upper, tolerance=_TOLERANCE)


def hop(objective: Objective, best: Point, patience: int, generator: np.random.Generator) -> Point:
    """Redraw some parameters and descend again, until `patience` tries in a row find no better.

    Unlike a fresh start, this keeps what is already right in the other parameters.
    """
    space, failures = objective.space, 0
    for _ in range(_HOPS_FOR_EACH_FAILURE * patience):
        if failures == patience or not SAME_MINIMUM < best.nll < math.inf:
            break
        redrawn = generator.random(len(best.x)) < generator.uniform(0.1, 0.6)
        x = np.where(redrawn, generator.uniform(space.lower, space.upper), best.x)
        trial = polish(objective, objective(x))
        if trial.nll < best.nll - SAME_MINIMUM:
            best, failures = trial, 0
        else:
            failures += 1
    return best


def starting_points(objective: Objective, count: int, seed: int) -> list[Floats]:
    """The declared start, then random ones, uniform between the bounds."""
    space = objective.space
    generator = np.random.default_rng(seed)
    starts = [space.start]
    for _ in range(count - 1):
        for _ in range(_DRAWS_FOR_A_START):
            x = generator.uniform(space.lower, space.upper)
            if math.isfinite(objective(x).nll):
                break
        starts.append(x)
    return starts
