"""The step that a trust region allows, by the method of Levenberg and Marquardt (Moré 1978).

Near a point, −lnL changes over a step d by |R·d + r|²/2 − |r|²/2, where R is the point's root and r
its scores. The step minimises that, plus damping·|D·d|²/2, within the bounds and the margins. D
measures the length of a step, and the damping is chosen so that the length is about the radius.

RᵀR leaves out some curvature. Where a secant estimate of the rest has been predicting better, it is
added (Dennis, Gay and Welsch 1981, NL2SOL).
"""

from typing import Any, NamedTuple

import numpy as np

from krillfit.inference.evaluation.point import Point
from krillfit.inference.solve.backends import Backend
from krillfit.inference.solve.feasible_set import FeasibleSet
from krillfit.inference.solve.kinks import planes_of

_LEAST_DAMPING = 1e-10
_LEAST_CURVATURE = 0.05  # the share of RᵀR, damped, that the correction must leave
_FAR_TOO_SHORT = 0.05  # of the radius
_MANY = 12  # parameters, from which an SVD is worth avoiding
_ATTEMPTS, _NEWTON_STEPS = 20, 30


class DescentState(NamedTuple):
    """The state of a descent."""

    here: Point
    radius: Any
    stride: Any  # the last damping × the last length. It changes slowly, so gives the next damping
    correction: Any  # the secant estimate, in the coordinates of the scaling matrix D
    is_corrected: Any  # whether it is in use
    neighbours: tuple[Point, ...]  # points across a kink, kept once a short step has failed
    steps_left: Any


class Proposal(NamedTuple):
    step: Any
    length: Any
    damping: Any
    plain_fall: Any  # of −lnL, as RᵀR alone predicts it
    corrected_fall: Any
    predicted_fall: Any  # whichever of those two is in use


class _Attempt(NamedTuple):
    count: Any
    step: Any
    length: Any
    damping: Any
    too_little: Any  # the dampings that are known to be so
    too_much: Any
    next_damping: Any


def propose(feasible: FeasibleSet, now: DescentState, start: Any) -> Proposal:
    """`start` is where the descent began, which bears on how lengths are measured."""
    backend, xp, here, radius = feasible.backend, feasible.backend.xp, now.here, now.radius
    step_scaling, planes = feasible.step_scaling(here, start), planes_of(here, now.neighbours)
    movable_scaling = feasible.scaling(here) * feasible.inside(here)[np.newaxis]
    rows = backend.triangle(xp.column_stack([here.root, here.scores]))

    def attempt(last: _Attempt) -> _Attempt:
        """Bounds and margins bend the step, so its damping is found by trial from a guess."""
        damping = last.next_damping
        plain = damped(backend, rows, xp.sqrt(damping) * step_scaling)
        model = backend.branch(
            now.is_corrected,
            lambda: _corrected(backend, *plain, movable_scaling, now.correction),
            lambda: plain,
        )
        step = feasible.step(here, *model, planes)
        length = xp.linalg.norm(step_scaling @ step)

        is_long = length > 1.6 * radius
        is_short = (length < 0.4 * radius) & (damping > _LEAST_DAMPING) & (last.count < 3)
        if not feasible.has_auxiliaries:
            # From a guess of no damping, the search may overshoot by far. Bisection then mends it.
            is_short |= (length < _FAR_TOO_SHORT * radius) & (last.too_little > 0)
        too_little = backend.choose(is_long, damping, last.too_little)
        too_much = backend.choose(is_short, damping, last.too_much)
        scaled = damping * xp.maximum(length / radius, 1e-3) ** (1.0 + last.count)
        next_damping = backend.choose(
            (too_little > 0) & (too_much < np.inf),
            xp.sqrt(too_little * too_much),
            xp.maximum(scaled, _LEAST_DAMPING),
        )
        count = backend.choose(is_long | is_short, last.count + 1, _ATTEMPTS)
        return _Attempt(count, step, length, damping, too_little, too_much, next_damping)

    guess = backend.branch(
        feasible.has_auxiliaries & (now.stride > 0),
        lambda: xp.maximum(now.stride / radius, _LEAST_DAMPING),
        lambda: _least_damping(feasible, here, rows, step_scaling, radius),
    )
    first = _Attempt(0, here.x, 0.0, 0.0, 0.0, np.inf, guess)
    found = backend.loop(lambda last: last.count < _ATTEMPTS, attempt, first)

    way = movable_scaling @ found.step
    plain_fall = -here.rise(found.step) - (planes.rise(found.step) if planes else 0)
    corrected_fall = plain_fall - way @ now.correction @ way / 2
    predicted_fall = backend.choose(now.is_corrected, corrected_fall, plain_fall)
    return Proposal(
        found.step, found.length, found.damping, plain_fall, corrected_fall, predicted_fall
    )


def damped(backend: Backend, rows: Any, damper: Any) -> tuple[Any, Any]:
    """From [R | r], the square A and the b for which |A·d + b|²/2 is the damped model of −lnL."""
    xp, size = backend.xp, damper.shape[1]
    penalty = xp.column_stack([damper, xp.zeros(len(damper))])
    factor = backend.triangle(xp.vstack([rows, penalty]))[:size]
    return factor[:, :size], factor[:, size]


def _corrected(
    backend: Backend, design: Any, offset: Any, scaling: Any, correction: Any
) -> tuple[Any, Any]:
    """The same model with the correction added to its curvature, which is kept positive."""
    xp, whitened = backend.xp, backend.divided(scaling, design)
    curvatures, axes = xp.linalg.eigh(whitened.T @ correction @ whitened)
    roots = xp.sqrt(xp.maximum(1 + curvatures, _LEAST_CURVATURE))
    return roots[:, np.newaxis] * (axes.T @ design), axes.T @ offset / roots


def _least_damping(
    feasible: FeasibleSet, here: Point, rows: Any, step_scaling: Any, radius: Any
) -> Any:
    """The least at which a step along the bounds that hold it back is within the radius."""
    backend, xp = feasible.backend, feasible.backend.xp
    design, offset = (
        backend.whitened(rows[:, :-1], step_scaling, ~feasible.is_pressed(here)),
        rows[:, -1],
    )
    if not design.size:
        return _LEAST_DAMPING
    if not backend.is_traced and design.shape[1] > _MANY:  # a shortcut, where no damping is needed
        least = np.sqrt(_LEAST_DAMPING) * np.eye(design.shape[1])
        factor, pull = damped(backend, np.column_stack([design, offset]), least)
        if np.linalg.norm(backend.divided(np.eye(len(pull)), factor) @ pull) <= 1.1 * radius:
            return _LEAST_DAMPING

    # Along the singular vectors, each part of the step is pull/(value² + damping).
    vectors, values, _ = xp.linalg.svd(design, full_matrices=False)
    pulls = values * (offset @ vectors)

    def is_too_long(state: tuple[Any, Any]) -> Any:
        count, damping = state
        length = xp.linalg.norm(pulls / (values**2 + damping))
        return (count < _NEWTON_STEPS) & (length > 1.1 * radius)

    def newton(state: tuple[Any, Any]) -> tuple[Any, Any]:
        """On 1/length, which is nearly linear in the damping."""
        count, damping = state
        step = pulls / (values**2 + damping)
        length = xp.linalg.norm(step)
        slope = xp.sum((step / length) ** 2 / (values**2 + damping))
        return count + 1, damping + (length / radius - 1) / slope

    return backend.loop(is_too_long, newton, (0, _LEAST_DAMPING))[1]
