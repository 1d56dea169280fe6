"""Solve for both profile limits of every parameter at once, by Newton's method.

At a limit, −lnL is at the cut-off and level in every other parameter (Venzon and Moolgavkar 1988).
Each limit is a lane of the arrays here, and holds only its own block of parameters: those linked to
it through some observation. Lanes of different blocks share one run of the model.

The points of a profile's curve are found in the same way, with its parameter held.

This is quick where the likelihood is smooth. A lane that does not settle is left to `Profile`.
"""

import contextlib
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from krillfit.core.model import Flags, Floats, Integers
from krillfit.inference.objective.objective import Objective
from krillfit.inference.objective.point import Point
from krillfit.inference.solve.secant import Linearisation, unexplained, updated

LOWER_MINIMUM = 1e-4  # a fall in −lnL beyond this is a better fit

_ITERATIONS = 14
_LONGEST_STEP = 0.24  # of the width of the bounds; past 0.25, Laplace's Hessian is made afresh
_LEVEL = 1e-9  # what the other parameters may still gain
_LEAST_CURVATURE = 1e-4


class Limit(NamedTuple):
    parameter: int
    side: int  # 0 is the lower
    x: Floats
    is_open: bool  # on its bound, and under the cut-off


class _Lanes:
    """Coordinates run from 0 to 1 between the bounds. A lane's own parameter is its first."""

    def __init__(self, objective: Objective, best: Point, parameters: Integers) -> None:
        self._objective, self._best, self._space = objective, best, objective.space
        blocks, self.rows = objective.blocks()
        size = np.bincount(blocks).max()
        others = blocks[:, np.newaxis] != blocks
        order = np.argsort(others + 1 - np.eye(len(blocks)), axis=1, kind="stable")[:, :size]
        self.members: Integers = order[parameters]
        self.is_member: Flags = ~np.take_along_axis(others, order, 1)[parameters]

    def y(self, xs: Floats) -> Floats:
        """From a vector of all the parameters, or one for each lane."""
        shares = np.atleast_2d((xs - self._space.lower) / self._space.width)
        return np.take_along_axis(shares, self.members, 1)

    def x(self, lanes: Integers, y: Floats) -> Floats:
        """For each lane, the best fit with its block moved. A bound is met exactly."""
        members, space = self.members[lanes], self._space
        moved = np.where(
            y < 1, space.lower[members] + y * space.width[members], space.upper[members]
        )
        xs = np.tile(self._best.x, (len(lanes), 1))
        np.put_along_axis(
            xs, members, np.where(self.is_member[lanes], moved, self._best.x[members]), 1
        )
        return xs

    def evaluate(self, lanes: Integers, y: Floats) -> tuple[list[Point], Linearisation]:
        """Each lane's point, and its rows in its own parameters."""
        points = self._objective.nearby(self._best, self.x(lanes, y))
        members, is_usable = self.members[lanes], np.isfinite([[point.nll] for point in points])
        roots = np.array([p.root[:, own] for p, own in zip(points, members, strict=True)])
        roots *= self._space.width[members][:, np.newaxis]
        is_known = (self.is_member[lanes] & is_usable)[:, np.newaxis]
        return points, Linearisation(
            np.where(is_usable, [p.scores for p in points], 0), np.where(is_known, roots, 0)
        )


def newton_limits(
    objective: Objective, best: Point, parameters: Sequence[int], goal: float, accuracy: float
) -> list[Limit]:
    """The limits that settle. At each, √(2·ΔlnL) is within `accuracy` under `goal`.

    A lane that comes upon a better fit than `best` ends there, for the caller to find.
    """
    lanes = _Lanes(objective, best, np.repeat(parameters, 2))
    limits: list[Limit] = []
    # A likelihood too steep for these normal equations is left to `Profile` as well.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for limit in _settling(lanes, best, goal, accuracy):
            limits.append(limit)
    if not np.array_equal(objective.blocks()[1], lanes.rows):  # a link came to light on the way
        return newton_limits(objective, best, parameters, goal, accuracy)
    return limits


def held_fits(
    objective: Objective, best: Point, parameters: Integers, starts: Floats, gain: float
) -> dict[int, Point]:
    """For each row of `starts` that settles, the best fit with that row's parameter held."""
    lanes, live = _Lanes(objective, best, parameters), np.arange(len(parameters))
    y = lanes.y(starts).clip(0, 1)
    found: dict[int, Point] = {}
    correction = np.zeros((*y.shape, y.shape[1]))
    points, rows = lanes.evaluate(live, y)
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        for _ in range(_ITERATIONS):
            model = _model(y[live], rows, correction[live], lanes.is_member[live])
            is_usable = np.isfinite(_nlls(points) + model.gain)
            done = is_usable & (model.gain < gain)
            found |= {int(live[i]): points[i].without_slopes() for i in np.flatnonzero(done)}
            if not (going := is_usable & ~done).any():
                break
            live, step = live[going], _shortened(model.settle[going])
            points, rows = _advance(lanes, live, y, step, _only(rows, going), correction, best)
    return found if np.array_equal(objective.blocks()[1], lanes.rows) else {}


def _nlls(points: Sequence[Point]) -> Floats:
    """NaN where the model cannot be used."""
    return np.nan_to_num([point.nll for point in points], nan=np.nan, posinf=np.nan)


