"""Set a model's trajectories against the observations, with each index at its best scale.

An index is known only up to a scale q. For given trajectories, ln q is set to the value that
minimises the series' −lnL. That leaves the same maximum likelihood estimates as a parameter for q
would, and the same profiles (Walters and Ludwig 1994, Can. J. Fish. Aquat. Sci. 51: 713–722).
"""

import jax
import jax.numpy as jnp

from krillfit.core.model import Integers
from krillfit.likelihood.observations import Comparison, Design, Observations, against

_SCALE_STEPS = 60


def compare(
    design: Design, observed: Observations, trajectories: jax.Array, parameters: jax.Array
) -> Comparison:
    expected = _expected(design, observed, trajectories)
    dispersion, correlation = _errors(design, observed, parameters)
    if not design.has_index:
        return against(design, observed, expected, dispersion, correlation)
    indices = _Indices(design, observed, expected, dispersion, correlation)
    log_scale, information = indices.best_scales()
    return indices.at(log_scale)._replace(scale_information=information)


def _expected(design: Design, observed: Observations, trajectories: jax.Array) -> jax.Array:
    """The total over each row's areas; or for a trend, the yearly factor of its growth."""
    totals = jax.ops.segment_sum(trajectories[observed.cells], observed.owners, 2 * design.size)
    expected, in_last_year = totals.reshape(2, design.size)
    if design.has_trend:
        is_trend = observed.span > 0
        first, last = (jnp.log(jnp.where(is_trend, end, 1)) for end in (expected, in_last_year))
        growth = jnp.exp((last - first) / jnp.where(is_trend, observed.span, 1))
        expected = jnp.where(is_trend, growth, expected)
    return expected * observed.effort if design.has_effort else expected


def _errors(
    design: Design, observed: Observations, parameters: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each row's dispersion, with any extra_sigma; and its correlation."""
    stated = jnp.asarray(observed.rows.stated)
    if not design.spread_varies:
        return stated, jnp.zeros(design.size)

    def parameter(places: Integers, otherwise: jax.Array | float) -> jax.Array:
        return jnp.where(places >= 0, parameters[places], otherwise)

    own, extra = parameter(observed.dispersion, stated), parameter(observed.extra_sigma, 0)
    return jnp.sqrt(own**2 + extra**2), parameter(observed.correlation, 0)


class _Indices:
    """The observations as a function of `log_scale`, which has an entry for each series."""

    def __init__(
        self,
        design: Design,
        observed: Observations,
        expected: jax.Array,
        dispersion: jax.Array,
        correlation: jax.Array,
    ) -> None:
        self._design, self._observed = design, observed
        self._expected, self._dispersion, self._correlation = expected, dispersion, correlation

    def at(self, log_scale: jax.Array) -> Comparison:
        observed = self._observed
        expected = self._expected * jnp.exp(observed.is_index * log_scale[observed.series])
        return against(self._design, observed, expected, self._dispersion, self._correlation)

    def best_scales(self) -> tuple[jax.Array, jax.Array]:
        """Each ln q, and the curvature of −lnL in it. Both are 0 for a series with no index."""
        is_usable = self._observed.is_index & (self._observed.rows.value > 0)
        weights = self._observed.weight
        if self._design.has_closed_form_scales:
            return self._mean_log_ratios(is_usable, weights / self._dispersion**2)

        start, _ = self._mean_log_ratios(is_usable & (self._expected > 0), weights)
        found = jax.lax.fori_loop(0, _SCALE_STEPS, lambda _, s: self._safe_step(s), start)
        # The search itself is not differentiated. Each of Newton's steps from its answer doubles
        # the order of the derivatives that are right, so two give the first three.
        log_scale = self._newton_step(self._newton_step(jax.lax.stop_gradient(found)))
        return log_scale, self._derivatives(log_scale)[1]

    def _by_series(self, values: jax.Array) -> jax.Array:
        observed = self._observed
        return jax.ops.segment_sum(observed.is_index * values, observed.series, self._design.size)

    def _mean_log_ratios(
        self, is_usable: jax.Array, weights: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """The weighted mean of ln(value/expected) in each series, and the sum of its weights."""
        value = self._observed.rows.value
        ratios = jnp.where(is_usable, value, 1) / jnp.where(is_usable, self._expected, 1)
        weights = is_usable * weights
        totals = self._by_series(weights)
        means = self._by_series(weights * jnp.log(ratios)) / jnp.where(totals > 0, totals, 1)
        return means, totals

    def _derivatives(self, log_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The slope and the curvature of each series' −lnL. No series depends on another's q."""
        gradient = jax.grad(lambda each: self.at(each).nll.sum())
        return jax.jvp(gradient, (log_scale,), (jnp.ones_like(log_scale),))

    def _newton_step(self, log_scale: jax.Array) -> jax.Array:
        slope, curvature = self._derivatives(log_scale)
        return log_scale - slope / jnp.where(curvature > 0, curvature, 1)

    def _safe_step(self, log_scale: jax.Array) -> jax.Array:
        """Newton's step, shortened where −lnL is not convex, as it is not in a heavy tail.

        It is at most 1, and at most twice the step of iteratively reweighted least squares.
        """
        slope, curvature = self._derivatives(log_scale)
        here, change = jax.jvp(self.at, (log_scale,), (jnp.ones_like(log_scale),))
        weights, _ = self._design.each(
            "information", self._observed.rows, here.location, here.spread
        )
        reweighted = self._by_series(self._observed.weight * weights * change.location**2)
        divisor = jnp.maximum(jnp.maximum(curvature, reweighted / 2), jnp.abs(slope))
        return log_scale - slope / jnp.where(divisor > 0, divisor, 1)
