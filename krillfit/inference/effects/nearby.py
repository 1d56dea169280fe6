"""The mode of dense random effects from gradients alone, by BFGS (Nocedal and Wright 2006, 6.1).

A dense Hessian costs as much as dozens of gradients, and changes little between nearby parameters.
So the Hessian of a nearby mode serves as the first guess, by way of the coordinates z = Lᵀ·u in
which it is the identity.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from krillfit.core.model import Floats
from krillfit.inference.effects.newton import ROUNDING

_MOST_STEPS = 40
_TOO_FAR = 1e3  # a squared distance in standard errors, from which Newton's method does better


def inverse_root(root: Floats) -> Floats:
    """L⁻ᵀ, from the lower triangular L."""
    return linalg.lapack.dtrtri(root, lower=True)[0].T


def nearby_mode(
    slope: Callable[[Floats], tuple[float, Floats]],
    u: Floats,
    root: Floats,
    tolerance: float,
) -> Floats | None:
    """The mode to within `tolerance` standard errors, or None if it is not soon reached from u."""
    to_effects = inverse_root(root)

    def slope_in_z(u: Floats) -> tuple[float, Floats]:
        value, gradient = slope(u)
        return value, gradient @ to_effects

    value, gradient = slope_in_z(u)
    inverse_hessian, share = np.eye(len(u)), 1.0
    for _ in range(_MOST_STEPS):
        distance_squared = gradient @ gradient
        if distance_squared <= tolerance**2:
            return u
        if not distance_squared < _TOO_FAR:
            return None
        step = -share * (inverse_hessian @ gradient)
        tried = u + to_effects @ step
        tried_value, tried_gradient = slope_in_z(tried)
        if tried_value <= value + ROUNDING * (1 + abs(value)):
            inverse_hessian = _updated(inverse_hessian, step, tried_gradient - gradient)
            u, value, gradient, share = tried, tried_value, tried_gradient, 1.0
        else:
            share *= 0.3
    return None


def _updated(inverse_hessian: Floats, step: Floats, change: Floats) -> Floats:
    """Their equation 6.17, multiplied out. `change` is that of the gradient over the step."""
    curvature = step @ change
    if not curvature > 0:
        return inverse_hessian
    image = inverse_hessian @ change / curvature
    half = np.outer(step, step * (1 + change @ image) / (2 * curvature) - image)
    return inverse_hessian + half + half.T
