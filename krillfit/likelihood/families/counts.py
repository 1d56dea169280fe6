"""The families of counts: Poisson and negative binomial. The location is ln of the mean, m."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import special

from krillfit.core.model import Floats
from krillfit.likelihood.families import stirling
from krillfit.likelihood.families.family import ErrorFamily, Rows, dispersion_parameter, scipy_stats

# With k/m beyond this a count is Poisson to eight digits, and SciPy's k/(k + m) loses the mean.
_LARGEST_K_PER_MEAN = 1e8


def is_whole(value: float) -> bool:
    return value >= 0 and float(value).is_integer()


class _Count(ErrorFamily):
    is_discrete = True

    def check(self, value: float, *_: float) -> str:
        if is_whole(value):
            return ""
        return (
            f"the value is {value:g}, but must be a whole number, 0 or more, for {self.name} "
            "errors. For a rate, give the count itself and a column `effort`."
        )

    def link(self, expected: Any) -> jax.Array:
        """A count of zero may be set against a prediction of zero."""
        return jnp.log(jnp.where(expected == 0, 1e-100, expected))


class Poisson(_Count):
    name = "poisson"

    def nll(self, rows: Rows, location: jax.Array, _spread: jax.Array) -> jax.Array:
        """Half the deviance, which keeps its digits however large the count."""
        log_ratio = location - jnp.log(jnp.maximum(rows.value, 1))
        half_deviance = rows.value * (jnp.expm1(log_ratio) - log_ratio)
        return jnp.where(rows.value > 0, half_deviance, jnp.exp(location))

    def constant(self, rows: Rows) -> Floats:
        return special.gammaln(rows.value + 1) + rows.value - special.xlogy(rows.value, rows.value)

    def distribution(self, _rows: Rows, location: Floats, _spread: Floats) -> Any:
        return scipy_stats().poisson(np.exp(location))


class NegativeBinomial(_Count):
    """The spread is k, and the variance is m + m²/k."""

    name = "negbin"
    aliases = ("negative binomial", "nbinom", "nbinom2", "nb")
    dispersion = dispersion_parameter("k", 5, 0.1, 1000)

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        """With Stirling's formula for Γ(y + k)/Γ(k), so that it tends to Poisson's as k grows."""
        y, k = rows.value, spread
        mean_term = (k + y) * jax.nn.softplus(location - jnp.log(k))  # (k + y) ln(1 + m/k)
        count_term = (k + y - 0.5) * jnp.log1p(y / k) - y
        remainders = stirling.remainder(k) - stirling.remainder(y + k)
        return mean_term - count_term - y * location + remainders + gammaln(y + 1)

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        mean = np.exp(location)
        k = np.minimum(spread, _LARGEST_K_PER_MEAN * mean)
        return scipy_stats().nbinom(k, k / (k + mean))
