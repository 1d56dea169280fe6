"""The only module that knows jaxopt."""

import math
import warnings

import numpy as np

from krillfit.inference.descent import Evaluate
from krillfit.inference.objective import Point
from krillfit.model import Floats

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
    # The solver works in the unit box, so that no parameter's units matter.
    width = upper - lower

    def value_and_gradient(position: Floats) -> tuple[np.float64, Floats]:
        nonlocal best
        position = np.asarray(position)
        point = evaluate(np.where(position < 1, lower + position * width, upper))
        if not math.isfinite(point.nll):
            return np.float64(_PENALTY + start.nll), np.zeros_like(position)
        if point.nll < best.nll:
            best = point
        return np.float64(point.nll), point.gradient * width

    solver = ScipyBoundedMinimize(
        fun=value_and_gradient, value_and_grad=True, jit=False, method="L-BFGS-B", maxiter=max_steps
    )
    position = (start.x - lower) / np.where(width > 0, width, 1)
    solver.run(position, bounds=(np.zeros_like(width), np.ones_like(width)))
    return best
