"""Predict some observations from the others: forecasts, and leave-one-out densities."""

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Flags, Floats
from krillfit.likelihood.observations import Comparison, Design, Observations, weighted_nll

# A row that holds more than this share of what is known of its index's scale is its only row.
_ALL_OF_IT = 1 - 1e-9


def forecasts(observed: Observations, comparison: Comparison, is_known: Flags) -> Floats:
    """The point forecast of each row's value, given the model and the earlier known rows."""
    arrays = (comparison.expected, comparison.dispersion, comparison.correlation, is_known)
    with np.errstate(all="ignore"):
        return Design.of(observed).each("forecast", observed.rows, *arrays, xp=np)


def scale_slopes(design: Design, observed: Observations, comparison: Comparison) -> jax.Array:
    """The slope of each row's location in ln of its index's scale."""

    def location(log_factor: jax.Array) -> jax.Array:
        return design.each("locate", observed.rows, *_rescaled(observed, comparison, log_factor))[0]

    return jax.jacfwd(location)(0.0)


def left_out_nll(design: Design, observed: Observations, comparison: Comparison) -> jax.Array:
    """−ln p(row | all other rows), less its constant, as leave-one-out cross-validation needs it.

    An index's scale was fitted to the row too. Let H be the curvature of −lnL in ln(scale), and let
    g and h be the slope and the curvature of the row's own part. With the scale integrated over
    what the other rows say of it, the row's −ln density gains g²/2(H − h) + ½ ln(H/(H − h)).
    That is exact for normal errors on logarithms, and Laplace's approximation for the rest.
    """

    def given_others(log_factor: jax.Array | float) -> jax.Array:
        arrays = _rescaled(observed, comparison, log_factor)
        location, spread = design.each("locate_left_out", observed.rows, *arrays)
        return weighted_nll(design, observed, location, spread)

    nll = given_others(0.0)
    if not design.has_index:
        return nll
    slope, curvature = jax.jvp(jax.jacfwd(given_others), (0.0,), (1.0,))
    whole = comparison.scale_information[observed.series]
    has_others = observed.is_index & (whole > 0) & (curvature < _ALL_OF_IT * whole)
    rest = jnp.where(has_others, whole - curvature, 1)
    gain = slope**2 / (2 * rest) + jnp.log(jnp.where(has_others, whole, 1) / rest) / 2
    return nll + jnp.where(has_others, gain, 0)


def _rescaled(
    observed: Observations, comparison: Comparison, log_factor: jax.Array | float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """What a family's `locate` takes, with every index's scale multiplied by a factor."""
    expected = comparison.expected * jnp.exp(observed.is_index * log_factor)
    return expected, comparison.dispersion, comparison.correlation
