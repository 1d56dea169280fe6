"""Find the best fit: in phases, from several starts, and by hopping between minima."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from krillfit.core.interleaving import Task
from krillfit.core.model import Floats
from krillfit.inference.evaluation.point import Point
from krillfit.inference.objective import Objective
from krillfit.inference.solve.downhill import descend, evaluator
from krillfit.inference.solve.feasible_set import FeasibleSet, feasible_set
from krillfit.inference.solve.penalty import Penalty
from krillfit.inference.solve.quasi_newton import quasi_newton

# Two values of −lnL closer than this are the same minimum, for every practical purpose.
SAME_MINIMUM = 1e-3

_TOLERANCE = 1e-13
_QUASI_NEWTON_STEPS = 10
_DRAWS_FOR_A_START = 200
_HOPS_FOR_EACH_FAILURE = 5
# How far L-BFGS-B may go, and the first radius of the descent, in the parameters' own sizes.
_APPROACHES = ((0.1, 0.3), (0.3, 0.03), (0.01, 1))
_IDLE = 1e-6
_ANCHOR_SPREAD = 2  # on the log scale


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
        feasible = dataclasses.replace(feasible_set(objective), lower=lower, upper=upper)
        point = _from_afar(objective, feasible, point)
    return point


def _from_afar(objective: Objective, feasible: FeasibleSet, start: Point) -> Point:
    """If the data lose their hold on a parameter on the way down, try other ways.

    That is the mark of a plateau, or of two rates that have merged.
    """
    ends: list[Point] = []
    for reach, radius in _APPROACHES:
        # Left to itself, L-BFGS-B follows the steepest slope to wherever that levels out.
        box = (start.x + side * reach * feasible.sizes(start.x) for side in (-1, 1))
        lower, upper = (np.clip(edge, feasible.lower, feasible.upper) for edge in box)
        point = quasi_newton(objective, start, lower, upper, max_steps=_QUASI_NEWTON_STEPS)
        ends.append(
            descend(objective, point, feasible=feasible, tolerance=_TOLERANCE, radius=radius)
        )
        is_repeat = len(ends) > 1 and abs(ends[-1].nll - ends[-2].nll) < SAME_MINIMUM
        if (
            feasible.has_auxiliaries
            or is_repeat
            or _rank(ends[-1], feasible, start.x) >= _rank(start, feasible, start.x)
        ):
            break
    return next(end for end in ends if end.nll <= min(each.nll for each in ends) + 1e-10)


def _rank(point: Point, feasible: FeasibleSet, start: Floats) -> int:
    """How many separate directions the data respond to."""
    columns = point.root * np.maximum(feasible.sizes(point.x), feasible.sizes(start))
    return int(
        np.linalg.matrix_rank(columns / np.maximum(np.linalg.norm(columns, axis=0), 1), tol=_IDLE)
    )


def polish(objective: Objective, point: Point) -> Point:
    """The minimum nearest to `point`."""
    return descend(objective, point, tolerance=_TOLERANCE, max_steps=3000)


def redraw(
    objective: Objective,
    point: Point,
    generator: np.random.Generator,
    penalty: Penalty | None = None,
) -> Point:
    """Redraw some parameters, and descend roughly.

    Unlike a fresh start, this keeps what is already right in the other parameters.
    """
    space, anchored = objective.space, list(objective.anchors.places)
    is_redrawn = generator.random(len(point.x)) < generator.uniform(0.2, 0.7)
    x = np.where(is_redrawn, generator.uniform(*space.likely), point.x)
    x[anchored] = point.x[anchored]  # for those, it is the anchor that is redrawn
    levels = anchor_levels(objective, point)
    levels *= np.exp(is_redrawn[anchored] * generator.normal(0, _ANCHOR_SPREAD, len(anchored)))
    return sketch_from(objective, x, levels, penalty)


def anchor_levels(objective: Objective, point: Point) -> Floats:
    return np.maximum(point.quantities[list(objective.anchors.rows)], 1)


def sketch_from(objective: Objective, x: Floats, levels: Floats, penalty: Penalty | None) -> Point:
    """A rough minimum from x, once its anchors are at these levels and it is made feasible."""
    feasible, evaluate = feasible_set(objective), evaluator(objective, penalty)
    if len(levels):
        landed = feasible.landed(x, levels)
        x = x if np.isnan(landed).any() else np.clip(landed, feasible.lower, feasible.upper)
    return sketch(objective, feasible.repair(evaluate, evaluate(x)), penalty)


def sketch(objective: Objective, point: Point, penalty: Penalty | None = None) -> Point:
    """A minimum, found well enough to compare it with others."""
    return descend(
        objective, point, tolerance=1e-5, max_steps=120, radius=0.3, penalty=penalty, may_leap=True
    )


def hop(
    objective: Objective,
    best: Point,
    patience: int,
    generator: np.random.Generator,
    passed: list[Point],
) -> Task[Point]:
    """Redraw, until `patience` tries in a row find no better fit. Each try's end joins `passed`."""
    failures, first = 0, best
    for _ in range(_HOPS_FOR_EACH_FAILURE * patience):
        if failures == patience or best.nll < objective.least_nll + SAME_MINIMUM:
            break
        trial = yield partial(redraw, objective.forked(), best, generator)
        passed.append(trial.without_slopes())
        if trial.nll < best.nll - SAME_MINIMUM:
            best, failures = trial, 0
        else:
            failures += 1
    return best if best is first else (yield partial(polish, objective.forked(), best))


def starting_points(objective: Objective, count: int, seed: int) -> list[Floats]:
    """The declared start, random ones that are made feasible, and any that the model knows of."""
    space = objective.space
    generator = np.random.default_rng(seed)

    def draw() -> Floats:
        return generator.uniform(*space.likely)

    drawn = [usable_start(objective, draw) for _ in range(count - 1)]
    return [space.start, *drawn, *known_starts(objective)]


def usable_start(objective: Objective, draw: Callable[[], Floats]) -> Floats:
    """The first draw at which the model runs, or can be made to."""
    for _ in range(_DRAWS_FOR_A_START):
        point = feasible_set(objective).repair(objective.local, objective.local(draw()))
        if math.isfinite(point.nll):
            break
    return point.x


def known_starts(objective: Objective) -> list[Floats]:
    space = objective.space
    return [
        space.vector({**space.values(space.start), **known}) for known in objective.model.starts
    ]
