"""Predict some observations from the others: forecasts, and leave-one-out densities."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling.jit import jit
from krillfit.core.model import Flags, Floats
from krillfit.likelihood.families import LOGNORMAL
from krillfit.likelihood.observations import Comparison, Design, Observations, weighted_nll

# A row that holds more than this share of what is known of its index's scale is its only row.
_ALL_OF_IT = 1 - 1e-9


def forecasts(observed: Observations, comparison: Comparison, is_known: Flags) -> Floats:
    """The point forecast of each row's value, given the model and the earlier known rows."""
    arrays = (comparison.expected, comparison.dispersion, comparison.correlation, is_known)
    with np.errstate(all="ignore"):
        return Design.of(observed).each("forecast", observed.rows, *arrays, xp=np)


def scale_slopes(observed: Observations, comparison: Comparison) -> Floats:
    """The slope of each row's location in ln of its index's scale."""
    design = Design.of(observed)
    if _is_lognormal(design):
        return observed.is_index.astype(float)
    return np.asarray(_scale_derivatives(design)(observed, comparison)[0])


def scale_weights(observed: Observations, comparison: Comparison) -> Floats:
    """Each row's part of the information on ln of its index's scale."""
    design = Design.of(observed)
    if _is_lognormal(design):
        return observed.is_index * observed.weight / comparison.dispersion**2
    return np.asarray(_scale_derivatives(design)(observed, comparison)[1])


def _is_lognormal(design: Design) -> bool:
    """Whether all indices are, so that nothing need be compiled."""
    return all(family is LOGNORMAL for family, _ in design.of_indices().families())


@functools.lru_cache(maxsize=8)
def _scale_derivatives(design: Design) -> Callable[..., tuple[jax.Array, jax.Array]]:
    def derivatives(observed: Observations, comparison: Comparison) -> Any:
        def total(log_factors: jax.Array) -> tuple[jax.Array, jax.Array]:
            arrays = _rescaled(observed, comparison, log_factors)
            location, spread = design.each("locate", observed.rows, *arrays)
            shaped = observed.with_shapes(comparison.shapes)
            return weighted_nll(design, shaped, location, spread).sum(), location

        # Every row has a factor of its own, and all the factors move together.
        here, together = jnp.zeros(design.size), jnp.ones(design.size)
        _, (weights, slopes) = jax.jvp(jax.grad(total, has_aux=True), (here,), (together,))
        return slopes, weights

    return jit(derivatives)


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
        return weighted_nll(design, observed.with_shapes(comparison.shapes), location, spread)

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
