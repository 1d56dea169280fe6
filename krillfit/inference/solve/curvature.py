"""The shape of −lnL around a fit: is it a minimum, and what does the Hessian say of precision?"""

import dataclasses
import math
from collections.abc import Sequence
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
_FLAT = 1e-4  # a curvature under this moves −lnL by next to nothing across the whole box
_SADDLE = -1e-2
_SLACK_BOUND = 1e-7  # a bound that holds back less −lnL than this holds nothing back
_HIGH_CORRELATION = 0.99
_VAGUE = 0.5
_NEAR_KINK = 1e-4
# A fit has converged when a further Newton step would lower −lnL by less than this.
FURTHER_GAIN = 1e-5


@dataclass(frozen=True)
class Curvature:
    """Standard errors take the parameters that are on a bound as known."""

    width: Floats
    sizes: Floats  # of the estimates themselves, or 1 on the log scale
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

    def standard_errors(self, gradients: Floats, *, hold_bounds: bool = False) -> Floats:
        """Delta-method errors, or NaN for a quantity for which they would mislead.

        That includes one that rests on an estimate on a bound, unless those are held as known.
        """
        finite = np.all(np.isfinite(gradients), axis=1)
        gradients = np.where(finite[:, np.newaxis], gradients, 0)
        errors = np.linalg.norm(gradients @ self.spread, axis=1)
        off_bound = np.abs(gradients * self.width)[:, self.on_bound].sum(axis=1)
        sound = (
            finite & self.is_determined(gradients) & (hold_bounds | (off_bound <= 1e-3 * errors))
        )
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
        # However high its correlations, an estimate with a small error is told apart.
        is_vague = errors * self.width > _VAGUE * np.minimum(self.sizes, self.width / 2)
        is_close = np.abs(np.nan_to_num(self.correlations)) > _HIGH_CORRELATION
        linked = (np.abs(directions @ directions.T) > 0.01) | is_close & np.outer(
            is_vague, is_vague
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
    probes = _Probes(objective, point, basis, loose, margin_forces)
    bends, has_kink = probes.bends()
    curvatures, axes = np.linalg.eigh(slopes.T @ slopes + bends)
    # Along a ridge the step is cut short by the bounds, not by curvature.
    along = np.abs(probes.gradients[0] @ axes)
    further_gain = float(np.sum(along**2 / np.maximum(2 * np.abs(curvatures), along + 1e-300)))
    if has_kink or further_gain >= FURTHER_GAIN:
        is_smooth = not has_kink and _length(probes.gradients[0]) ** 2 / 2 < 2 * FURTHER_GAIN
        if ((gain := probes.gain_on_kink()) < FURTHER_GAIN and not is_smooth) or has_kink:
            # On a kink there is no Hessian, but RᵀR still shows which directions are flat.
            (curvatures, axes), further_gain, has_kink = (
                np.linalg.eigh(slopes.T @ slopes),
                gain,
                True,
            )
    curved = curvatures >= _FLAT
    return Curvature(
        width=feasible.width,
        sizes=np.where(feasible.is_log, 1, np.abs(point.x)),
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


class _Probes:
    """The gradient at points very near a fit, in the coordinates of `basis`."""

    def __init__(
        self, objective: Objective, point: Point, basis: Floats, loose: Flags, margin_forces: Floats
    ) -> None:
        self._objective, self._point, self._basis = objective, point, basis
        self._loose, self._forces, feasible = loose, margin_forces, feasible_set(objective)
        # A probe may pass a bound that holds nothing back, and must not leave one that does.
        reach = np.where(loose, feasible.width, 0)
        self._feasible = dataclasses.replace(feasible, lower=point.x - reach, upper=point.x + reach)
        self._ways = feasible.ruler(point) @ basis
        self.gradients = [self._pull(point, point.scores)]

    def _pull(self, probe: Point, scores: Floats) -> Floats:
        """The Lagrangian's gradient for these scores."""
        rows = probe._replace(root=np.vstack([probe.root, self._feasible.log_slopes(probe)]))
        slopes = self._feasible.root_in_ruler(rows, self._loose)
        return np.append(scores, -self._forces) @ slopes @ self._ways

    def _at(self, steps: Floats) -> list[Point]:
        objective, point, moves = self._objective, self._point, steps @ self._basis.T
        if len(self._feasible.guides):
            return [
                self._feasible.move(objective.local, point, move, predicted_fall=0)
                for move in moves
            ]
        return objective.nearby(point, point.x + moves)

    def _sides(self, axes: Sequence[int], length: float) -> Floats:
        """Axis × side × axis: the change in the pull for each unit of a step, or NaN."""
        point, size = self._point, self._basis.shape[1]
        steps = [(side * length, np.eye(size)[k]) for k in axes for side in (1, -1)]
        sides = np.full((len(steps), size), np.nan)
        probes = self._at(np.reshape([step * way for step, way in steps], (len(steps), size)))
        for i, probe in enumerate(probes):
            if math.isfinite(probe.nll):
                held = np.where(point.is_square, point.scores, probe.scores)
                sides[i] = (self._pull(probe, held) - self.gradients[0]) / steps[i][0]
                self.gradients.append(self._pull(probe, probe.scores))
        return sides.reshape(len(axes), 2, size)

    def bends(self) -> tuple[Floats, bool]:
        """What the Hessian adds to RᵀR, by differences; and whether the fit is on a kink."""
        size, step, has_kink = self._basis.shape[1], self._objective.difference_step, False
        sides = self._sides(range(size), step)
        for k in range(size):
            # A smooth function bends alike on both sides, and the more so the shorter the step.
            if abs(unlike := np.ptp(sides[k, :, k])) > 10 + abs(sides[k, :, k].mean()) / 2:
                if np.ptp(self._sides([k], 4 * step)[0, :, k]) > 2 * unlike:
                    sides[k] = self._sides([k], step / 100)[0]
                else:
                    has_kink = True
        bends = np.nansum(sides, axis=1) / np.maximum(np.isfinite(sides).sum(axis=1), 1)
        # For a row that is not a square, the differences hold all of its curvature.
        modelled = self._point.root[~self._point.is_square] @ self._basis
        return (bends + bends.T) / 2 - modelled.T @ modelled, has_kink

    def gain_on_kink(self) -> float:
        """On a kink, some mean of the gradients around a minimum vanishes (Goldstein 1977).

        Each further probe goes the way that those so far say is down.
        """
        for _ in range(4 * self._basis.shape[1] + 1):
            blend = _shortest_blend(np.array(self.gradients))
            if _length(blend) ** 2 / 2 < FURTHER_GAIN:
                break
            (probe,) = self._at(-_NEAR_KINK * blend[np.newaxis] / _length(blend))
            if math.isinf(probe.nll):
                break
            self.gradients.append(self._pull(probe, probe.scores))
            if self.gradients[-1] @ blend > 0.9 * blend @ blend:  # it is still down
                break
        return _length(blend) ** 2 / 2


def _length(vector: Floats) -> float:
    return float(np.linalg.norm(vector))


def _shortest_blend(gradients: Floats) -> Floats:
    """The shortest weighted mean of these gradients."""
    heavy = 1e3 * (1 + np.abs(gradients).max(initial=0))  # makes the weights sum to one
    matrix = np.vstack([gradients.T, np.full(len(gradients), heavy)])
    weights, _ = optimize.nnls(matrix, np.append(np.zeros(gradients.shape[1]), heavy))
    return weights @ gradients
