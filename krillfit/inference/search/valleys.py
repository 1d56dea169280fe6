"""Look for the other valleys of a likelihood that has many, by moves that need no luck.

A profile limit is the extreme of all valleys that reach below the cut-off. Random hops find the
wide ones. A narrow one is often reached only through another valley, which may itself lie a little
above the cut-off. So the survey goes from valley to valley. By turns it takes the most remote one
and the deepest one that it has not yet visited. From the floor of each it makes the same moves, and
descends again after each:

- Every plain parameter jumps to each of its bounds.
- Every anchored parameter is pulled each way by a penalty, until it is over a ridge or far uphill.
  It cannot jump, as a small change in it alone separates extinction from recovery.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from krillfit.core.interleaving import mapped
from krillfit.core.progress import Progress
from krillfit.inference.evaluation.point import Point
from krillfit.inference.objective import Objective
from krillfit.inference.search.starts import anchor_levels, sketch, sketch_from
from krillfit.inference.solve.downhill import descend
from krillfit.inference.solve.feasible_set import feasible_set
from krillfit.inference.solve.penalty import Axis, Penalty, own_knee

_SURVEYED, _MOST_SURVEYED = 5, 8  # valleys from which moves are made: usually, and at most
_MOST_FLOORS = 4  # from which limits are sought
_NEAR_MISS = 1.5  # in −lnL above the cut-off: a valley this high may still lead to a lower one
_FAR_UPHILL = 5  # in −lnL above the cut-off
_SAME_DEPTH = 0.02  # in −lnL
_APART = 0.2  # of the width of the bounds
_MOST_PULLS, _MOST_SKETCHES = 4, 6


def survey(objective: Objective, best: Point, ceiling: float, progress: Progress) -> list[Point]:
    """Where all the moves end. `ceiling` is the −lnL of the cut-off."""
    moves = [(place, side) for place in range(len(best.x)) for side in (-1, 1)]
    advance = progress("Looking for other valleys (it may end early)", _SURVEYED * len(moves))
    ends: list[Point] = []
    visited = [best]
    for count in range(1, _MOST_SURVEYED + 1):
        make = partial(_moved, objective, visited[-1], ceiling + _FAR_UPHILL)
        ends += [end for end in mapped(make, moves, objective.threads, advance) if end is not None]
        is_overdue = count >= _SURVEYED
        by_depth = is_overdue or count % 2 == 0
        floor = _next_floor(objective, visited, ends, ceiling + _NEAR_MISS, by_depth=by_depth)
        if floor is None:
            break
        # It goes on while it is nearing the cut-off. The profiles explore any valley under that.
        if is_overdue and not ceiling < floor.nll < min(each.nll for each in visited[1:]):
            break
        visited.append(floor)
    return ends


def floors(objective: Objective, best: Point, ends: Sequence[Point], highest: float) -> list[Point]:
    """The floors of a few other valleys that `ends` lie in, below `highest`."""
    chosen, ends = [best], list(ends)
    for _ in range(_MOST_FLOORS):
        floor = _next_floor(objective, chosen, ends, highest)
        if floor is None:
            break
        chosen.append(floor)
    return chosen[1:]


def _next_floor(
    objective: Objective,
    known: Sequence[Point],
    ends: list[Point],
    highest: float,
    *,
    by_depth: bool = False,
) -> Point | None:
    """Of the valley that is furthest from the `known` floors, or else of the deepest other one.

    A rough descent may stop on a long, gentle slope, which would pass for another valley. So each
    candidate in `ends` is first replaced by the floor below it.
    """

    def is_new(point: Point) -> bool:
        return point.nll < highest and all(_is_another_valley(objective, point, k) for k in known)

    def remoteness(place: int) -> float:
        return min(_gap(objective, ends[place], floor) for floor in known)

    candidates = [place for place, end in enumerate(ends) if is_new(end)]
    candidates.sort(key=lambda place: ends[place].nll if by_depth else -remoteness(place))
    for place in candidates:
        floor = _floor_below(objective, ends[place])
        ends[place] = floor.without_slopes()
        if is_new(floor):
            return floor
    return None


def _floor_below(objective: Objective, end: Point) -> Point:
    point = objective.local(end.x)
    for _ in range(_MOST_SKETCHES):
        before, point = point, sketch(objective, point)
        if before.nll - point.nll < _SAME_DEPTH / 10:
            break
    return point


def _gap(objective: Objective, point: Point, other: Point) -> float:
    return float(np.linalg.norm((point.x - other.x) / objective.space.width))


def _is_another_valley(objective: Objective, point: Point, other: Point) -> bool:
    """Two points of equal depth are taken to lie on one level floor, however far apart."""
    shares = np.abs(point.x - other.x) / objective.space.width
    return abs(point.nll - other.nll) > _SAME_DEPTH and shares.max() > _APART


def _moved(
    objective: Objective, floor: Point, highest: float, move: tuple[int, int]
) -> Point | None:
    """Where a move from `floor` leads, unless it is above `highest`."""
    objective, space = objective.forked(), objective.space
    place, side = move
    bound = space.lower[place] if side < 0 else space.upper[place]
    if place in objective.anchors.places:
        point = sketch(objective, _pulled(objective, floor, place, bound, highest))
    elif abs(bound - floor.x[place]) > _APART * space.width[place]:
        point = _jumped(objective, floor, place, bound)
    else:
        return None
    return point.without_slopes() if point.nll < highest else None


def _jumped(objective: Objective, floor: Point, place: int, bound: float) -> Point:
    x = floor.x.copy()
    x[place] = bound
    return sketch_from(objective, x, anchor_levels(objective, floor), None)


def _pulled(objective: Objective, floor: Point, place: int, bound: float, highest: float) -> Point:
    """The last point below `highest`, in strides that start at two standard errors and grow."""
    parameter = objective.space.free[place]
    knee = math.copysign(own_knee(parameter), bound - floor.x[place])
    axis = Axis(objective.index.named(parameter.name), knee)
    aim, gradient = axis.read(floor)
    stride = 2 * float(np.linalg.norm(gradient @ feasible_set(objective).whitener(floor)))
    point = floor
    for _ in range(_MOST_PULLS if stride > 0 else 0):
        aim += stride
        penalty = Penalty(axis, aim, stiffness=10 / stride)
        held = descend(
            objective,
            penalty.attach(point),
            tolerance=1e-4,
            max_steps=40,
            radius=0.3,
            penalty=penalty,
            may_leap=True,
        )
        released = held.without_rows(1)
        if released.nll > highest:
            break
        is_over_ridge = released.nll < point.nll - _SAME_DEPTH
        point, stride = released, 1.5 * stride
        if is_over_ridge or point.x[place] == bound:
            break
    return point
