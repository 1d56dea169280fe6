"""Many points near one, with as few runs of the model as their sparsity allows.

A *block* is a set of parameters that share no observation with any other. Points that differ from
the base in different blocks are independent, so one run with all their changes gives them all.
"""

import math

import numpy as np

from krillfit.core.interleaving import mapped
from krillfit.core.model import Flags, Floats
from krillfit.inference.evaluation.point import Point
from krillfit.inference.objective import Objective


def points_near(objective: Objective, base: Point, xs: Floats) -> list[Point]:
    """The point at each row of `xs`. Those that shared a run have no quantities."""
    block_of, block_rows = objective.blocks()
    if len(block_rows) == 1:
        return _each_alone(objective, base, xs)

    # Points × blocks. Each point joins the first run in which its blocks are still unused.
    moves = (xs != base.x).astype(float) @ np.eye(len(block_rows))[block_of] > 0
    run_of, is_used = np.zeros(len(xs), int), np.zeros_like(moves)
    for row, own in enumerate(moves):
        run_of[row] = np.argmin((is_used & own).any(axis=1))
        is_used[run_of[row]] |= own

    points = {}
    for run in np.unique(run_of):
        rows = np.flatnonzero(run_of == run)
        mover = rows[np.argmax(moves[rows][:, block_of], axis=0)]  # of each parameter
        shared = objective.local(xs[mover, np.arange(len(block_of))])
        for row in rows.tolist():
            changed = block_rows[moves[row]].any(axis=0)
            points[row] = _spliced(base, shared, changed)._replace(x=xs[row])
    if not np.array_equal(objective.blocks()[1], block_rows):  # a link has come to light
        return points_near(objective, base, xs)
    return [points[row] for row in range(len(xs))]


def _each_alone(objective: Objective, base: Point, xs: Floats) -> list[Point]:
    forks = [objective.forked() for _ in xs]

    def at(row: int) -> Point:
        return base if np.array_equal(xs[row], base.x) else forks[row].local(xs[row])

    points = mapped(at, range(len(xs)), objective.threads)
    for fork in forks:
        objective.learn_from(fork)
    return points


def _spliced(base: Point, other: Point, rows: Flags) -> Point:
    """`base`, with these rows of its local model taken from `other`."""
    parts = np.where(rows.reshape(-1, len(base.parts)).any(axis=0), other.parts, base.parts)
    root = np.where(rows[:, np.newaxis], other.root, base.root)
    return base._replace(
        nll=float(parts.sum()) if math.isfinite(other.nll) else math.inf,
        parts=parts,
        scores=np.where(rows, other.scores, base.scores),
        root=root,
        quantities=parts[:0],
        sensitivities=root[:0],
    )
