"""Minimise a convex quadratic inside a box.

SciPy's bounded least squares does the same job, but profiling takes thousands of these steps and
its set-up alone costs more than running the model.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from krillfit.model import Floats


def solve_positive(matrix: Floats, right: Floats) -> Floats:
    """Solve a positive definite system, or raise `LinAlgError`."""
    if len(matrix) == 0:
        return right
    _, solution, failed = dposv(matrix, right)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return solution


def box_step(hessian: Floats, gradient: Floats, lower: Floats, upper: Floats) -> Floats:
    """The d in [lower, upper] that minimises g·d + d·H·d/2, by the active-set method.

    The box must hold 0.
    """
    step = np.zeros_like(gradient)
    held = ((lower == 0) & (gradient >= 0)) | ((upper == 0) & (gradient <= 0))
    slope = gradient
    for _ in range(5 * len(step) + 1):
        free = np.flatnonzero(~held)
        move = solve_positive(hessian[free][:, free], -slope[free])
        edge = np.where(move > 0, upper[free], lower[free])
        room = edge - step[free]
        blocked = np.flatnonzero(np.abs(move) > np.abs(room))
        if len(blocked):
            first = blocked[np.argmin(room[blocked] / move[blocked])]
            step[free] += move * (room[first] / move[first])
            step[free[first]], held[free[first]] = edge[first], True
            slope = gradient + hessian @ step
            continue
        step[free] += move
        slope = gradient + hessian @ step
        pulled_in = held & np.where(slope < 0, step < upper, step > lower)
        gain = pulled_in * slope**2 / hessian.diagonal()
        if not np.any(gain > 1e-20):
            break
        held[np.argmax(gain)] = False
    return step
