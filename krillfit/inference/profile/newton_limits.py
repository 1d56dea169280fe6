"""The fast path: the profile limits of all parameters at once, by Newton's method.

At a limit of the parameter a, −lnL is at the cut-off and its gradient in the other parameters b is
zero (Venzon and Moolgavkar 1988, Applied Statistics 37: 87–94). With g the gradient and H the
Hessian of the local model, each iteration takes

    Δb = −H_bb⁻¹·(g_b + H_ba·Δa),

where Δa is Newton's step towards the cut-off in z = √(2·ΔlnL). With Δa = 0, the same iteration
finds a point of the profile's curve.

Each limit is one *search*, which is one row of the arrays here. A search moves only its parameter's
block, which is those linked to it through some observation. So searches in different blocks share
one run of the model. One that does not settle in a few iterations is left to `one_side`.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from krillfit.core.model import Flags, Floats, Integers
from krillfit.inference.evaluation.point import Point
from krillfit.inference.neighbours import points_near
from krillfit.inference.objective import Objective
from krillfit.inference.solve.secant import Linearisation, unexplained, updated

LOWER_MINIMUM = 1e-4  # a fall in −lnL beyond this is a better fit

_ITERATIONS = 14
_LONGEST_STEP = 0.24  # of the width of the bounds; past 0.25, Laplace's Hessian is made afresh
_LEVEL = 1e-9  # what the other parameters may still gain at a limit
_LEAST_CURVATURE = 1e-4


class NewtonLimit(NamedTuple):
    parameter: int  # its place in x
    side: int  # 0 is the lower
    x: Floats
    is_open: bool  # on its bound, and under the cut-off


class _LocalProfile(NamedTuple):
    """The profile near each search's point, from the local model."""

    gain: Floats  # the fall in −lnL from moving only b
    slope: Floats  # against a
    curvature: Floats
    settle: Floats  # the step with Δa = 0
    follow: Floats  # the step for each unit of Δa


class _Searches:
    """Searches that advance together. `live` has the numbers of those that are still going.

    Each has coordinates y for the parameters of its block, which run from 0 to 1 between the
    bounds. The first is its own parameter a. Smaller blocks are padded to the size of the largest.
    """

    def __init__(
        self, objective: Objective, best: Point, parameters: Integers, starts: Floats
    ) -> None:
        self._objective, self._best, self._space = objective, best, objective.space
        block_of, self._block_rows = objective.blocks()
        size = np.bincount(block_of).max()
        is_foreign = block_of[:, np.newaxis] != block_of
        rank = 1 + is_foreign - np.eye(len(block_of))  # itself, its own block, and then the rest
        order = np.argsort(rank, axis=1, kind="stable")[:, :size]
        self.members: Integers = order[parameters]  # the place in x of each coordinate
        self.is_member: Flags = ~np.take_along_axis(is_foreign, order, 1)[parameters]

        shares = np.atleast_2d((starts - self._space.lower) / self._space.width)
        self.y = np.take_along_axis(shares, self.members, 1).clip(0, 1)
        self.live = np.arange(len(parameters))
        self._correction = np.zeros((*self.y.shape, size))  # the secant estimate, added to RᵀR
        self._evaluate()

    @property
    def have_blocks_held(self) -> bool:
        """False if a link between two blocks has come to light on the way."""
        return np.array_equal(self._objective.blocks()[1], self._block_rows)

    def xs(self, searches: Integers) -> Floats:
        """For each of these searches, the best fit with its block moved. A bound is met exactly."""
        members, y, space = self.members[searches], self.y[searches], self._space
        inside = space.lower[members] + y * space.width[members]
        moved = np.where(y < 1, inside, space.upper[members])
        moved = np.where(self.is_member[searches], moved, self._best.x[members])
        xs = np.tile(self._best.x, (len(searches), 1))
        np.put_along_axis(xs, members, moved, 1)
        return xs

    def _evaluate(self) -> None:
        """The point of each live search, and its local model in that search's coordinates."""
        self.points = points_near(self._objective, self._best, self.xs(self.live))
        nlls = np.array([point.nll for point in self.points])
        is_usable, members = np.isfinite(nlls)[:, np.newaxis], self.members[self.live]
        self.nlls = np.where(np.isfinite(nlls), nlls, np.nan)
        roots = np.array([p.root[:, own] for p, own in zip(self.points, members, strict=True)])
        roots *= self._space.width[members][:, np.newaxis]
        is_known = (self.is_member[self.live] & is_usable)[:, np.newaxis]
        scores = np.where(is_usable, [point.scores for point in self.points], 0)
        self._rows = Linearisation(scores, np.where(is_known, roots, 0))

    def advance(self, is_going: Flags, steps: Floats) -> None:
        """Of the live searches, those that are going take their steps, and the others end."""
        before = Linearisation(self._rows.scores[is_going], self._rows.root[is_going])
        self.live = live = self.live[is_going]
        longest = np.abs(steps[is_going]).max(axis=1, keepdims=True)
        here = self.y[live]
        self.y[live] = np.clip(
            here + steps[is_going] / np.maximum(longest / _LONGEST_STEP, 1), 0, 1
        )
        self._evaluate()
        taken = self.y[live] - here
        change = unexplained(before, self._rows, taken, self._best.is_square)
        self._correction[live] = updated(self._correction[live], taken, change)

    def local_profile(self) -> _LocalProfile:
        y, correction = self.y[self.live], self._correction[self.live]
        (scores, root), identity = self._rows, np.eye(y.shape[1])
        gradient = np.einsum("sr,srp->sp", scores, root)
        gauss_newton = root.swapaxes(1, 2) @ root + _LEAST_CURVATURE * identity[np.newaxis]

        # b is the other members, less any that the gradient presses against a bound.
        is_pressed = ((y <= 0) & (gradient > 0)) | ((y >= 1) & (gradient < 0))
        is_free = self.is_member[self.live] & ~is_pressed
        is_free[:, 0] = False
        are_free = is_free[:, :, np.newaxis] & is_free[:, np.newaxis]

        # The secant estimate is used only where a ninth more of it would still leave a minimum.
        exaggerated = np.where(are_free, gauss_newton + correction / 0.9, identity)
        is_convex = np.linalg.eigvalsh(exaggerated)[:, 0] > 0
        hessian = gauss_newton + correction * is_convex[:, np.newaxis, np.newaxis]

        pulls = np.stack([gradient, hessian[:, :, 0]], axis=-1) * is_free[:, :, np.newaxis]
        steps = -np.linalg.solve(np.where(are_free, hessian, identity), pulls)
        settle, follow = steps[..., 0], steps[..., 1]
        follow[:, 0] = 1
        return _LocalProfile(
            gain=-np.sum(gradient * settle, axis=1) / 2,
            slope=np.sum(gradient * follow, axis=1),
            curvature=np.einsum("sp,spq,sq->s", follow, gauss_newton, follow),
            settle=settle,
            follow=follow,
        )


