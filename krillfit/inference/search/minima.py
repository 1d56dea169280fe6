"""The search for the best fit: from many starts, by hops, and on each mode of the effects."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from krillfit.core.interleaving import Task, interleave, mapped
from krillfit.core.intervals import cutoff
from krillfit.core.model import Floats
from krillfit.core.progress import Progress, no_progress
from krillfit.inference.evaluation.point import Point
from krillfit.inference.objective import Objective
from krillfit.inference.search.starts import SAME_MINIMUM, hop, minimise, polish, sketch
from krillfit.inference.solve.downhill import expect_many_descents

_MOST_CHANGES_OF_MODE = 8
_MOST_PATIENCE = 50
_SAME_PLACE = 1e-3  # of the width of the bounds


def lowest(points: Sequence[Point]) -> Point:
    return min(points, key=lambda point: point.nll)


def search(
    objective: Objective,
    starts: Sequence[Floats],
    hops: int,
    seed: int,
    progress: Progress = no_progress,
    passed: list[Point] | None = None,
) -> list[Point]:
    """The minimum reached from each start; then, if they disagree, any better one near the best.

    Each start goes on hopping until `hops` tries in a row find nothing better. The minima that
    hops come upon are added to `passed`.
    """
    passed = [] if passed is None else passed
    if hops:
        expect_many_descents(objective)

    def from_start(number: int) -> Task[Point]:
        fork = objective.forked()
        end = yield partial(minimise, fork, starts[number])
        objective.learn_from(fork)
        passed.append(end.without_slopes())
        generator = np.random.default_rng([seed, 1, number])
        return (yield from hop(objective, end, hops, generator, passed))

    tasks = map(from_start, range(len(starts)))
    if hops or len(starts) > objective.threads:
        minima = interleave(tasks, objective.threads, progress("Fitting", len(starts)))
    else:  # the starts would all end together, so the bar counts points
        with objective.counting(progress("Fitting", len(starts) * _points_in_descent(objective))):
            minima = interleave(tasks, objective.threads)

    best = lowest(minima)
    if any(best.nll + SAME_MINIMUM < point.nll < math.inf for point in minima):
        patience = math.ceil(min(2 * len(starts), _MOST_PATIENCE) / objective.threads)
        generators = np.random.default_rng([seed, 1]).spawn(objective.threads)
        tries = (hop(objective, best, patience, generator, passed) for generator in generators)
        points = 1 if objective.compiles_descents else _points_in_descent(objective)
        expected = 2 * patience * objective.threads * points
        with objective.counting(progress("Looking for a better fit", expected)):
            better = lowest(interleave(tries, objective.threads))
        if better is not best:
            minima.append(better)
    return minima


def _points_in_descent(objective: Objective) -> int:
    """A rough number, for progress bars."""
    return 20 + 2 * len(objective.space.free)


def across_modes(
    objective: Objective, best: Point, progress: Progress
) -> tuple[Point, list[float]]:
    """Where random effects have several modes, each has a likelihood and a minimum of its own.

    Returns the lowest minimum, whose mode the objective then follows; and the −lnL of the others.
    """
    nlls: list[float] = []
    for _ in range(_MOST_CHANGES_OF_MODE):
        if objective.effects is None or not math.isfinite(best.nll):
            break
        others = [objective.with_effects(each) for each in objective.effects.other_modes(best)]
        if not others:
            break
        expected = len(others) * _points_in_descent(objective) // 2
        with objective.counting(progress("Other peaks of the random effects", expected)):
            ends = mapped(partial(_descended, best.x), others, objective.threads)
        nlls += [best.nll, *(end.nll for end in ends)]
        winner = int(np.argmin([end.nll for end in ends]))
        if ends[winner].nll > best.nll - SAME_MINIMUM:
            break
        objective.effects = others[winner].effects
        best = polish(objective, ends[winner])
    return best, sorted({round(nll, 2) for nll in nlls if best.nll + 0.01 < nll < math.inf})


def _descended(x: Floats, objective: Objective) -> Point:
    return sketch(objective, objective.local(x))


def distinct(objective: Objective, ends: Sequence[Point]) -> list[Point]:
    """Each minimum once, lowest first."""
    tolerance = _SAME_PLACE * objective.space.width
    kept: list[Point] = []
    for point in sorted((end for end in ends if math.isfinite(end.nll)), key=lambda end: end.nll):
        equally_low = [other for other in kept if point.nll < other.nll + SAME_MINIMUM]
        if not any(np.all(np.abs(other.x - point.x) < tolerance) for other in equally_low):
            kept.append(point)
    return kept


def rivals_of(objective: Objective, known: Sequence[Point], level: float) -> list[Point]:
    """The minima within the cut-off of the first that lie apart from it, and from each other."""

    def is_apart(point: Point, other: Point) -> bool:
        """By a standard error, or by a hundredth of the width of the bounds."""
        way = point.x - other.x
        in_errors, in_hundredths = other.root @ way, 100 * way / objective.space.width
        return bool(np.linalg.norm(np.append(in_errors, in_hundredths)) > 1)

    kept = [known[0]]
    for point in known[1:]:
        is_low = point.nll < known[0].nll + cutoff(level)
        if is_low and all(is_apart(point, other) for other in kept):
            kept.append(point)
    return kept[1:]
