"""Profile limits for many quantities, as the extremes of one confidence region.

Every point that any search finds inside the region is offered to all the quantities. So one search
gives the next a head start, and a valley that one search finds cannot be missed by another.

Each limit has two numbers. Its *extreme* is the furthest value at any point known to be inside.
Its *verified* value is where a search of its own last ended. A limit is *settled* when the two
agree. If another search then goes further, the limit is searched for again from there.

The methods that search are tasks, in the sense of `core.interleaving`.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from krillfit.core.interleaving import Task, interleave
from krillfit.core.intervals import Interval, Status, cutoff
from krillfit.core.model import Floats
from krillfit.inference.evaluation.point import Point
from krillfit.inference.evaluation.quantities import Quantity
from krillfit.inference.evaluation.reader import Reader, read_one
from krillfit.inference.objective import Objective
from krillfit.inference.profile.newton_limits import LOWER_MINIMUM, newton_limits
from krillfit.inference.profile.one_side import ProfileSide
from krillfit.inference.search.starts import sketch
from krillfit.inference.solve.feasible_set import feasible_set

SIDES = (0, 1)  # lower and upper
_SIGNS = (-1, 1)

# The errors allowed in z = √(2·ΔlnL).
EXACT = 2e-6  # for tables
ILL_CONDITIONED = 5e-5  # where a model has auxiliary quantities, rounding alone exceeds EXACT
BAND = 4e-3  # for figures
ROUGH = 0.05  # enough to tell whether a valley goes further than the others

_SAME_PLACE = 1e-5  # of the width of the bounds
_KEPT_POINTS = 64  # with their slopes, as starts for the next searches
_RECHECKS = 5


class LowerMinimum(Exception):
    """A profile has found a better fit than the one that it started from."""

    def __init__(self, point: Point) -> None:
        self.point = point


class ConfidenceRegion:
    """The parameters whose −lnL is within the cut-off of the best, as far as they are explored.

    A limit is named by its `side`, and by the index `i` of its quantity.
    """

    def __init__(
        self,
        objective: Objective,
        best: Point,
        quantities: Sequence[Quantity],
        level: float,
        known_points: Sequence[Point] = (),
    ) -> None:
        self.objective, self.best, self.quantities = objective, best, list(quantities)
        self.has_auxiliaries = len(objective.auxiliaries) > 0
        self._ceiling = best.nll + cutoff(level)
        self._goal = math.sqrt(2 * cutoff(level))  # the z of the cut-off
        self._accuracy = ILL_CONDITIONED if self.has_auxiliaries else EXACT
        self._reader = Reader.of(quantities, len(best.quantities))
        # These arrays are side × quantity. Values are signed, so that outwards is up on both sides.
        self.centre = self._outwards(best)
        self.extreme = self.centre.copy()
        self.status = np.full(self.centre.shape, "stopped", object)
        self._verified = np.full_like(self.centre, -np.inf)
        self._by_newton = self._verified.copy()
        self._reached_at = np.tile(best.x, (*self.centre.shape, 1))  # the x of each extreme
        self._recent: collections.deque[Point] = collections.deque(maxlen=_KEPT_POINTS)
        for point in known_points:
            self._offer(point)

    # What is known.

    def _outwards(self, point: Point) -> Floats:
        return np.outer(_SIGNS, self._reader.values(point))

    def require_no_better(self, point: Point) -> None:
        if point.nll < self.best.nll - LOWER_MINIMUM:
            raise LowerMinimum(point)

    def _offer(self, point: Point) -> None:
        """If the point is inside, it becomes the extreme of every limit that it goes beyond."""
        self.require_no_better(point)
        if point.nll <= self._ceiling:
            values = self._outwards(point)
            with np.errstate(invalid="ignore"):
                further = values - self.extreme > 1e-12 * np.abs(self.centre)
                further |= np.isfinite(values) & (self.extreme == -np.inf)
            self.extreme[further], self._reached_at[further] = values[further], point.x

    def furthest(self, side: int, i: int) -> Point:
        """The point of an extreme, with its slopes."""
        x = self._reached_at[side, i]
        for point in (self.best, *reversed(self._recent)):
            if np.array_equal(point.x, x):
                return point
        self._recent.append(self.objective.local(x.copy()))
        return self._recent[-1]

    def _is_settled(self, side: int, i: int, accuracy: float) -> bool:
        extreme, centre = self.extreme[side, i], self.centre[side, i]
        if not math.isfinite(extreme):
            return True
        allowed = accuracy * (extreme - centre) + 1e-12 * abs(extreme)
        return bool(extreme - self._verified[side, i] <= allowed)

    def _is_at_bound(self, side: int, i: int) -> bool:
        parameter = self.objective.free_parameter(self.quantities[i])
        bound = (parameter.lower, parameter.upper)[side] if parameter else math.nan
        return math.isclose(_SIGNS[side] * self.extreme[side, i], bound, rel_tol=1e-12)

    def _may_go_further(self, side: int, i: int) -> bool:
        return math.isfinite(self.centre[side, i]) and not self._is_at_bound(side, i)

    def is_newtons(self, i: int) -> bool:
        """Whether both limits are still those that Newton's method found."""
        return np.allclose(self._by_newton[:, i], self.extreme[:, i], rtol=1e-9, atol=0)

    def interval(self, i: int) -> Interval:
        is_infinite = np.isinf(self.extreme[:, i])
        ends = self.extreme[:, i] * _SIGNS
        if not math.isfinite(self.centre[1, i]):
            # No profile can start from infinity, so a side that is not infinite has no limit.
            lower, upper = np.where(is_infinite, ends, np.nan)
            return Interval(lower, upper, "open", "open")
        return Interval(ends[0], ends[1], *np.where(is_infinite, "open", self.status[:, i]))

    def extremes(self, i: int) -> Floats:
        """The x at each limit of a quantity."""
        return self._reached_at[:, i]

    def has_stopped(self, i: int) -> bool:
        """Whether a search for one of its limits was made, and fell short."""
        return bool(np.any((self.status[:, i] == "stopped") & (self._verified[:, i] > -np.inf)))

    # One search.

    def search(
        self,
        side: int,
        i: int,
        accuracy: float,
        job: Callable[[ProfileSide], Any],
        *,
        is_brief: bool = False,
    ) -> Task[tuple[Any, float]]:
        """What `job` makes of one side of a profile, and how far out it got inside the region.

        The job may run on another thread, so its points are offered only when it has ended.
        """
        fork = self.objective.forked()
        seen: list[Point] = []

        def visit(point: Point) -> None:
            self.require_no_better(point)
            if point.nll <= self._ceiling:
                seen.append(point.without_slopes())

        def work() -> Any:
            options: dict[str, Any] = {"accuracy": accuracy, "visit": visit, "is_brief": is_brief}
            return job(ProfileSide(fork, self.best, self.quantities[i], _SIGNS[side], **options))

        outcome = yield work
        self.objective.learn_from(fork)
        for point in seen:
            self._offer(point)
        return outcome, max((self._outwards(point)[side, i] for point in seen), default=-math.inf)

    def limit_from(
        self,
        start: Point,
        side: int,
        i: int,
        accuracy: float,
        *,
        rival: Point | None = None,
        is_brief: bool = False,
    ) -> Task[tuple[tuple[Point, Status], float]]:
        job = functools.partial(ProfileSide.limit, start=start, goal=self._goal, rival=rival)
        return self.search(side, i, accuracy, job, is_brief=is_brief)

    def settle(self, side: int, i: int, accuracy: float, *, share: bool = False) -> Task[None]:
        """Push the furthest point known for this limit out to the edge of the region."""
        if self._is_settled(side, i, accuracy):
            return
        start, known = self.furthest(side, i), self.extreme[side, i]
        _, gradient = read_one(self.quantities[i], start)
        if not gradient.any():  # no estimate acts on the quantity
            self._verified[side, i], self.status[side, i] = known, "open"
            return
        (point, status), reached = yield from self.limit_from(start, side, i, accuracy)
        self._verified[side, i], self.status[side, i] = max(known, reached), status
        self._recent.append(point)
        if share and status != "stopped":
            self._share(point, side, i, accuracy)

    def _share(self, point: Point, side: int, i: int, accuracy: float) -> None:
        """The limit of one quantity is also that of any other with a parallel gradient there.

        If the whitened gradients are at an angle θ, the other's is short by the share 1 − cos θ.
        """
        values = self._outwards(point)
        with np.errstate(invalid="ignore"):
            is_shared = self.extreme - values < BAND * (self.extreme - self.centre)
        is_shared &= self._verified == -np.inf
        others = np.flatnonzero(is_shared.any(axis=0))
        if not len(others):
            return
        gradients = self._reader.only(np.append(others, i)).gradients(point)
        gradients = np.nan_to_num(gradients, posinf=0, neginf=0)
        directions = gradients @ feasible_set(self.objective).whitener(point)
        directions /= np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
        cosines = np.outer(_SIGNS, directions[:-1] @ directions[-1] * _SIGNS[side])
        is_shared[:, others] &= cosines > 1 - accuracy / 4
        self._verified[is_shared], self.status[is_shared] = values[is_shared], self.status[side, i]

    # Whole limits.

    def solve_by_newton(self, indices: Sequence[int]) -> None:
        """The fast path: settle the limits of parameters that Newton's method reaches."""
        named = {self.quantities[i].name: i for i in indices}
        free_names = self.objective.space.free_names
        index_of = {place: named[name] for place, name in enumerate(free_names) if name in named}
        if self.has_auxiliaries or not index_of:
            return
        for limit in newton_limits(self.objective, self.best, list(index_of), self._goal, EXACT):
            # A run of its own shows whether the limit is what it was solved to be.
            point, side, i = self.objective.local(limit.x), limit.side, index_of[limit.parameter]
            self._offer(point)
            z = math.sqrt(2 * max(point.nll - self.best.nll, 0))
            if z <= self._goal and (limit.is_open or z >= self._goal - EXACT):
                self._verified[side, i] = self._by_newton[side, i] = self._outwards(point)[side, i]
                self.status[side, i] = "open" if limit.is_open else "closed"
                if len(self.quantities) > len(index_of):
                    self._share(point, side, i, EXACT)

    def solve(self, i: int, minima: Sequence[Point]) -> Task[None]:
        """Find both limits of a quantity exactly.

        The furthest point known may lie in a side valley, so searches start from `minima` too.
        """
        for side in SIDES:
            for start in minima:
                is_repeat = self._verified[side, i] > -np.inf and not self._differs_for(i, start)
                if not is_repeat and self._may_go_further(side, i):
                    yield from self.limit_from(start, side, i, BAND)
            yield from self.settle(side, i, self._accuracy)

    def _differs_for(self, i: int, start: Point) -> bool:
        """Whether `start` is apart from the best fit, in what bears on the limits of quantity i."""
        space, (block_of, _) = self.objective.space, self.objective.blocks()
        differs = np.abs(start.x - self.best.x) > _SAME_PLACE * space.width
        parameter = self.objective.free_parameter(self.quantities[i])
        if parameter:
            differs &= block_of == block_of[space.free_names.index(parameter.name)]
        return bool(differs.any())

    def explore(
        self, i: int, valleys: Sequence[Point], hops: int, generator: np.random.Generator
    ) -> Task[None]:
        """For a likelihood with many minima: find both limits roughly, before `solve` does.

        Searches start from the furthest point known, and from the floor of each of `valleys`.
        Then come `hops` beyond each limit, and any valley that goes further is followed.
        """
        for side in SIDES:
            yield from self.settle(side, i, ROUGH)
            for floor in valleys:
                if self._may_go_further(side, i):
                    yield from self.limit_from(floor, side, i, ROUGH, rival=self.furthest(side, i))
            for _ in range(hops):
                if self._is_at_bound(side, i):
                    break
                yield from self._hop(side, i, generator)
        self._verified[:, i] = -np.inf  # a rough limit is not a verified one

    def _hop(self, side: int, i: int, generator: np.random.Generator) -> Task[None]:
        end = self.furthest(side, i)
        job = functools.partial(ProfileSide.look_beyond, end=end, generator=generator)
        found, _ = yield from self.search(side, i, BAND, job)
        if found is not None and found.nll < self._ceiling:
            floor = yield functools.partial(sketch, self.objective.forked(), found)
            self._offer(floor)
            yield from self.settle(side, i, BAND)

    def recheck(self, indices: Sequence[int]) -> None:
        """Solve again for any limit that a later search has gone beyond."""
        for _ in range(_RECHECKS):
            tasks = (self.settle(side, i, self._accuracy) for i in indices for side in SIDES)
            interleave(tasks, self.objective.threads)
