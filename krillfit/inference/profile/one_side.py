"""One side of the profile of any quantity, by a quadratic penalty.

The quantity is read on an axis u that rises away from the estimate. To find the profile near u = a,
a descent minimises

    −lnL(x) + [k·(u(x) − c)]²/2.

Whatever u it ends at, that point lies exactly on the profile, since no other point with the same u
has a lower −lnL. The penalty's pull there, k²·(c − u), is the profile's slope. So with the centre
at c = a + (expected slope)/k², the descent ends close to a. Parameters and derived quantities are
thus profiled alike, and Newton's method in z = √(2·ΔlnL) homes in on the cut-off.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krillfit.core.intervals import Status
from krillfit.core.model import Floats
from krillfit.inference.evaluation.point import Point
from krillfit.inference.evaluation.quantities import Quantity
from krillfit.inference.evaluation.reader import read_one
from krillfit.inference.objective import Objective
from krillfit.inference.search.starts import redraw
from krillfit.inference.solve.downhill import descend
from krillfit.inference.solve.feasible_set import feasible_set
from krillfit.inference.solve.penalty import Axis, Penalty, own_knee

_STIFFNESS = 10  # k, over the square root of the profile's own curvature
_FORESIGHT = 0.1  # how far the local model is trusted, as a share of the way already come
_CLOSE_ENOUGH = 5e-4  # in z
_NEARLY = 0.8  # of the goal in z, from where Newton's method foresees the limit well
_MOST_STALLS = 4
_MOST_CREEPS = 4
# The most points in a search, and the most steps of the descent to each.
_THOROUGH, _BRIEF = (40, 100), (2, 8)


class ProfilePoint(NamedTuple):
    point: Point
    u: float
    z: float
    slope: float  # of −lnL against u
    scale: float  # the standard error of u, from the local model
    reach: float  # how much further u could rise inside the bounds, from the local model


@dataclass
class _Bracket:
    """The state of the search for a limit."""

    inside: ProfilePoint  # the furthest point under the cut-off
    latest: ProfilePoint
    outside: ProfilePoint | None = None  # a point over the cut-off
    stride: float = 0.0  # the last gain in u
    stalls: int = 0  # tries in a row that gained next to nothing. Each stiffens the penalty.
    creeps: int = 0  # points in a row that were inside

    def update(self, found: ProfilePoint, aim: float, goal: float, *, is_first: bool) -> None:
        self.latest = found
        if found.z > goal:
            self.outside, self.creeps = found, 0
            return
        gained, asked = found.u - self.inside.u, aim - self.inside.u
        self.stalls = self.stalls + 1 if asked > 0 and gained < 0.01 * asked else 0
        if gained > 0 or is_first:
            self.inside, self.stride = found, max(gained, 0)
        # A point outside that was reached by a long step may be in the wrong valley.
        self.creeps += 1
        if self.outside and (self.creeps == _MOST_CREEPS or self.inside.u >= self.outside.u):
            self.outside = None

    def safeguarded(self, aim: float, goal: float) -> float:
        """With no point outside, a step is limited. With one, bisection replaces a wild aim."""
        inside = self.inside
        if self.outside is None:
            return min(aim, inside.u + max(goal * inside.scale, 3 * self.stride))
        return aim if inside.u < aim < self.outside.u else (inside.u + self.outside.u) / 2

    def scale(self, mean_scale: float) -> float:
        """The least of several guesses at u's standard error, so the penalty is stiff enough."""
        scales = [self.inside.scale, max(mean_scale, 1e-3 * self.inside.scale)]
        if self.outside:
            scales.append(10 * (self.outside.u - self.inside.u))
        return min((scale for scale in scales if scale > 0), default=1.0) / 10**self.stalls


