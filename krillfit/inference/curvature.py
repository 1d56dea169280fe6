"""The shape of −lnL around a fit: is it a minimum, and what does the Hessian say of precision?"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.sparse.csgraph import connected_components

from krillfit.inference.objective import Objective, Point
from krillfit.model import Flags, Floats

# Lengths are in local standard errors, or in widths of the bounds where those are shorter.
_DIFFERENCE_STEP = 1e-5
_FLAT = 1e-4  # a curvature under this moves −lnL by next to nothing across the whole box
_SADDLE = -1e-2
_SLACK_BOUND = 1e-7  # a bound that holds back less −lnL than this holds nothing back
_HIGH_CORRELATION = 0.99


def metric(point: Point, width: Floats) -> Floats:
    """JᵀJ, made positive definite by the knowledge that no step outruns the bounds."""
    gauss_newton = point.jacobian.T @ point.jacobian
    return gauss_newton + np.diag(1 / width**2 + 1e-14 * gauss_newton.diagonal())


@dataclass(frozen=True)
class Curvature:
    """Standard errors take the parameters that are on a bound as known."""

    width: Floats
    on_bound: Flags
    spread: Floats  # its product with its own transpose is the covariance of x
    ridges: Floats  # columns: the directions in which −lnL is flat, each about one box long
    is_saddle: bool
    has_kink: bool
    further_gain: float  # how much lower a Newton step expects −lnL to go

    def standard_errors(self, gradients: Floats) -> Floats:
        """Delta-method errors, or NaN for a quantity for which they would mislead."""
        finite = np.all(np.isfinite(gradients), axis=1)
        gradients = np.where(finite[:, np.newaxis], gradients, 0)
        errors = np.linalg.norm(gradients @ self.spread, axis=1)
        along_ridge = np.linalg.norm(gradients @ self.ridges, axis=1)
        off_bound = np.abs(gradients * self.width)[:, self.on_bound].sum(axis=1)
        sound = finite & (np.maximum(along_ridge, off_bound) <= 1e-3 * errors)
        is_trusted = not (self.is_saddle or self.has_kink)
        return np.where(sound & (is_trusted | ~gradients.any(axis=1)), errors, np.nan)

    @property
    def correlations(self) -> Floats:
        errors = self.standard_errors(np.eye(len(self.width)))
        errors[errors == 0] = np.nan
        return self.spread @ self.spread.T / np.outer(errors, errors)

    def entangled(self) -> list[list[int]]:
        """Sets of parameters that move together along a ridge. A set of one has no data at all."""
        ridges = self.ridges / self.width[:, np.newaxis]
        errors = np.linalg.norm(self.spread, axis=1) / self.width
        reach = np.linalg.norm(ridges, axis=1)
        on_ridge = reach > np.maximum(1e-3 * errors, 1e-9)
        directions = ridges / np.where(on_ridge, reach, np.inf)[:, np.newaxis]
        linked = (np.abs(directions @ directions.T) > 0.01) | (
            np.abs(np.nan_to_num(self.correlations)) > _HIGH_CORRELATION
        )
        count, labels = connected_components(linked)
        sets = [np.flatnonzero(labels == label).tolist() for label in range(count)]
        return [members for members in sets if len(members) > 1 or on_ridge[members[0]]]


def measure(objective: Objective, point: Point) -> Curvature:
    space = objective.space
    gradient = point.gradient
    at_lower, at_upper = point.x <= space.lower, point.x >= space.upper
    push = np.select([at_lower, at_upper], [gradient, -gradient], 0) * space.width
    loose = np.flatnonzero(push <= _SLACK_BOUND)

    # In this basis the metric is the identity, so one step length suits every direction.
    factor = linalg.cholesky(metric(point, space.width)[np.ix_(loose, loose)])
    basis = np.zeros((len(gradient), len(loose)))
    basis[loose] = linalg.solve_triangular(factor, np.eye(len(loose)))
    slopes = point.jacobian @ basis
    hessian = slopes.T @ slopes
    gradients, has_kink = [gradient @ basis], False
    for k, direction in enumerate(basis.T):
        neighbours = [objective(point.x + sign * _DIFFERENCE_STEP * direction) for sign in (1, -1)]
        usable = [
            (sign, p) for sign, p in zip((1, -1), neighbours, strict=True) if math.isfinite(p.nll)
        ]
        bends = [
            sign * point.terms @ (p.jacobian - point.jacobian) @ basis / _DIFFERENCE_STEP
            for sign, p in usable
        ]
        gradients += [p.gradient @ basis for _, p in usable]
        if bends:
            hessian[k] += np.mean(bends, axis=0)
        # A smooth function bends alike on both sides.
        has_kink |= len(bends) == 2 and abs(bends[0][k] - bends[1][k]) > 10 + 0.5 * abs(
            hessian[k, k]
        )
    hessian = (hessian + hessian.T) / 2
    curvatures, axes = np.linalg.eigh(hessian)
    axes_in_x = basis @ axes
    flat = np.abs(curvatures) < _FLAT
    curved = curvatures >= _FLAT

    if has_kink:
        further_gain = _shortest_blend(np.array(gradients)) ** 2 / 2
    else:
        # Along a ridge the step is cut short by the bounds, not by curvature.
        along = np.abs(gradients[0] @ axes)
        further_gain = float(np.sum(along**2 / np.maximum(2 * np.abs(curvatures), along + 1e-300)))
    return Curvature(
        width=space.width,
        on_bound=at_lower | at_upper,
        spread=axes_in_x[:, curved] / np.sqrt(curvatures[curved]),
        ridges=axes_in_x[:, flat | (~curved & (curvatures > _SADDLE))]
        if not has_kink
        else _ridges(slopes, basis),
        is_saddle=not has_kink and bool(np.any(curvatures <= _SADDLE)),
        has_kink=bool(has_kink),
        further_gain=further_gain,
    )


def _ridges(slopes: Floats, basis: Floats) -> Floats:
    """The flat directions of JᵀJ, for where the Hessian does not exist."""
    curvatures, axes = np.linalg.eigh(slopes.T @ slopes)
    return basis @ axes[:, curvatures < _FLAT]


def _shortest_blend(gradients: Floats) -> float:
    """The least length of a weighted mean of these gradients: zero at a minimum on a kink."""
    heavy = 1e3 * (1 + np.abs(gradients).max())  # makes the weights sum to one
    matrix = np.vstack([gradients.T, np.full(len(gradients), heavy)])
    weights, _ = optimize.nnls(matrix, np.append(np.zeros(gradients.shape[1]), heavy))
    return float(np.linalg.norm(weights @ gradients))
