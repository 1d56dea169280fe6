"""Find the best fit: in phases, from several starts, and by hopping between minima."""

import dataclasses
import math

import numpy as np

from krillfit.core.model import Floats
from krillfit.inference.objective.objective import Objective
from krillfit.inference.objective.point import Evaluate, Point
from krillfit.inference.solve.descent import descend
from krillfit.inference.solve.feasible_set import FeasibleSet, feasible_set
from krillfit.inference.solve.quasi_newton import quasi_newton

# Two values of −lnL closer than this are the same minimum, for every practical purpose.
SAME_MINIMUM = 1e-3

_TOLERANCE = 1e-13
_QUASI_NEWTON_STEPS = 30
_DRAWS_FOR_A_START = 200
_HOPS_FOR_EACH_FAILURE = 5
_FAR = 100  # the caution of a descent from afar


def minimise(objective: Objective, start: Floats) -> Point:
    """The minimum reached from `start`. Each phase frees more parameters."""
    space = objective.space
    point = feasible_set(objective).repair(objective.local, objective.local(start))
    if not math.isfinite(point.nll):
        return point
    for phase in np.unique(space.phases):
        waiting = space.phases > phase
        lower = np.where(waiting, point.x, space.lower)
        upper = np.where(waiting, point.x, space.upper)
        point = quasi_newton(objective, point, lower, upper, max_steps=_QUASI_NEWTON_STEPS)
        feasible = dataclasses.replace(feasible_set(objective), lower=lower, upper=upper)
        point = descend(objective.local, point, feasible, tolerance=_TOLERANCE, caution=_FAR)
    return point


def polish(objective: Objective, point: Point) -> Point:
    """The minimum nearest to `point`."""
    return descend(
        objective.local, point, feasible_set(objective), tolerance=_TOLERANCE, max_steps=1500
    )


def redraw(
    evaluate: Evaluate, feasible: FeasibleSet, x: Floats, generator: np.random.Generator
) -> Point:
    """Redraw some parameters, and descend roughly.

    Unlike a fresh start, this keeps what is already right in the other parameters.
    """
    redrawn = generator.random(len(x)) < generator.uniform(0.2, 0.7)
    start = np.where(redrawn, generator.uniform(feasible.lower, feasible.upper), x)
    return sketch(evaluate, feasible, feasible.repair(evaluate, evaluate(start)))


def sketch(evaluate: Evaluate, feasible: FeasibleSet, point: Point) -> Point:
    """A minimum, found well enough to compare it with others."""
    return descend(evaluate, point, feasible, tolerance=1e-5, max_steps=120, caution=_FAR)


def hop(objective: Objective, best: Point, patience: int, generator: np.random.Generator) -> Point:
    """Redraw, until `patience` tries in a row find no better fit than `best`."""
    failures, first = 0, best
    for _ in range(_HOPS_FOR_EACH_FAILURE * patience):
        if failures == patience or best.nll < objective.least_nll + SAME_MINIMUM:
            break
        trial = redraw(objective.local, feasible_set(objective), best.x, generator)
        if trial.nll < best.nll - SAME_MINIMUM:
            best, failures = trial, 0
        else:
            failures += 1
    return best if best is first else polish(objective, best)


def starting_points(objective: Objective, count: int, seed: int) -> list[Floats]:
    """The declared start, then random ones, uniform between the bounds and made feasible."""
    space = objective.space
    generator = np.random.default_rng(seed)
    starts = [space.start]
    for _ in range(count - 1):
        for _ in range(_DRAWS_FOR_A_START):
            point = objective.local(generator.uniform(space.lower, space.upper))
            point = feasible_set(objective).repair(objective.local, point)
            if math.isfinite(point.nll):
                break
        starts.append(point.x)
    return starts
