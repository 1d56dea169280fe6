"""The three kinds of observation: one definition gives −lnL, residuals and simulated data."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Flags, Floats, Integers

KINDS = ("abundance", "index", "trend")


class Observations(NamedTuple):
    """Observations as arrays with an entry a row. Errors are normal on the log scale."""

    logged: Floats  # ln value, or ln(1 + value) for a trend
    sigma: Floats
    weight: Floats  # multiplies the row's term; 0 leaves the row out
    is_index: Flags
    span: Floats  # the years that a trend covers, and 0 for the other kinds
    series: Integers
    extra: Integers  # the place of the row's extra_sigma among the parameters, or -1
    # Trajectory cells[k] is added to total owners[k]. Row i has totals i and n + i: its
    # abundance in its first and last year.
    cells: Integers
    owners: Integers


class Comparison(NamedTuple):
    """Each observation set against the model."""

    expected: jax.Array  # on the scale of `Observations.logged`
    sigma: jax.Array  # with any extra_sigma
    residual: jax.Array  # (logged − expected) / sigma


def to_log_scale(values: Floats, is_trend: Flags) -> Floats:
    return np.log(values + is_trend)


def from_log_scale(logged: Floats, is_trend: Flags) -> Floats:
    return np.exp(logged) - is_trend


def draw(comparison: Comparison, generator: np.random.Generator) -> Floats:
    """Simulated observations, on the log scale."""
    return generator.normal(np.asarray(comparison.expected), np.asarray(comparison.sigma))


def compare(
    observed: Observations, trajectories: jax.Array, extra_sigma: jax.Array | None
) -> tuple[jax.Array, Comparison]:
    """The terms whose half sum of squares is −lnL, and the comparison behind them.

    There is one term a row, or two where any series has an `extra_sigma`.
    """
    rows = len(observed.logged)
    totals = jax.ops.segment_sum(trajectories[observed.cells], observed.owners, 2 * rows)
    first, last = jnp.log(totals).reshape(2, rows)
    is_trend = observed.span > 0
    expected: jax.Array = jnp.where(
        is_trend, (last - first) / jnp.where(is_trend, observed.span, 1), first
    )

    sigma = jnp.asarray(observed.sigma)
    if extra_sigma is not None:
        sigma = jnp.sqrt(sigma**2 + extra_sigma**2)

    # An index's scale has a closed form: the precision-weighted mean of its log residuals.
    precision = observed.is_index * observed.weight / sigma**2
    total = jax.ops.segment_sum(precision, observed.series, rows)
    offset = jax.ops.segment_sum(precision * (observed.logged - expected), observed.series, rows)
    expected += observed.is_index * (offset / jnp.where(total > 0, total, 1))[observed.series]

    residual = (jnp.asarray(observed.logged) - expected) / sigma
    terms = [residual]
    if extra_sigma is not None:
        # ln(σ_total/σ) is never negative, so it too can be written as half a square.
        inflated = extra_sigma > 0
        ratio = jnp.where(inflated, extra_sigma, 1) / observed.sigma
        terms.append(jnp.where(inflated, jnp.sqrt(jnp.log1p(ratio**2)), 0))
    weighted = [term * jnp.sqrt(observed.weight) for term in terms]
    return jnp.concatenate(weighted), Comparison(expected, sigma, residual)
