"""The shape of −lnL around a fit: is it a minimum, and what does the Hessian say of precision?"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.sparse.csgraph import connected_components

from krillfit.core.model import Flags, Floats
from krillfit.inference.objective.objective import Objective
from krillfit.inference.objective.point import Point
from krillfit.inference.solve.bounded_step import inverse_of_triangle, triangle
from krillfit.inference.solve.feasible_set import FeasibleSet, feasible_set

# Lengths are in local standard errors, or in widths of the bounds where those are shorter.
_DIFFERENCE_STEP = 1e-5
_FLAT = 1e-4  # a curvature under this moves −lnL by next to nothing across the whole box
_SADDLE = -1e-2
_SLACK_BOUND = 1e-7  # a bound that holds back less −lnL than this holds nothing back
_HIGH_CORRELATION = 0.99


@dataclass(frozen=True)
class Curvature:
    """Standard errors take the parameters that are on a bound as known."""

    width: Floats
    on_bound: Flags
    on_margin: Flags
    spread: Floats  # its product with its own transpose is the covariance of x
    ridges: Floats  # columns: the directions in which −lnL is flat, each about one box long
    is_saddle: bool
    has_kink: bool
    further_gain: float  # how much lower a Newton step expects −lnL to go

    def is_determined(self, gradients: Floats) -> Flags:
        """Whether each quantity stays the same along every direction in which −lnL is flat."""
        along_ridge = np.linalg.norm(gradients @ self.ridges, axis=1)
        return along_ridge <= 1e-3 * np.linalg.norm(gradients @ self.spread, axis=1)

    def standard_errors(self, gradients: Floats) -> Floats:
        """Delta-method errors, or NaN for a quantity for which they would mislead."""
        finite = np.all(np.isfinite(gradients), axis=1)
        gradients = np.where(finite[:, np.newaxis], gradients, 0)
        errors = np.linalg.norm(gradients @ self.spread, axis=1)
        off_bound = np.abs(gradients * self.width)[:, self.on_bound].sum(axis=1)
        sound = finite & self.is_determined(gradients) & (off_bound <= 1e-3 * errors)
        is_trusted = not (self.is_saddle or self.has_kink or self.on_margin.any())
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
    feasible = feasible_set(objective)
    loose, margin_forces = _what_holds(feasible, point)
    # In this basis JᵀJ and the bounds together have unit curvature, so one step suits all.
    metric = np.vstack([point.root, np.diag(1 / feasible.width)])
    basis = np.zeros((len(loose), loose.sum()))
    basis[loose] = inverse_of_triangle(triangle(metric[:, loose]))
    if margin_forces.any():
        basis = basis @ linalg.null_space(feasible.log_slopes(point)[margin_forces > 0] @ basis)

    slopes = point.root @ basis
    bends, gradients, has_kink = _bends(objective, point, basis, loose, margin_forces)
    # On a kink there is no Hessian, but JᵀJ still shows which directions are flat.
    curvatures, axes = np.linalg.eigh(slopes.T @ slopes + (0 if has_kink else bends))
    curved = curvatures >= _FLAT
    if has_kink:
        further_gain = _shortest_blend(gradients) ** 2 / 2
    else:
        # Along a ridge the step is cut short by the bounds, not by curvature.
        along = np.abs(gradients[0] @ axes)
        further_gain = float(np.sum(along**2 / np.maximum(2 * np.abs(curvatures), along + 1e-300)))
    return Curvature(
        width=feasible.width,
        on_bound=~feasible.inside(point),
        on_margin=feasible.at_margin(point)[feasible.is_margin],
        spread=basis @ axes[:, curved] / np.sqrt(curvatures[curved]),
        ridges=basis @ axes[:, ~curved & (curvatures > _SADDLE)],
        is_saddle=bool(np.any(curvatures <= _SADDLE)),
        has_kink=has_kink,
        further_gain=further_gain,
    )


def _what_holds(feasible: FeasibleSet, point: Point) -> tuple[Flags, Floats]:
    """Which parameters no bound holds back, and the force with which each guide's margin does."""
    inward = np.select([point.x <= feasible.lower, point.x >= feasible.upper], [1.0, -1.0], 0)
    normals = np.vstack(
        [
            np.diag(inward / feasible.width),
            feasible.log_slopes(point) * feasible.at_margin(point)[:, np.newaxis],
        ]
    )
    forces, touching = np.zeros(len(normals)), normals.any(axis=1)
    if touching.any():
        whitener = feasible.whitener(point)
        forces[touching] = optimize.nnls(
            (normals[touching] @ whitener).T, point.scores @ (point.root @ whitener)
        )[0]
    forces[forces <= _SLACK_BOUND] = 0
    return forces[: len(inward)] == 0, forces[len(inward) :]


def _bends(
    objective: Objective, point: Point, basis: Floats, loose: Flags, margin_forces: Floats
) -> tuple[Floats, Floats, bool]:
    """What the Hessian adds to JᵀJ, by differences; the gradients met; and whether on a kink."""
    # A probe may pass a bound that holds nothing back, and must not leave one that does.
    reach = np.where(loose, feasible_set(objective).width, 0)
    feasible = dataclasses.replace(
        feasible_set(objective), lower=point.x - reach, upper=point.x + reach
    )

    def pull(probe: Point, terms: Floats) -> Floats:
        """The Lagrangian's gradient for these terms, in the ruler's coordinates."""
        with_margins = probe._replace(root=np.vstack([probe.root, feasible.log_slopes(probe)]))
        return np.append(terms, -margin_forces) @ feasible.root_in_ruler(with_margins, loose)

    ways, centre = feasible.ruler(point) @ basis, pull(point, point.scores)
    bends, gradients, has_kink = np.zeros((basis.shape[1],) * 2), [centre @ ways], False
    lengths = (_DIFFERENCE_STEP, -_DIFFERENCE_STEP)
    steps = np.reshape(
        [length * way for way in basis.T for length in lengths], (2 * len(bends), len(loose))
    )
    if len(feasible.guides):
        probes = [feasible.move(objective.local, point, step, promised=0) for step in steps]
    else:
        probes = objective.nearby(point, point.x + steps)
    for k in range(len(bends)):
        sides = []
        for step, probe in zip(lengths, probes[2 * k : 2 * k + 2], strict=True):
            if math.isfinite(probe.nll):
                sides.append(
                    (pull(probe, np.where(point.is_square, point.scores, probe.scores)) - centre)
                    @ ways
                    / step
                )
                gradients.append(pull(probe, probe.scores) @ ways)
        if sides:
            bends[k] = np.mean(sides, axis=0)
        # A smooth function bends alike on both sides.
        if len(sides) == 2 and abs(sides[0][k] - sides[1][k]) > 10 + abs(bends[k, k]) / 2:
            has_kink = True
    # For a row that is not a square, the differences hold all of its curvature.
    modelled = point.root[~point.is_square] @ basis
    return (bends + bends.T) / 2 - modelled.T @ modelled, np.array(gradients), has_kink


def _shortest_blend(gradients: Floats) -> float:
    """The least length of a weighted mean of these gradients: zero at a minimum on a kink."""
    heavy = 1e3 * (1 + np.abs(gradients).max())  # makes the weights sum to one
    matrix = np.vstack([gradients.T, np.full(len(gradients), heavy)])
    weights, _ = optimize.nnls(matrix, np.append(np.zeros(gradients.shape[1]), heavy))
    return float(np.linalg.norm(weights @ gradients))
