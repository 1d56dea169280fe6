"""Bounded Levenberg–Marquardt steps, which finish a fit and find each point of a profile."""

import math
from collections.abc import Callable

import numpy as np

from krillfit.inference.objective import Point
from krillfit.inference.quadratic import box_step
from krillfit.model import Floats

Evaluate = Callable[[Floats], Point]

_LEAST_DAMPING = 1e-10
_MOST_DAMPING = 1e10


def descend(
    evaluate: Evaluate,
    here: Point,
    lower: Floats,
    upper: Floats,
    *,
    tolerance: float,
    max_steps: int = 300,
) -> Point:
    """Go downhill from `here` until a step promises less than `tolerance`."""
    if not math.isfinite(here.nll):
        return here
    width = upper - lower
    box_metric = 1 / np.where(width > 0, width, 1) ** 2
    # JᵀJ leaves out the residuals' own curvature, which matters where they are large.
    correction = np.zeros((len(width), len(width)))
    use_correction, damping, growth = False, 1e-6, 4.0
    for _ in range(max_steps):
        gradient, gauss_newton = here.gradient, here.jacobian.T @ here.jacobian
        hessian = gauss_newton + correction if use_correction else gauss_newton
        damped = hessian + np.diag(damping * (gauss_newton.diagonal() + box_metric))
        below, above = lower - here.x, upper - here.x
        try:
            step = box_step(damped, gradient, below, above)
        except np.linalg.LinAlgError:
            damping *= 1 if use_correction else 10
            use_correction = False
            continue
        promised = -float(gradient @ step + step @ hessian @ step / 2)
        if promised < tolerance or damping > _MOST_DAMPING:
            break
        # Land on a bound exactly, not a rounding error away.
        trial = evaluate(
            np.where(step <= below, lower, np.where(step >= above, upper, here.x + step))
        )
        gained = here.nll - trial.nll
        if math.isfinite(gained):
            miss = gained + float(gradient @ step + step @ gauss_newton @ step / 2)
            use_correction = abs(miss + float(step @ correction @ step) / 2) < abs(miss)
        if gained > 0:
            correction = _secant_update(correction, step, here, trial)
            damping *= max(0.1, 1 - (2 * min(gained / promised, 1) - 1) ** 3)
            here, damping, growth = trial, max(damping, _LEAST_DAMPING), 4.0
        else:
            damping, growth = damping * growth, growth * 2
    return here


def _secant_update(correction: Floats, step: Floats, old: Point, new: Point) -> Floats:
    """Update the estimate of Σ rᵢ∇²rᵢ, as NL2SOL does (Dennis, Gay and Welsch)."""
    change = new.gradient - old.gradient
    wanted = new.terms @ (new.jacobian - old.jacobian)
    along, held = change @ step, abs(step @ correction @ step)
    if along <= 1e-30:
        return correction
    if held > abs(step @ wanted):
        correction = correction * (abs(step @ wanted) / held)
    miss, direction = wanted - correction @ step, change / along
    outer = np.outer(miss - direction * (miss @ step) / 2, direction)
    return correction + outer + outer.T
