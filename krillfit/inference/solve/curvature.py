"""The shape of −lnL around a fit: is it a minimum, and what does the Hessian say of precision?

1. The bounds and margins that hold the fit back are those with a positive Lagrange multiplier. The
   Hessian is that of the Lagrangian, in the directions that they leave free (Nocedal and Wright
   2006, 12.5). Those directions are whitened by RᵀR, so that a unit step is one standard error.
2. RᵀR is known exactly. The rest of the Hessian comes from central differences of the gradient.
3. A negative eigenvalue shows a saddle, and one near zero a *ridge*, along which the data say
   nothing. The others give the covariance, and by the delta method the standard errors.
4. The fit has converged if a Newton step would gain less than `FURTHER_GAIN`. On a kink there is no
   Hessian, and the test is that some mean of the gradients nearby is zero.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.sparse.csgraph import connected_components

from krillfit.core.model import Flags, Floats
from krillfit.inference.evaluation.point import Point
from krillfit.inference.neighbours import points_near
from krillfit.inference.objective import Objective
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
        is_finite = np.all(np.isfinite(gradients), axis=1)
        gradients = np.where(is_finite[:, np.newaxis], gradients, 0)
        errors = np.linalg.norm(gradients @ self.spread, axis=1)
        is_sound = is_finite & self.is_determined(gradients)
        if not hold_bounds:
            owed_to_bounds = np.abs(gradients * self.width)[:, self.on_bound].sum(axis=1)
            is_sound &= owed_to_bounds <= 1e-3 * errors
        if self.is_saddle or self.has_kink or self.on_margin.any():
            is_sound &= ~gradients.any(axis=1)  # only a constant has a known error then
        return np.where(is_sound, errors, np.nan)

    @property
    def correlations(self) -> Floats:
        errors = self.standard_errors(np.eye(len(self.width)))
        errors[errors == 0] = np.nan
        return self.spread @ self.spread.T / np.outer(errors, errors)

    def entangled(self) -> list[list[int]]:
        """Sets of parameters that the data cannot tell apart. A set of one has no data at all.

        Two are linked if they move together along a ridge, or if both are vague and their
        correlation is very high. However high its correlations, a precise estimate is told apart.
        """
        errors = np.linalg.norm(self.spread, axis=1)
        ridges = self.ridges / self.width[:, np.newaxis]
        reach = np.linalg.norm(ridges, axis=1)
        on_ridge = reach > np.maximum(1e-3 * errors / self.width, 1e-9)
        directions = ridges / np.where(on_ridge, reach, np.inf)[:, np.newaxis]
        share_ridge = np.abs(directions @ directions.T) > 0.01

        is_vague = errors > _VAGUE * np.minimum(self.sizes, self.width / 2)
        are_correlated = np.abs(np.nan_to_num(self.correlations)) > _HIGH_CORRELATION
        are_linked = share_ridge | (are_correlated & np.outer(is_vague, is_vague))
        count, labels = connected_components(are_linked)
        sets = [np.flatnonzero(labels == label).tolist() for label in range(count)]
        return [members for members in sets if len(members) > 1 or on_ridge[members[0]]]


def curvature_at(objective: Objective, point: Point) -> Curvature:
    feasible = feasible_set(objective)
    is_loose, multipliers = _what_holds(feasible, point)
    # In this basis RᵀR and the bounds together have unit curvature, so one step suits all.
    basis = np.zeros((len(is_loose), is_loose.sum()))
    basis[is_loose] = feasible.whitener(point, is_loose)
    if multipliers.any():
        basis = basis @ linalg.null_space(feasible.log_slopes(point)[multipliers > 0] @ basis)

    root = point.root @ basis
    probes = _Probes(objective, point, basis, is_loose, multipliers)
    remainder, has_kink = probes.remainder_of_hessian()
    curvatures, axes = np.linalg.eigh(root.T @ root + remainder)
    # A Newton step gains slope²/(2·curvature). Along a ridge the bounds cut that to the slope.
    gradient = probes.gradients[0]
    slopes = np.abs(gradient @ axes)
    further_gain = float(np.sum(slopes**2 / np.maximum(2 * np.abs(curvatures), slopes + 1e-300)))

    if has_kink or further_gain >= FURTHER_GAIN:
        # A steep gradient that nearby ones cancel is the mark of a kink too.
        gain_on_kink = probes.gain_on_kink()
        is_nearly_level = _length(gradient) ** 2 / 2 < 2 * FURTHER_GAIN
        has_kink = has_kink or (gain_on_kink < FURTHER_GAIN and not is_nearly_level)
        if has_kink:  # there is no Hessian, but RᵀR still shows which directions are flat
            curvatures, axes = np.linalg.eigh(root.T @ root)
            further_gain = gain_on_kink

    is_curved = curvatures >= _FLAT
    return Curvature(
        width=feasible.width,
        sizes=np.where(feasible.is_log, 1, np.abs(point.x)),
        on_bound=~feasible.inside(point),
        on_margin=feasible.at_margin(point)[feasible.is_margin],
        spread=basis @ axes[:, is_curved] / np.sqrt(curvatures[is_curved]),
        ridges=basis @ axes[:, ~is_curved & (curvatures > _SADDLE)],
        is_saddle=bool(np.any(curvatures <= _SADDLE)),
        has_kink=has_kink,
        further_gain=further_gain,
    )


def _what_holds(feasible: FeasibleSet, point: Point) -> tuple[Flags, Floats]:
    """Which parameters no bound holds back, and the Lagrange multiplier of each margin.

    The multipliers are the non-negative weights of the active constraints' normals that come
    nearest to the gradient.
    """
    inward = np.select([point.x <= feasible.lower, point.x >= feasible.upper], [1.0, -1.0], 0)
    normals = np.vstack(
        [
            np.diag(inward / feasible.width),
            feasible.log_slopes(point) * feasible.at_margin(point)[:, np.newaxis],
        ]
    )
    multipliers, touching = np.zeros(len(normals)), normals.any(axis=1)
    if touching.any():
        whitener = feasible.whitener(point)
        multipliers[touching] = optimize.nnls(
            (normals[touching] @ whitener).T, point.scores @ (point.root @ whitener)
        )[0]
    multipliers[multipliers <= _SLACK_BOUND] = 0
    return multipliers[: len(inward)] == 0, multipliers[len(inward) :]


class _Probes:
    """The gradient at points very near a fit, in the coordinates of `basis`."""

    def __init__(
        self, objective: Objective, point: Point, basis: Floats, loose: Flags, multipliers: Floats
    ) -> None:
        self._objective, self._point, self._basis = objective, point, basis
        self._loose, self._multipliers, feasible = loose, multipliers, feasible_set(objective)
        # A probe may pass a bound that holds nothing back, and must not leave one that does.
        reach = np.where(loose, feasible.width, 0)
        self._feasible = dataclasses.replace(feasible, lower=point.x - reach, upper=point.x + reach)
        self._ways = feasible.scaling(point) @ basis
        self.gradients = [self._gradient(point, point.scores)]

    def _gradient(self, probe: Point, scores: Floats) -> Floats:
        """The Lagrangian's gradient at a probe, if its scores were these.

        It is taken in the coordinates of the scaling matrix D, which follow a curved sheet. The
        product with D·basis at the fit then gives it along each vector of the basis.
        """
        rows = probe._replace(root=np.vstack([probe.root, self._feasible.log_slopes(probe)]))
        slopes = self._feasible.scaled_jacobian(rows, self._loose)
        return np.append(scores, -self._multipliers) @ slopes @ self._ways

    def _at(self, steps: Floats) -> list[Point]:
        objective, point, moves = self._objective, self._point, steps @ self._basis.T
        if len(self._feasible.auxiliaries):
            return [
                self._feasible.move(objective.local, point, move, predicted_fall=0)
                for move in moves
            ]
        return points_near(objective, point, point.x + moves)

    def _sides(self, axes: Sequence[int], length: float) -> Floats:
        """Axis × side × axis: the change in the gradient for each unit of a step, or NaN."""
        point, size = self._point, self._basis.shape[1]
        steps = [(side * length, np.eye(size)[k]) for k in axes for side in (1, -1)]
        sides = np.full((len(steps), size), np.nan)
        probes = self._at(np.reshape([step * way for step, way in steps], (len(steps), size)))
        for i, probe in enumerate(probes):
            if math.isfinite(probe.nll):
                # For rows whose −lnL is r²/2, the Hessian is RᵀR + Σ r·∇²r. With r held at the
                # fit's own value, the difference gives only the second term.
                held = np.where(point.is_square, point.scores, probe.scores)
                sides[i] = (self._gradient(probe, held) - self.gradients[0]) / steps[i][0]
                self.gradients.append(self._gradient(probe, probe.scores))
        return sides.reshape(len(axes), 2, size)

    def remainder_of_hessian(self) -> tuple[Floats, bool]:
        """What the Hessian adds to RᵀR, by differences; and whether the fit is on a kink."""
        size, step, has_kink = self._basis.shape[1], self._objective.difference_step, False
        sides = self._sides(range(size), step)
        for k in range(size):
            # Compare the curvatures on the two sides, which are about 1 in this basis. A third
            # derivative makes them differ in proportion to the step. A kink makes them differ in
            # inverse proportion. So a large difference is tried again with a step four times as
            # long, and if it grows, the function is smooth and needs a shorter step.
            unlike = np.ptp(sides[k, :, k])
            if unlike > 10 + abs(sides[k, :, k].mean()) / 2:
                unlike_further = np.ptp(self._sides([k], 4 * step)[0, :, k])
                if unlike_further > 2 * unlike:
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
            self.gradients.append(self._gradient(probe, probe.scores))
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
