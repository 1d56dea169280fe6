"""The families of compositions, such as the shares of a sample at each age or length.

The rows of one series, area and year are one observation. With the effective sample size n, bin b
has the count x = n·value, which need not be whole. The model's values are scaled to shares p that
add up to 1, and a row's location is ln p.

Either density is that of independent counts with the means n·p, given that they add up to n:

    multinomial             = Π Poisson(x; n·p) / Poisson(n; n),
    Dirichlet-multinomial   = Π NegBin(x; n·p, k = θ·n·p) / NegBin(n; n, k = θ·n).

So each row has a part of −lnL of its own, and carries the share `value` of the divisor. The second
is the linear form of Thorson et al. (2017), Fisheries Research 192: 84–93.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from krillfit.core.model import Floats
from krillfit.likelihood.families.counts import NegativeBinomial
from krillfit.likelihood.families.family import (
    ErrorFamily,
    Pair,
    Rows,
    dispersion_parameter,
    scipy_stats,
)

_EMPTY_BIN = 1e-30  # stands for a share of zero, whose logarithm would have no derivatives


def _samples(rows: Rows) -> Iterator[slice]:
    edges = [*np.unique(rows.sample, return_index=True)[1], len(rows.sample)]
    return map(slice, edges[:-1], edges[1:])


def _from_here_up(rows: Rows, values: Floats) -> Floats:
    """For each row, the sum over its own bin and the higher ones."""
    return np.concatenate([np.cumsum(values[own][::-1])[::-1] for own in _samples(rows)])


class _Composition(ErrorFamily):
    kinds = ("abundance",)
    is_composition = is_share = is_discrete = True

    def check(self, value: float, *_: float) -> str:
        return "" if value >= 0 else f"the value is {value:g}, but a share cannot be negative."

    def normalised(self, rows: Rows, expected: jax.Array) -> jax.Array:
        totals = jax.ops.segment_sum(expected, rows.sample, len(expected))
        shares = expected / totals[rows.sample]
        return jnp.where(expected == 0, _EMPTY_BIN, jnp.where(expected > 0, shares, jnp.nan))

    def _given_lower_bins(
        self, trials: Floats, own: Floats, higher: Floats, theta_n: Floats
    ) -> Any:
        """The distribution of a bin's count, when `trials` are left for it and the higher bins."""
        raise NotImplementedError

    def _variance_factor(self, _size: Floats, _theta: Floats) -> Any:
        """By which a share's variance exceeds the multinomial's."""
        return 1

    def _chances(self, shares: Floats, _theta_n: float, _random: np.random.Generator) -> Floats:
        """Of each bin, in one simulated sample."""
        return shares

    def tails(self, rows: Rows, location: Floats, spread: Floats) -> Pair:
        """Bin by bin, with the counts rounded (Trijoulet et al. 2023, Fisheries Research 257).

        The last bin holds whatever is left, so it has no residual.
        """
        counts, shares = np.round(rows.size * rows.value), np.exp(location)
        left = _from_here_up(rows, counts)
        is_last = np.append(np.diff(rows.sample) != 0, True)
        higher = np.where(is_last, 1, np.roll(_from_here_up(rows, shares), -1))
        totals = np.bincount(rows.sample, counts)[rows.sample]
        known = self._given_lower_bins(left.astype(int), shares, higher, spread * totals)
        return np.where(is_last, np.nan, known.cdf(counts - 1)), known.sf(counts)

    def whiskers(self, rows: Rows, location: Floats, dispersion: Floats) -> Pair:
        share = np.exp(location)
        factor = self._variance_factor(rows.size, dispersion)
        sd = np.sqrt(share * (1 - share) / rows.size * factor)
        return np.maximum(rows.value - sd, 0), np.minimum(rows.value + sd, 1)

    def draw(
        self,
        rows: Rows,
        expected: Floats,
        spread: Floats,
        _rho: Floats,
        random: np.random.Generator,
    ) -> Rows:
        """A sample has n animals, to the nearest whole number."""
        values = np.zeros(len(expected))
        for own in _samples(rows):
            count = max(round(rows.size[own.start]), 1)
            chances = self._chances(expected[own], spread[own.start] * count, random)
            values[own] = random.multinomial(count, chances / chances.sum()) / count
        return rows._replace(value=values)

    def typical(self, rows: Rows, expected: Floats) -> Rows:
        return rows._replace(value=expected)


class Multinomial(_Composition):
    name = "multinomial"

    def nll(self, rows: Rows, location: jax.Array, _spread: jax.Array) -> jax.Array:
        """Half of Poisson's deviance."""
        log_value = jnp.log(jnp.where(rows.value > 0, rows.value, 1))
        return rows.size * (jnp.exp(location) - rows.value + rows.value * (log_value - location))

    def constant(self, rows: Rows) -> Floats:
        counts = rows.size * rows.value
        of_total = rows.value * special.gammaln(rows.size + 1)
        return special.gammaln(counts + 1) - special.xlogy(counts, rows.value) - of_total

    def _given_lower_bins(self, trials: Floats, own: Floats, higher: Floats, _: Floats) -> Any:
        return scipy_stats().binom(trials, own / (own + higher))


class DirichletMultinomial(_Composition):
    """The spread is θ. A sample tells as much as a multinomial one of size (1 + θn)/(1 + θ)."""

    name = "dirichlet_multinomial"
    dispersion = dispersion_parameter("theta", 1, 0.01, 100)

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        def negbin(count: Any, log_mean: jax.Array) -> jax.Array:
            k = spread * jnp.exp(log_mean)
            return NegativeBinomial().nll(rows._replace(value=count), log_mean, k)

        n, log_n = rows.size, jnp.log(rows.size)
        return negbin(n * rows.value, log_n + location) - rows.value * negbin(n, log_n)

    def _given_lower_bins(
        self, trials: Floats, own: Floats, higher: Floats, theta_n: Floats
    ) -> Any:
        return scipy_stats().betabinom(trials, theta_n * own, theta_n * higher)

    def _variance_factor(self, size: Floats, theta: Floats) -> Any:
        return size * (1 + theta) / (1 + theta * size)

    def _chances(self, shares: Floats, theta_n: float, random: np.random.Generator) -> Floats:
        return random.dirichlet(theta_n * shares)
