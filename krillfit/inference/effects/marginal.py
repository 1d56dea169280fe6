"""Laplace's approximation, and what is asked of the joint density to make it.

With f(x, u) the joint −ln density of the data and the n effects u, û its minimum over u, and
H = ∂²f/∂u² there,

    −lnL(x) = g(x, û) − (n/2) ln 2π,   where g = f + ½ ln det H.

Since ∂f/∂u is zero at û, the mode moves by dû/dx = −H⁻¹·∂²f/∂u∂x, and the gradient of −lnL is
∂g/∂x + ∂g/∂u·dû/dx (Kristensen et al. 2016, the paper on TMB).

The scale q of an index is integrated out too, in closed form. That adds ½ ln(I/2π) to f, where I is
the information on ln q. The code calls this its `scale_volume`.

There are two routes to those derivatives: `compiled` has XLA differentiate the model, and `taped`
sweeps a tape of it. `inner` chooses between them.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
from scipy import sparse

from krillfit.compiling.jit import jit_on_first_call
from krillfit.core.model import Floats, Integers
from krillfit.inference.effects.factor import Factor, correlated, variances, whitened
from krillfit.inference.effects.newton import NewtonEnd
from krillfit.inference.effects.ordering import Elimination
from krillfit.inference.evaluation.joint import Arguments, Evaluation, Structure, evaluate

_correlated = jit_on_first_call()(correlated)
_whitened = jit_on_first_call()(whitened)
_variances = jit_on_first_call()(variances)


class OuterArguments(NamedTuple):
    """The joint density's arguments, except the random effects."""

    x: Any
    arguments: Arguments


class Mode(NamedTuple):
    """The most likely effects. The Hessian is from just before Newton's last step to them."""

    outer: OuterArguments
    effects: Any
    layout: Elimination
    entries: Any
    factor: Factor

    def drawn(self, noise: Floats) -> Floats:
        """û + L⁻ᵀ·noise, which for white noise is a draw from Laplace's approximation."""
        return self.effects + np.asarray(_correlated(self.layout, self.factor, noise))

    def whitened(self, gradient: Floats) -> Floats:
        """A gradient in the effects, as a gradient in that noise."""
        return np.asarray(_whitened(self.layout, self.factor, gradient))

    def standard_errors(self) -> Floats:
        """Of the effects, given x."""
        return np.sqrt(_variances(self.layout, self.entries))


class Marginal(NamedTuple):
    parts: Any  # of −lnL. The last is ½ ln det H − (n/2) ln 2π, plus any `scale_volume`.
    gradient: Any
    quantities: Any
    sensitivities: Any  # of the quantities to x, with the effects following their mode
    shifts: Any  # dû/dx
    factor: Factor
    # L⁻¹·∂g/∂u. To first order, it is how far û lies from the effects' mean, in standard errors.
    skew: Any


class Route(Protocol):
    """A way to the derivatives of f."""

    def pattern(self, outer: OuterArguments, u: Floats) -> sparse.csr_array:
        """Which entries of H are not zero here."""

    def slope(self, outer: OuterArguments, u: Floats) -> tuple[float, Floats]:
        """f, and its gradient in u."""

    def descend(self, outer: OuterArguments, layout: Elimination, u: Floats) -> NewtonEnd:
        """Where Newton's method ends, from u."""

    def marginal(self, outer: OuterArguments, layout: Elimination, u: Floats) -> Marginal:
        """At the mode u."""

    def location_roots(self, mode: Mode, rows: Integers) -> Floats:
        """For these observations, a matrix R for which R·Rᵀ is their locations' covariance.

        Each row of R is L⁻¹ times a location's gradient in u.
        """

    def standard_errors(self, mode: Mode, weights: sparse.csr_array) -> Floats:
        """Given x, of the weighted sum of the model's quantities that each row stands for."""

    def densities(self, mode: Mode, noises: Floats) -> Floats:
        """f at û + L⁻ᵀ·noise, for each row of `noises`."""


def run(structure: Structure, outer: OuterArguments, u: Any) -> Evaluation:
    return evaluate(structure, outer.x, outer.arguments._replace(effects=u))


def joint_of(evaluation: Evaluation) -> jax.Array:
    """f. An index's scale is integrated out with the effects."""
    return evaluation.parts.sum() + evaluation.comparison.scale_volume


def joint(structure: Structure, outer: OuterArguments, u: jax.Array) -> jax.Array:
    return joint_of(run(structure, outer, u))
