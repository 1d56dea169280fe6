"""The best scale of each index, for given trajectories.

An index is known only up to a scale q. Here ln q is set to the value that minimises the series'
−lnL. That leaves the same maximum likelihood estimates as a parameter for q would, and the same
profiles (Walters and Ludwig 1994, Can. J. Fish. Aquat. Sci. 51: 713–722).

For normal errors on logarithms, ln q is a weighted mean of the log residuals. For other families it
is found by Newton's method, for all series at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.likelihood.families import Rows
from krillfit.likelihood.observations import Design, Observations

_STEPS = 30


class _Indices(NamedTuple):
    """The rows of the indices, at a scale of 1."""

    rows: Rows
    series: Any
    weight: Any
    expected: Any
    location: Any
    spread: Any
    slope: Any  # of the shift in location, in ln q


def best_scales(
    design: Design, observed: Observations, expected: Any, location: Any, spread: Any, slope: Any
) -> tuple[jax.Array, jax.Array]:
    """For each series, ln q and the curvature of −lnL in it. Both are 0 where it has no index."""
    every = _Indices(
        observed.rows, observed.series, observed.weight, expected, location, spread, slope
    )
    indices = jax.tree.map(lambda column: column[np.array(design.index_rows)], every)
    solver = _Solver(design.of_indices(), design.size)
    if design.has_closed_form_scales:
        return solver.least_squares(indices)

    def newton_step(log_scales: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        gradient, curvature = solver.derivatives(indices, log_scales)
        return log_scales - _ratio(gradient, curvature), curvature

    # The search itself is not differentiated. Each of Newton's steps from its answer doubles the
    # order of the derivatives that are right, so two give the first three. A third step measures
    # the curvature there. As a loop, the steps are compiled only once.
    found = solver.search(jax.lax.stop_gradient(indices))
    log_scales, curvatures = jax.lax.scan(newton_step, found, length=3)
    return log_scales, curvatures[-1]


class _Solver(NamedTuple):
    design: Design  # of the indices' rows alone
    series_count: int

    def totals(self, indices: _Indices, values: Any) -> jax.Array:
        """The weighted sum over each series' rows."""
        return jax.ops.segment_sum(indices.weight * values, indices.series, self.series_count)

    def least_squares(self, indices: _Indices) -> tuple[jax.Array, jax.Array]:
        z = self.design.each("standardised", indices.rows, indices.location, indices.spread)
        regressor = indices.slope / indices.spread
        information = self.totals(indices, regressor**2)
        return _ratio(self.totals(indices, regressor * z), information), information

    def location(self, indices: _Indices, own_scale: jax.Array) -> jax.Array:
        shift = indices.slope * own_scale
        return self.design.each("shifted", indices.rows, indices.location, shift)

    def derivatives(self, indices: _Indices, log_scales: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The first and the second of each series' −lnL, in its own ln q."""

        def nll(own_scale: jax.Array) -> jax.Array:
            location = self.location(indices, own_scale)
            return self.design.each("nll", indices.rows, location, indices.spread)

        def slope(own_scale: jax.Array) -> jax.Array:
            return jax.jvp(nll, (own_scale,), (jnp.ones_like(own_scale),))[1]

        own_scale = log_scales[indices.series]
        first, second = jax.jvp(slope, (own_scale,), (jnp.ones_like(own_scale),))
        return self.totals(indices, first), self.totals(indices, second)

    def search(self, indices: _Indices) -> jax.Array:
        """From the mean of ln(value/expected), over the rows where that exists."""
        is_usable = (indices.rows.value > 0) & (indices.expected > 0)
        ratios = jnp.where(is_usable, indices.rows.value / indices.expected, 1)
        start = _ratio(self.totals(indices, jnp.log(ratios)), self.totals(indices, is_usable))

        def improve(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
            """A step that does not lower −lnL is tried again at a quarter of its length."""
            log_scales, nll, length = state
            tried = log_scales + length * self.safe_step(indices, log_scales)
            location = self.location(indices, tried[indices.series])
            each = self.design.each("nll", indices.rows, location, indices.spread)
            tried_nll = self.totals(indices, each)
            is_lower = tried_nll <= nll
            return (
                jnp.where(is_lower, tried, log_scales),
                jnp.where(is_lower, tried_nll, nll),
                jnp.where(is_lower, 1, length / 4),
            )

        # The first step has no length, and only finds −lnL at the start.
        first = (start, jnp.full_like(start, jnp.inf), jnp.zeros_like(start))
        return jax.lax.fori_loop(0, _STEPS + 1, improve, first)[0]

    def safe_step(self, indices: _Indices, log_scales: jax.Array) -> jax.Array:
        """Newton's step, shortened where −lnL is not convex, as it is not in a heavy tail.

        It is at most 1, and at most twice the step of iteratively reweighted least squares.
        """
        gradient, curvature = self.derivatives(indices, log_scales)
        own_scale = log_scales[indices.series]
        location, change = jax.jvp(
            lambda each: self.location(indices, each), (own_scale,), (jnp.ones_like(own_scale),)
        )
        weights, _ = self.design.each("information", indices.rows, location, indices.spread)
        reweighted = self.totals(indices, weights * change**2)
        divisor = jnp.maximum(jnp.maximum(curvature, reweighted / 2), jnp.abs(gradient))
        return -_ratio(gradient, divisor)


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    """A series with no index has 0 over 0, which must give 0 and finite derivatives."""
    return top / jnp.where(bottom > 0, bottom, 1)