def _only(rows: Linearisation, kept: Flags) -> Linearisation:
    return Linearisation(*(each[kept] for each in rows))


def _advance(
    lanes: _Lanes,
    live: Integers,
    y: Floats,
    step: Floats,
    before: Linearisation,
    correction: Floats,
    best: Point,
) -> tuple[list[Point], Linearisation]:
    """Move the live rows of `y`, and update theirs of `correction`."""
    here = y[live]
    y[live] = np.clip(here + step, 0, 1)
    points, rows = lanes.evaluate(live, y[live])
    change = unexplained(before, rows, y[live] - here, best.is_square)
    correction[live] = updated(correction[live], y[live] - here, change)
    return points, rows


def _settling(lanes: _Lanes, best: Point, goal: float, accuracy: float) -> Iterator[Limit]:
    aimed, live = goal - accuracy / 2, np.arange(len(lanes.members))
    y, outwards = lanes.y(best.x), np.where(live % 2, 1.0, -1.0)
    points, rows = lanes.evaluate(live, y)
    # How far each lane's parameter is known to be inside the cut-off, and outside, going outwards.
    inside, outside = outwards * y[:, 0], np.full(len(live), np.inf)
    is_alone = lanes.is_member.sum(axis=1) == 1
    correction = np.zeros((len(live), y.shape[1], y.shape[1]))

    for _ in range(_ITERATIONS):
        here, side = y[live], outwards[live]
        rise = _nlls(points) - best.nll
        model = _model(here, rows, correction[live], lanes.is_member[live])
        z = np.sqrt(2 * np.maximum(rise - model.gain, 0))
        is_open = (here[:, 0] == (side > 0)) & (rise < aimed**2 / 2)
        is_closed = (
            (np.abs(z - aimed) < accuracy / 4) & (model.gain < _LEVEL) & (side * model.slope > 0)
        )
        done = is_open | is_closed | (rise < -LOWER_MINIMUM)
        ended = live[done]
        xs = lanes.x(ended, here[done])
        yield from map(Limit, lanes.members[ended, 0], ended % 2, xs, is_open[done])

        place = side * here[:, 0]
        inside[live] = np.where(rise < aimed**2 / 2, np.maximum(place, inside[live]), inside[live])
        # With others to move, a point that is outside may only be off the profile.
        outside[live] = np.where(is_alone[live] & (z > aimed), place, outside[live])
        step = _step(model, z, aimed, side, here[:, 0], (inside[live], outside[live]))
        going = ~done & np.isfinite(step).all(axis=1)
        live = live[going]
        if not len(live):
            break
        points, rows = _advance(lanes, live, y, step[going], _only(rows, going), correction, best)


class _Model(NamedTuple):
    """The profile near each lane's point, and how the other parameters follow it."""

    gain: Floats  # from moving only the others
    slope: Floats
    curvature: Floats
    settle: Floats  # the others' step
    follow: Floats  # the whole step for each unit of the lane's own parameter


def _model(y: Floats, rows: Linearisation, correction: Floats, is_member: Flags) -> _Model:
    gradient = np.einsum("lr,lrp->lp", *rows)
    plain = rows.root.swapaxes(1, 2) @ rows.root + _LEAST_CURVATURE * np.eye(y.shape[1])[np.newaxis]
    is_free = is_member & ~((y <= 0) & (gradient > 0)) & ~((y >= 1) & (gradient < 0))
    is_free[:, 0] = False
    both = is_free[:, :, np.newaxis] & is_free[:, np.newaxis]
    # The estimate of the terms' own curvature is used only where it leaves a clear minimum.
    is_convex = (
        np.linalg.eigvalsh(np.where(both, plain + correction / 0.9, np.eye(y.shape[1])))[:, 0] > 0
    )
    hessian = plain + correction * is_convex[:, np.newaxis, np.newaxis]
    pulls = np.stack([gradient, hessian[:, :, 0]], axis=-1) * is_free[:, :, np.newaxis]
    settle, follow = np.moveaxis(
        -np.linalg.solve(np.where(both, hessian, np.eye(y.shape[1])), pulls), -1, 0
    )
    follow[:, 0] = 1
    return _Model(
        gain=-np.sum(gradient * settle, axis=1) / 2,
        slope=np.sum(gradient * follow, axis=1),
        curvature=np.einsum("lp,lpq,lq->l", follow, plain, follow),
        settle=settle,
        follow=follow,
    )


def _step(
    model: _Model,
    z: Floats,
    aimed: float,
    side: Floats,
    own: Floats,
    known: tuple[Floats, Floats],
) -> Floats:
    """Newton's step in z = √(2·ΔlnL), which is nearly straight, kept inside what is known."""
    slope, place, (inside, outside) = side * model.slope, side * own, known
    length = (aimed - z) * np.where((z > 0.1) & (slope > 0), z / slope, model.curvature**-0.5)
    is_astray = (place + length <= inside) | (place + length >= outside)
    halfway = (inside + np.where(np.isfinite(outside), outside, place)) / 2
    length = np.where(
        is_astray & (np.isfinite(outside) | (z > aimed + 0.1)), halfway - place, length
    )
    move = np.clip(own + side * length, 0, 1) - own
    return _shortened(model.settle + model.follow * move[:, np.newaxis])


def _shortened(step: Floats) -> Floats:
    return step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)
