"""The only module that knows jaxopt."""

import math
import warnings

import numpy as np

from krillfit.core.model import Floats
from krillfit.inference.objective.point import Evaluate, Point

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import ScipyBoundedMinimize

# Given inf or NaN, L-BFGS-B gives up at once; a large finite value makes it step back.
_PENALTY = 1e10


def quasi_newton(
    evaluate: Evaluate, start: Point, lower: Floats, upper: Floats, *, max_steps: int
) -> Point:
    """Run L-BFGS-B, and return the best point that it met. Its own verdict is never read."""
    best = start
    # In these units the first step is about Newton's, and does not leap out of the start's valley.
    width = upper - lower
    unit = 1 / np.hypot(np.linalg.norm(start.jacobian, axis=0), 3 / np.where(width > 0, width, 1))
    below, above = (lower - start.x) / unit, (upper - start.x) / unit

    def value_and_gradient(position: Floats) -> tuple[np.float64, Floats]:
        nonlocal best
        position = np.asarray(position)
        x = np.select(
            [position <= below, position >= above], [lower, upper], start.x + position * unit
        )
        point = evaluate(x)
        if not math.isfinite(point.nll):
            return np.float64(_PENALTY + start.nll), np.zeros_like(position)
        if point.nll < best.nll:
            best = point
        return np.float64(point.nll), point.gradient * unit

    solver = ScipyBoundedMinimize(
        fun=value_and_gradient, value_and_grad=True, jit=False, method="L-BFGS-B", maxiter=max_steps
    )
    solver.run(np.zeros_like(unit), bounds=(below, above))
    return best
