"""Profile limits for many quantities, as the extremes of one confidence region.

Every point that any profile finds inside the region is offered to all the quantities. So one
search gives the next a head start, and a valley that one search finds cannot be missed by another.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from krillfit.core.interleaving import Task, interleave
from krillfit.core.intervals import Interval, cutoff
from krillfit.core.model import Floats
from krillfit.inference.objective.objective import Objective
from krillfit.inference.objective.point import Point
from krillfit.inference.objective.quantities import Quantity
from krillfit.inference.objective.reader import Reader, read_one
from krillfit.inference.profile.newton_limits import LOWER_MINIMUM, held_fits, newton_limits
from krillfit.inference.profile.spring import Profile
from krillfit.inference.search.starts import sketch
from krillfit.inference.solve.feasible_set import feasible_set

SIDES = (-1, 1)
# The errors allowed in √(2·ΔlnL), for tables and for the bands of a figure.
EXACT = 2e-6
BAND = 4e-3
# Where a model needs guides, rounding alone moves −lnL by more than EXACT allows.
GUIDED = 5e-5
_ROUGH = 0.05  # enough to tell whether a valley goes further than the others

_SAME_PLACE = 1e-5  # of the width of the bounds

_OVERSHOOT = 0.2  # how far a curve runs past its limit
_KEPT_POINTS = 64  # with their slopes, as starts for the next searches
_MOST_KNOTS = 25  # about; a longer band is not solved for in every year
_LONGEST_GAP = 8  # years between the limits of a band that are always solved for

Curve = dict[float, Point]  # by the value of the quantity, in no particular order


def _knots(years: int) -> list[int]:
    count = min(math.ceil((years - 1) / _LONGEST_GAP), 8)
    return np.unique(np.linspace(0, years - 1, count + 1).round().astype(int)).tolist()


class LowerMinimum(Exception):
    """A profile has found a better fit than the one that it started from."""

    def __init__(self, point: Point) -> None:
        self.point = point


class ConfidenceRegion:
    """The parameters whose −lnL is within the cut-off of the best, as far as they are explored."""

    def __init__(
        self,
        objective: Objective,
        best: Point,
        quantities: Sequence[Quantity],
        level: float,
        witnesses: Sequence[Point] = (),
    ) -> None:
        """`witnesses` are any other points that are known already."""
        self._objective, self._best, self._quantities = objective, best, list(quantities)
        self._ceiling = best.nll + cutoff(level)
        self._goal = math.sqrt(2 * cutoff(level))
        is_guided = len(feasible_set(objective).guides) > 0
        self._exact, self._curve_accuracy = (
            (GUIDED, 2 * _ROUGH) if is_guided else (EXACT, BAND / 10)
        )
        self._reader = Reader.of(quantities, len(best.quantities))
        # These arrays are side × quantity, and signed so that outwards is up on both sides.
        self._centre = self._outwards(best)
        self._extreme = self._centre.copy()
        self._verified = np.full_like(self._centre, -np.inf)
        self._by_newton = self._verified.copy()
        self._status = np.full(self._centre.shape, "stopped", object)
        self._reached_at = np.tile(best.x, (*self._centre.shape, 1))
        self._recent: collections.deque[Point] = collections.deque(maxlen=_KEPT_POINTS)
        for point in witnesses:
            self._visit(point)

    def _outwards(self, point: Point) -> Floats:
        return np.outer(SIDES, self._reader.values(point))

    def _visit(self, point: Point) -> None:
        if point.nll < self._best.nll - LOWER_MINIMUM:
            raise LowerMinimum(point)
        if point.nll <= self._ceiling:
            values = self._outwards(point)
            with np.errstate(invalid="ignore"):
                further = values - self._extreme > 1e-12 * np.abs(self._centre)
                further |= np.isfinite(values) & (self._extreme == -np.inf)
            self._extreme[further], self._reached_at[further] = values[further], point.x

    def _is_settled(self, k: int, i: int, accuracy: float) -> bool:
        extreme, centre = self._extreme[k, i], self._centre[k, i]
        if not math.isfinite(extreme):
            return True
        return bool(
            extreme - self._verified[k, i] <= accuracy * (extreme - centre) + 1e-12 * abs(extreme)
        )

    def _is_at_bound(self, k: int, i: int) -> bool:
        parameter = self._objective.free_parameter(self._quantities[i])
        bound = (parameter.lower, parameter.upper)[k] if parameter else math.nan
        return math.isclose(SIDES[k] * self._extreme[k, i], bound, rel_tol=1e-12)

    def _search(
        self,
        k: int,
        i: int,
        accuracy: float,
        job: Callable[[Profile], Any],
        *,
        is_brief: bool = False,
    ) -> Task[tuple[Any, float]]:
        """What `job` makes of one side of a profile, and how far out it got inside the region."""
        seen: list[Point] = []

        def visit(point: Point) -> None:
            if point.nll < self._best.nll - LOWER_MINIMUM:
                raise LowerMinimum(point)
            if point.nll <= self._ceiling:
                seen.append(point.without_slopes())

        side = (fork := self._objective.forked(), self._best, self._quantities[i], SIDES[k])
        outcome = yield lambda: job(
            Profile(*side, accuracy=accuracy, visit=visit, is_brief=is_brief)
        )
        self._objective.learn_from(fork)
        for point in seen:
            self._visit(point)
        return outcome, max((self._outwards(point)[k, i] for point in seen), default=-math.inf)

    def _limit(
        self, k: int, i: int, accuracy: float, start: Point, *, is_brief: bool = False
    ) -> Task[tuple[Any, float]]:
        return self._search(k, i, accuracy, lambda p: p.limit(start, self._goal), is_brief=is_brief)

    def _furthest(self, k: int, i: int) -> Point:
        x = self._reached_at[k, i]
        for point in (self._best, *reversed(self._recent)):
            if np.array_equal(point.x, x):
                return point
        self._recent.append(self._objective.local(x.copy()))
        return self._recent[-1]

    def _settle(self, k: int, i: int, accuracy: float, *, share: bool = False) -> Task[None]:
        """Push the furthest point known for this quantity out to the edge of the region."""
        if self._is_settled(k, i, accuracy):
            return
        start, known = self._furthest(k, i), self._extreme[k, i]
        if not read_one(self._quantities[i], start)[1].any():  # no estimate acts on it
            self._verified[k, i], self._status[k, i] = known, "open"
            return
        (point, self._status[k, i]), reached = yield from self._limit(k, i, accuracy, start)
        self._verified[k, i] = max(known, reached)
        self._recent.append(point)
        if share and self._status[k, i] != "stopped":
            self._share(point, k, i, accuracy)

    def _share(self, point: Point, k: int, i: int, accuracy: float) -> None:
        """The limit of one quantity is also that of any other with a parallel gradient there.

        At an angle θ, the other's is short by the share 1 − cos θ.
        """
        values = self._outwards(point)
        with np.errstate(invalid="ignore"):
            newly = self._extreme - values < BAND * (self._extreme - self._centre)
        newly &= self._verified == -np.inf
        rows = np.flatnonzero(newly.any(axis=0))
        if not len(rows):
            return
        gradients = self._reader.only(np.append(rows, i)).gradients(point)
        whitened = np.nan_to_num(gradients, posinf=0, neginf=0) @ feasible_set(
            self._objective
        ).whitener(point)
        whitened /= np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1e-300)
        cosines = np.outer(SIDES, whitened[:-1] @ whitened[-1] * SIDES[k])
        newly[:, rows] &= cosines > 1 - accuracy / 4
        self._verified[newly], self._status[newly] = values[newly], self._status[k, i]

    def solve(self, i: int, minima: Sequence[Point]) -> Task[None]:
        """Find the limits of a quantity exactly.

        The furthest point known may lie in a side valley, so searches start from `minima` too.
        """
        for k in (0, 1):
            for start in minima:
                if self._verified[k, i] > -np.inf and not self._differs_for(i, start):
                    continue
                if math.isfinite(self._centre[k, i]) and not self._is_at_bound(k, i):
                    yield from self._limit(k, i, BAND, start)
            yield from self._settle(k, i, self._exact)

    def _differs_for(self, i: int, start: Point) -> bool:
        """Whether `start` is apart from the best fit, in what bears on the limits of quantity i."""
        space, (blocks, _) = self._objective.space, self._objective.blocks()
        differs = np.abs(start.x - self._best.x) > _SAME_PLACE * space.width
        if parameter := self._objective.free_parameter(self._quantities[i]):
            differs &= blocks == blocks[space.free_names.index(parameter.name)]
        return bool(differs.any())

    def solve_by_newton(self, indices: Sequence[int]) -> None:
        """Settle those limits of parameters that Newton's method reaches from the best fit."""
        objective = self._objective
        named = {self._quantities[i].name: i for i in indices}
        places = {j: named[n] for j, n in enumerate(objective.space.free_names) if n in named}
        if len(feasible_set(objective).guides) or not places:
            return
        found = newton_limits(objective, self._best, list(places), self._goal, EXACT)
        for parameter, k, x, is_open in found:
            # A run of its own shows whether the limit is what it was solved to be.
            point, i = objective.local(x), places[parameter]
            self._visit(point)
            z = math.sqrt(2 * max(point.nll - self._best.nll, 0))
            if z <= self._goal and (is_open or z >= self._goal - EXACT):
                self._verified[k, i] = self._outwards(point)[k, i]
                self._status[k, i] = "open" if is_open else "closed"
                self._by_newton[k, i] = self._verified[k, i]
                if len(self._quantities) > len(places):
                    self._share(point, k, i, EXACT)

    def explore(
        self, i: int, valleys: Sequence[Point], hops: int, generator: np.random.Generator
    ) -> Task[None]:
        """Find each limit roughly, from the furthest point known and from each of `valleys`.

        Then hop beyond it, and follow any valley that goes further.
        """
        for k in (0, 1):
            yield from self._settle(k, i, _ROUGH)
            for floor in valleys:
                if math.isfinite(self._centre[k, i]) and not self._is_at_bound(k, i):
                    race = functools.partial(
                        Profile.limit, start=floor, goal=self._goal, rival=self._furthest(k, i)
                    )
                    yield from self._search(k, i, _ROUGH, race)
            for _ in range(hops):
                if self._is_at_bound(k, i):
                    break
                hop = functools.partial(
                    Profile.look_beyond, end=self._furthest(k, i), generator=generator
                )
                found, _ = yield from self._search(k, i, BAND, hop)
                if found is not None and found.nll < self._ceiling:
                    self._visit((yield functools.partial(sketch, self._objective.forked(), found)))
                    yield from self._settle(k, i, BAND)
        self._verified[:, i] = -np.inf

    def recheck(self, indices: Sequence[int]) -> None:
        """Solve again for any limit that a later search has gone beyond."""
        for _ in range(5):
            tasks = (self._settle(k, i, self._exact) for i in indices for k in (0, 1))
            interleave(tasks, self._objective.lanes)

    def widen(self, indices: Sequence[int]) -> Task[None]:
        """Push a band outwards briefly in a few years, where solving for it would take too long."""
        for k, knot in itertools.product((0, 1), _knots(len(indices))):
            i = indices[knot]
            yield from self._limit(k, i, BAND, self._furthest(k, i), is_brief=True)

    def trace(self, indices: Sequence[int]) -> Task[None]:
        """Find a band: the limits of one quantity through the years.

        Where the limits of the years on either side already gave a year's to within the accuracy
        of a band, the years between them are left at the furthest points known.
        """
        last, knots = len(indices) - 1, _knots(len(indices))
        for k in (0, 1):
            for knot in reversed(knots):
                yield from self._settle(k, indices[knot], BAND, share=True)
            gaps = list(itertools.pairwise(knots))
            while gaps:
                before, after = gaps.pop()
                middle = (before + after) // 2
                if after - before <= max(last // _MOST_KNOTS, 1):
                    continue
                i = indices[middle]
                known = self._extreme[k, i]
                yield from self._settle(k, i, BAND, share=True)
                if self._extreme[k, i] - known > 2 * BAND * (
                    self._extreme[k, i] - self._centre[k, i]
                ):
                    gaps += [(before, middle), (middle, after)]

    def interval(self, i: int) -> Interval:
        if not math.isfinite(self._centre[1, i]):
            return self._interval_of_infinite(i)
        status = np.where(np.isinf(self._extreme[:, i]), "open", self._status[:, i])
        return Interval(-self._extreme[0, i], self._extreme[1, i], *status)

    def extremes(self, i: int) -> Floats:
        """The parameters at each limit of a quantity."""
        return self._reached_at[:, i]

    def has_stopped(self, i: int) -> bool:
        """Whether a search for one of its limits was made, and fell short."""
        return bool(np.any((self._status[:, i] == "stopped") & (self._verified[:, i] > -np.inf)))

    def _interval_of_infinite(self, i: int) -> Interval:
        """No profile can start from infinity, so a side that is not infinite has no limit."""
        ends = np.where(np.isinf(self._extreme[:, i]), self._extreme[:, i] * SIDES, np.nan)
        return Interval(ends[0], ends[1], "open", "open")

    def curves_by_newton(self, indices: Sequence[int], points: int) -> dict[int, Curve]:
        """For parameters whose limits lie in the best fit's own valley, if every point settles."""
        space, centre = self._objective.space, self._best.x
        wanted: list[tuple[int, int, int, Floats]] = []
        for i in indices:
            if np.allclose(self._by_newton[:, i], self._extreme[:, i], rtol=1e-9, atol=0):
                j = space.free_names.index(self._quantities[i].name)
                ways = self.extremes(i) - centre
                shares = [
                    (k, step / steps)
                    for k, (steps, beyond) in enumerate(self._steps(i, np.abs(ways[:, j]), points))
                    for step in range(1, steps + math.ceil(beyond * steps) + 1)
                    if ways[k, j]
                ]
                wanted += [(n, i, j, centre + s * ways[k]) for n, (k, s) in enumerate(shares)]
        curves = {i: {self._centre[1, i]: self._best.without_slopes()} for _, i, _, _ in wanted}
        wanted.sort(key=lambda row: row[0])  # so that each run of the model serves every block
        for _, rows in itertools.groupby(wanted, key=lambda row: row[0]):
            _, owners, held, starts = map(np.array, zip(*rows, strict=True))
            found = held_fits(self._objective, self._best, held, starts, self._curve_accuracy / 20)
            for row, i in enumerate(owners.tolist()):
                if row not in found:
                    curves.pop(i, None)
                elif found[row].nll < self._best.nll - LOWER_MINIMUM:
                    raise LowerMinimum(found[row])
                elif i in curves:
                    curves[i][space.natural(found[row].x)[held[row]]] = found[row]
        return curves

    def _steps(self, i: int, lengths: Any, points: int) -> Iterator[tuple[int, float]]:
        """On each side of a curve, the steps to its limit, and the share that it runs past that."""
        for k, length in enumerate(lengths):
            share = max(length / max(sum(lengths), 1e-300), 0.25)
            beyond = _OVERSHOOT * (self._status[k, i] == "closed")
            yield max(round(points * share / (1 + beyond)), 2), beyond

    def curve(self, i: int, points: int) -> Task[Curve]:
        """About `points` points of a profile whose limits are known."""
        curve, lengths = [self._best], []
        if math.isfinite(self._centre[1, i]):
            ends = [self._furthest(k, i) for k in (0, 1)]
            for k, end in enumerate(ends):
                measure = functools.partial(Profile.distance, point=end)
                lengths.append((yield from self._search(k, i, BAND, measure))[0])
            for k, (steps, beyond) in enumerate(self._steps(i, lengths, points)):
                walk = functools.partial(Profile.curve, end=ends[k], steps=steps, overshoot=beyond)
                curve += (yield from self._search(k, i, self._curve_accuracy, walk))[0]
        return {read_one(self._quantities[i], p)[0]: p.without_slopes() for p in reversed(curve)}