@contextlib.contextmanager
def _until_too_steep() -> Iterator[None]:
    """A likelihood that is too steep for these normal equations is left to `one_side` as well."""
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        yield


def held_fits(
    objective: Objective, best: Point, parameters: Integers, starts: Floats, tolerance: float
) -> dict[int, Point]:
    """For each row of `starts` that settles, the best fit with that row's parameter held."""
    searches = _Searches(objective, best, parameters, starts)
    found: dict[int, Point] = {}
    with _until_too_steep():
        for _ in range(_ITERATIONS):
            profile = searches.local_profile()
            is_usable = np.isfinite(searches.nlls + profile.gain)
            is_done = is_usable & (profile.gain < tolerance)
            for row in np.flatnonzero(is_done):
                found[int(searches.live[row])] = searches.points[row].without_slopes()
            is_going = is_usable & ~is_done
            if not is_going.any():
                break
            searches.advance(is_going, profile.settle)
    return found if searches.have_blocks_held else {}


def newton_limits(
    objective: Objective, best: Point, parameters: Sequence[int], goal: float, accuracy: float
) -> list[NewtonLimit]:
    """The limits that settle. At each, z is within `accuracy` under `goal`.

    A search that comes upon a better fit than `best` ends there, for the caller to find.
    """
    searches = _Searches(objective, best, np.repeat(parameters, 2), best.x)
    limits: list[NewtonLimit] = []
    with _until_too_steep():
        for limit in _settling(searches, best.nll, goal, accuracy):
            limits.append(limit)
    if not searches.have_blocks_held:
        return newton_limits(objective, best, parameters, goal, accuracy)
    return limits


def _settling(
    searches: _Searches, best_nll: float, goal: float, accuracy: float
) -> Iterator[NewtonLimit]:
    """Even searches go down, and odd ones up. A *position* is a·sign, so that outwards is up."""
    aimed, signs = goal - accuracy / 2, np.where(searches.live % 2, 1.0, -1.0)
    # The positions that are known to be inside the cut-off, and outside it.
    inside, outside = signs * searches.y[:, 0], np.full(len(signs), np.inf)
    is_alone = searches.is_member.sum(axis=1) == 1

    for _ in range(_ITERATIONS):
        live, profile = searches.live, searches.local_profile()
        a, sign, rise = searches.y[live, 0], signs[live], searches.nlls - best_nll
        z = np.sqrt(2 * np.maximum(rise - profile.gain, 0))
        is_inside = rise < aimed**2 / 2

        is_open = is_inside & (a == np.where(sign > 0, 1, 0))
        is_at_cutoff = np.abs(z - aimed) < accuracy / 4
        is_closed = is_at_cutoff & (profile.gain < _LEVEL) & (sign * profile.slope > 0)
        is_done = is_open | is_closed | (rise < -LOWER_MINIMUM)
        ended = live[is_done]
        parameters, sides = searches.members[ended, 0], ended % 2
        yield from map(NewtonLimit, parameters, sides, searches.xs(ended), is_open[is_done])

        position = sign * a
        inside[live] = np.where(is_inside, np.maximum(position, inside[live]), inside[live])
        # With others to move, a point that is outside may only be off the profile.
        outside[live] = np.where(is_alone[live] & (z > aimed), position, outside[live])

        slope = sign * profile.slope
        per_z = np.where((z > 0.1) & (slope > 0), z / slope, profile.curvature**-0.5)
        length = _safeguarded((aimed - z) * per_z, position, inside[live], outside[live], z - aimed)
        change = np.clip(a + sign * length, 0, 1) - a
        steps = profile.settle + profile.follow * change[:, np.newaxis]
        is_going = ~is_done & np.isfinite(steps).all(axis=1)
        if not is_going.any():
            break
        searches.advance(is_going, steps)


def _safeguarded(
    length: Floats, position: Floats, inside: Floats, outside: Floats, excess: Floats
) -> Floats:
    """Bisect, where Newton's step would leave the bracket. `excess` is z less its goal."""
    has_bracket = np.isfinite(outside)
    is_astray = (position + length <= inside) | (position + length >= outside)
    halfway = (inside + np.where(has_bracket, outside, position)) / 2
    return np.where(is_astray & (has_bracket | (excess > 0.1)), halfway - position, length)
