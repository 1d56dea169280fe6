"""The first steps from a far start, by L-BFGS-B (Byrd et al. 1995), through jaxopt.

Far from a minimum, the Gauss–Newton model is poor, and this needs only gradients. It is the only
module that knows jaxopt.
"""

import math
import warnings
from typing import Any

import numpy as np
from scipy.optimize import minimize

from krillfit.core.model import Floats
from krillfit.inference.evaluation.point import Point
from krillfit.inference.objective import Objective

with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "JAXopt is no longer maintained", DeprecationWarning)
    from jaxopt import ScipyBoundedMinimize

# Given inf or NaN, L-BFGS-B gives up at once; a large finite value makes it step back.
_UNUSABLE = 1e10


def _l_bfgs_b(fun: Any, x0: Floats, *, jac: Any, bounds: Any, maxiter: int, **_: Any) -> Any:
    """Without its inverse Hessian, for each length of which jaxopt would compile new code."""
    end = minimize(fun, x0, jac=jac, bounds=bounds, method="L-BFGS-B", options={"maxiter": maxiter})
    end.pop("hess_inv", None)
    return end


def quasi_newton(
    objective: Objective, start: Point, lower: Floats, upper: Floats, *, max_steps: int
) -> Point:
    """Run L-BFGS-B, and return the best point that it met. Its own verdict is never read."""
    best, least = start.x, start.nll
    # In these units the first step is about Newton's, and does not leap out of the start's valley.
    width = upper - lower
    unit = 1 / np.hypot(np.linalg.norm(start.root, axis=0), 3 / np.where(width > 0, width, 1))
    below, above = (lower - start.x) / unit, (upper - start.x) / unit

    def value_and_gradient(position: Floats) -> tuple[np.float64, Floats]:
        nonlocal best, least
        position = np.asarray(position)
        x = np.select(
            [position <= below, position >= above], [lower, upper], start.x + position * unit
        )
        nll, gradient = objective.gradient(x)
        if not math.isfinite(nll):
            return np.float64(_UNUSABLE + start.nll), np.zeros_like(position)
        if nll < least:
            best, least = x, nll
        return np.float64(nll), gradient * unit

    solver = ScipyBoundedMinimize(
        fun=value_and_gradient, value_and_grad=True, jit=False, method=_l_bfgs_b, maxiter=max_steps
    )
    solver.run(np.zeros_like(unit), bounds=(below, above))
    end = objective.local(best)
    return end if end.nll < start.nll else start