class ProfileSide:
    def __init__(
        self,
        objective: Objective,
        best: Point,
        quantity: Quantity,
        side: int,
        *,
        accuracy: float,
        visit: Callable[[Point], None],
        is_brief: bool = False,
    ) -> None:
        """`side` is −1 or 1, and `accuracy` is the error allowed in z.

        `visit` sees every point that is found. A brief search goes as far as a few steps take it.
        """
        self._most_points, self._most_steps = _BRIEF if is_brief else _THOROUGH
        self._objective, self._space, self._best = objective, objective.space, best
        self._feasible = feasible_set(objective)
        self._quantity, self._accuracy, self._visit = quantity, accuracy, visit
        # A descent stops when a step would gain less than this in −lnL. Near the cut-off, an error
        # of e in z is about 2e in −lnL. Along a curved sheet each step gains only a small part of
        # what is left, so the tolerance must be far smaller.
        if self._feasible.has_auxiliaries:
            self._tolerance = 1e-3 * accuracy
        else:
            self._tolerance = (0.25 if accuracy > _CLOSE_ENOUGH else 0.05) * accuracy
        self._axis = Axis(quantity, side * self._knee())
        self.origin = self._axis.read(best)[0]

    def _knee(self) -> float:
        """A derived quantity's axis turns logarithmic beyond one standard error from zero."""
        parameter = self._objective.free_parameter(self._quantity)
        if parameter:
            return own_knee(parameter)
        value, gradient = read_one(self._quantity, self._best)
        error = self._standard_error(self._best, np.nan_to_num(gradient))
        return error if error > 1e-9 * abs(value) else abs(value) or 1.0

    def _standard_error(self, point: Point, gradient: Floats) -> float:
        return float(np.linalg.norm(gradient @ self._feasible.whitener(point)))

    def _on_profile(self, point: Point, slope: float = 0.0) -> ProfilePoint:
        u, gradient = self._axis.read(point)
        room = np.where(gradient > 0, self._space.upper - point.x, point.x - self._space.lower)
        return ProfilePoint(
            point=point,
            u=u,
            z=math.sqrt(2 * max(point.nll - self._best.nll, 0)),
            slope=slope,
            scale=self._standard_error(point, np.where(room > 0, gradient, 0)),
            reach=self._feasible.reach(point, gradient),
        )

    def distance(self, point: Point) -> float:
        """From the estimate, along the axis."""
        return float(np.nan_to_num(self._axis.read(point)[0] - self.origin))

    def _released(self, held: Point) -> Point:
        """The point without its penalty."""
        point = held.without_rows(1)
        self._visit(point)
        return point

    def _held_near(
        self, start: ProfilePoint, aim: float, slope: float, scale: float, goal: float = math.nan
    ) -> ProfilePoint:
        """The profile near u = `aim`, where its slope is expected to be `slope`.

        On the way to a z of `goal`, a point far from that is found only roughly.
        """
        stiffness = _STIFFNESS / scale
        penalty = Penalty(self._axis, aim + slope / stiffness**2, stiffness)
        held = descend(
            self._objective,
            penalty.attach(start.point),
            tolerance=self._tolerance,
            penalty=penalty,
            target=self._best.nll + goal**2 / 2,
            max_steps=self._most_steps,
        )
        return self._on_profile(self._released(held), slope=-stiffness * held.scores[-1])

    def look_beyond(self, end: Point, generator: np.random.Generator) -> Point | None:
        """Hop, with the quantity held a little past `end`, in case another valley goes further."""
        covered = self.distance(end)
        if not covered > 0:
            return None
        penalty = Penalty(self._axis, self.origin + 1.05 * covered, 3 * _STIFFNESS / covered)
        held = redraw(self._objective, end, generator, penalty)
        return self._released(held) if math.isfinite(held.nll) else None

    def limit(self, start: Point, goal: float, rival: Point | None = None) -> tuple[Point, Status]:
        """Where z reaches `goal`, going outwards from a `start` at which z is no higher.

        The status is "closed" if z reached the goal. It is "open" if the quantity can rise no
        further, at a bound or at its own greatest value. Otherwise the search has "stopped", which
        it also does once it is plain that it will end short of a `rival` point.
        """
        to_beat = -math.inf if rival is None else self._axis.read(rival)[0]
        aimed = goal - self._accuracy / 2  # so that the limit found is never beyond the true one
        first = self._on_profile(start)
        bracket = _Bracket(inside=first, latest=first)
        for count in range(self._most_points):
            inside, latest = bracket.inside, bracket.latest
            least_reach = self._accuracy * abs(inside.u - self.origin) / 10 + 1e-12 * abs(inside.u)
            if not inside.reach > least_reach:  # the bounds come before the cut-off
                return inside.point, "open"
            if count and abs(latest.z - aimed) <= self._accuracy / 2:
                return latest.point, "closed"
            # On a kink the last digits may be out of reach.
            if (bracket.stalls or count > 10) and goal - inside.z < _CLOSE_ENOUGH:
                return inside.point, "closed"
            if bracket.stalls == _MOST_STALLS:
                break

            aim, slope = _newton_aim(latest, aimed), latest.slope
            # Near the goal Newton's step is reliable, so twice that step is a safe upper estimate.
            if count and latest.z > _NEARLY * goal and aim + abs(aim - latest.u) < to_beat:
                break
            if count == 0 and inside.z > 0.1:  # such a start is not yet known to be on the profile
                aim, slope = self._foreseen(inside, aimed)
            if not abs(latest.z - aimed) < 0.5:  # the slope so far away is no guide
                slope = 0.0
            aim = bracket.safeguarded(aim, goal)
            scale = bracket.scale(mean_scale=abs(aim - self.origin) / goal)
            found = self._held_near(inside, aim, slope, scale, aimed)
            bracket.update(found, aim, goal, is_first=count == 0)
        return bracket.inside.point, "open" if self._is_at_summit(bracket) else "stopped"

    def _is_at_summit(self, bracket: _Bracket) -> bool:
        """A derived quantity can have a greatest value of its own, short of any bound."""
        inside = bracket.inside
        is_derived = self._objective.free_parameter(self._quantity) is None
        is_level = inside.scale < 1e-2 * abs(inside.u - self.origin)
        return is_derived and is_level and bracket.stalls == _MOST_STALLS

    def _foreseen(self, start: ProfilePoint, goal: float) -> tuple[float, float]:
        """The u at which the local model meets the cut-off, and the profile's slope there.

        In whitened steps s, the model's region is the ball |s + g|² ≤ |g|² + goal² − z², where g
        is the gradient of −lnL. If a is the gradient of u, its greatest gain is radius·|a| − a·g.
        """
        point, free = start.point, self._feasible.inside(start.point)
        if self._feasible.has_auxiliaries or not free.any():
            return start.u, 0.0
        whitener = self._feasible.whitener(point, free)
        g = point.gradient[free] @ whitener
        a = self._axis.read(point)[1][free] @ whitener
        radius = math.sqrt(max(float(g @ g) + goal**2 - start.z**2, 0))
        error = float(np.linalg.norm(a))
        gain = radius * error - float(a @ g)
        is_near = 0 < gain < _FORESIGHT * abs(start.u - self.origin) and error > 0
        return (start.u + gain, radius / error) if is_near else (start.u, 0.0)

    def curve(self, end: Point, steps: int, steps_beyond: int) -> list[Point]:
        """Evenly spaced points from the estimate to `end`, and some beyond it."""
        first, last = self._on_profile(self._best), self._on_profile(end)
        spacing = (last.u - first.u) / steps
        if not spacing > 0:
            return []

        def walk(here: ProfilePoint, numbers: range) -> dict[int, ProfilePoint]:
            reached = {}
            for number in numbers:
                aim, scale = first.u + number * spacing, min(here.scale, spacing) or spacing
                here = self._held_near(here, aim, here.slope, scale)
                if abs(here.u - aim) < spacing / 2:
                    reached[number] = here
            return reached

        # Where the likelihood has two valleys, each direction of travel may follow a different one.
        found = walk(first, range(1, steps))
        if not steps_beyond:
            last = self._settled(last, found.get(steps - 1, last), spacing)
        for number, inwards in walk(last, range(steps - 1, 0, -1)).items():
            if number not in found or _is_under_tangent(inwards, found[number]):
                found[number] = inwards
        beyond = walk(last, range(steps + 1, steps + 1 + steps_beyond))
        return [each.point for each in (*found.values(), last, *beyond.values())]

    def _settled(self, end: ProfilePoint, neighbour: ProfilePoint, spacing: float) -> ProfilePoint:
        """The profile at an open end. Any point on the bound shows that an end is open, so the one
        that was found may lie far above the profile.
        """
        tries = [
            self._held_near(start, end.u + spacing / 10, neighbour.slope, spacing)
            for start in (neighbour, end)
        ]
        at_end = [each for each in tries if each.u > end.u - spacing / 100]
        return min([end, *at_end], key=lambda each: each.point.nll)


def _is_under_tangent(one: ProfilePoint, other: ProfilePoint) -> bool:
    return one.point.nll < other.point.nll + other.slope * (one.u - other.u)


def _newton_aim(here: ProfilePoint, goal: float) -> float:
    """The u at which z should reach `goal`. Since ΔlnL = z²/2, dz/du is slope/z."""
    if here.z > 0.1 and here.slope > 0:
        return here.u + (goal - here.z) * here.z / here.slope
    if here.z > goal:
        return -math.inf
    return here.u + (goal - here.z) * here.scale
