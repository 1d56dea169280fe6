"""Set a model's trajectories against the observations."""

import jax
import jax.numpy as jnp

from krillfit.core.model import Integers
from krillfit.likelihood.index_scale import best_scales
from krillfit.likelihood.observations import Comparison, Design, Observations, weighted_nll


def compare(
    design: Design, observed: Observations, trajectories: jax.Array, parameters: jax.Array
) -> Comparison:
    """Each index is at its best scale."""
    observed = observed.with_shapes(tuple(parameters[places] for places in observed.shapes))
    rows, expected = observed.rows, _expected(design, observed, trajectories)
    if rows.sample is not None:
        expected = design.each("normalised", rows, expected)
    dispersion, correlation = _errors(design, observed, parameters)
    location, spread = design.each("locate", rows, expected, dispersion, correlation)
    information = jnp.zeros(design.size)
    if design.has_index:
        slopes = observed.is_index * design.each("scale_slope", rows, correlation)
        log_scales, information = best_scales(design, observed, expected, location, spread, slopes)
        own_scale = log_scales[observed.series]
        expected = expected * jnp.exp(observed.is_index * own_scale)
        location = design.each("shifted", rows, location, slopes * own_scale)
    nll = weighted_nll(design, observed, location, spread)
    return Comparison(
        expected, dispersion, correlation, location, spread, nll, information, rows.shapes
    )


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
