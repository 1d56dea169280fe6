"""Points along profiles whose limits are known, from a little beyond one limit to the other.

Where Newton's method found a parameter's limits, it is tried for the curve too. Any other curve,
and any in which a point fails to settle, is walked with a penalty.
"""

import collections
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from krillfit.core.interleaving import Task
from krillfit.core.model import Floats
from krillfit.core.progress import Progress
from krillfit.inference.evaluation.point import Point
from krillfit.inference.evaluation.reader import read_one
from krillfit.inference.profile.newton_limits import held_fits
from krillfit.inference.profile.one_side import ProfileSide
from krillfit.inference.profile.region import BAND, ROUGH, SIDES, ConfidenceRegion

_OVERSHOOT = 0.2  # how far a curve runs past its limit, as a share of the way to it
_LEAST_SHARE = 0.25  # of the points, on the shorter side
_RUNS_FOR_A_POINT = 4  # roughly, for the progress bar

ProfileCurve = dict[float, Point]  # by the value of the quantity, in no particular order


def curves(
    region: ConfidenceRegion,
    indices: Sequence[int],
    points: int,
    run: Callable[[str, Sequence[Task[Any]]], list[Any]],
    progress: Progress,
) -> list[ProfileCurve]:
    """About `points` points for each of these quantities. `run` runs tasks under a label."""
    label = "Profile curves"
    with region.objective.counting(progress(label, _RUNS_FOR_A_POINT * points * len(indices))):
        found = _by_newton(region, [i for i in indices if region.is_newtons(i)], points)
    left = [i for i in indices if i not in found]
    found |= zip(left, run(label, [_by_penalty(region, i, points) for i in left]), strict=True)
    return [found[i] for i in indices]


def _accuracy(region: ConfidenceRegion) -> float:
    return 2 * ROUGH if region.has_auxiliaries else BAND / 10


def _steps(region: ConfidenceRegion, i: int, lengths: Any, points: int) -> list[tuple[int, int]]:
    """On each side, the number of steps to the limit and the number beyond it."""
    counts = []
    for side, length in enumerate(lengths):
        share = max(length / max(sum(lengths), 1e-300), _LEAST_SHARE)
        overshoot = _OVERSHOOT if region.status[side, i] == "closed" else 0
        steps = max(round(points * share / (1 + overshoot)), 2)
        counts.append((steps, math.ceil(overshoot * steps)))
    return counts


def _by_penalty(region: ConfidenceRegion, i: int, points: int) -> Task[ProfileCurve]:
    curve = [region.best]
    if math.isfinite(region.centre[1, i]):
        ends, lengths = [region.furthest(side, i) for side in SIDES], []
        for side in SIDES:
            distance = functools.partial(ProfileSide.distance, point=ends[side])
            length, _ = yield from region.search(side, i, BAND, distance)
            lengths.append(length)
        for side, (steps, beyond) in enumerate(_steps(region, i, lengths, points)):
            walk = functools.partial(
                ProfileSide.curve, end=ends[side], steps=steps, steps_beyond=beyond
            )
            walked, _ = yield from region.search(side, i, _accuracy(region), walk)
            curve += walked
    quantity = region.quantities[i]
    return {read_one(quantity, point)[0]: point.without_slopes() for point in reversed(curve)}


def _by_newton(
    region: ConfidenceRegion, indices: Sequence[int], points: int
) -> dict[int, ProfileCurve]:
    """The curves of those of these parameters for which every point settles."""
    best, space = region.best, region.objective.space
    place_of = {i: space.free_names.index(region.quantities[i].name) for i in indices}

    # Round n has the nth point of every curve, so that one run of the model serves every block.
    rounds: dict[int, dict[int, Floats]] = collections.defaultdict(dict)
    for i in indices:
        for n, start in enumerate(_starts(region, i, place_of[i], points)):
            rounds[n][i] = start

    found = {i: {region.centre[1, i]: best.without_slopes()} for i in rounds.get(0, ())}
    for starts in rounds.values():
        held = np.array([place_of[i] for i in starts])
        xs = np.array(list(starts.values()))
        fits = held_fits(region.objective, best, held, xs, _accuracy(region) / 20)
        for row, i in enumerate(starts):
            if row not in fits:
                found.pop(i, None)
                continue
            region.require_no_better(fits[row])
            if i in found:
                found[i][space.natural(fits[row].x)[place_of[i]]] = fits[row]
    return found


def _starts(region: ConfidenceRegion, i: int, place: int, points: int) -> list[Floats]:
    """Evenly spaced on the straight lines from the best fit through the x of each limit."""
    centre = region.best.x
    ways = region.extremes(i) - centre
    counts = _steps(region, i, np.abs(ways[:, place]), points)
    return [
        centre + step / steps * way
        for way, (steps, beyond) in zip(ways, counts, strict=True)
        if way[place]
        for step in range(1, steps + beyond + 1)
    ]
