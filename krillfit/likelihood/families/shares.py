"""The families of proportions: binomial and beta. The location is the logit of the proportion."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from krillfit.core.model import Floats
from krillfit.likelihood.families import stirling
from krillfit.likelihood.families.counts import is_whole
from krillfit.likelihood.families.family import (
    HALF_LOG_2PI,
    ErrorFamily,
    Rows,
    dispersion_parameter,
    scipy_stats,
)

_UNDER_ONE = 1 - 1e-16


class _Share(ErrorFamily):
    kinds = ("abundance",)
    is_share = True

    def link(self, expected: Any) -> jax.Array:
        share = jnp.where(expected == 0, 1e-100, jnp.where(expected == 1, _UNDER_ONE, expected))
        return jnp.log(share) - jnp.log1p(-share)


class Binomial(_Share):
    name = "binomial"
    columns = ("value", "trials")
    is_discrete = True

    def check(self, value: float, _low: float, _high: float, trials: float) -> str:
        if not (is_whole(trials) and trials > 0):
            return (
                "its trials must be a whole number, 1 or more, for binomial errors. To leave out "
                "rows with no trials, give above = { trials = 0 } for this file in the fit's TOML."
            )
        if not (is_whole(value) and value <= trials):
            return (
                f"the value is {value:g}, but must be a whole number from 0 to its {trials:g} "
                "trials, for binomial errors."
            )
        return ""

    def nll(self, rows: Rows, location: jax.Array, _spread: jax.Array) -> jax.Array:
        failures = rows.trials - rows.value
        return jax.nn.softplus(-location) * rows.value + jax.nn.softplus(location) * failures

    def constant(self, rows: Rows) -> Floats:
        failures = rows.trials - rows.value
        return np.log(rows.trials + 1) + special.betaln(rows.value + 1, failures + 1)

    def distribution(self, rows: Rows, location: Floats, _spread: Floats) -> Any:
        return scipy_stats().binom(np.asarray(rows.trials, int), special.expit(location))


class Beta(_Share):
    """The spread is the precision φ, and the variance is p(1 − p)/(1 + φ)."""

    name = "beta"
    dispersion = dispersion_parameter("phi", 10, 1, 1e4)

    def check(self, value: float, *_: float) -> str:
        if 0 < value < 1:
            return ""
        problem = f"the value is {value:g}, but must lie between 0 and 1 for beta errors"
        if value not in (0, 1):
            return f"{problem}. For percentages, give scale = {{ value = 0.01 }}."
        return (
            f"{problem}, and be neither. If the numbers behind the shares are known, use the "
            "family binomial with a column `trials`. If not, move such values inside with "
            f'values.value = {{ "{value:g}" = {0.999 if value else 0.001} }} for this file in the '
            "fit's TOML."
        )

    def spread_from(self, column: str, error: float, value: float) -> float | None:
        if column == "sigma":
            return None
        sd = error * value if column == "cv" else error
        return value * (1 - value) / max(sd**2, 1e-300) - 1

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        """With Stirling's formula for the beta function B(a, b), where a = φp and b = φ(1 − p)."""
        log_p, log_q = -jax.nn.softplus(-location), -jax.nn.softplus(location)
        log_y, log_rest = jnp.log(rows.value), jnp.log1p(-rows.value)
        a, b = spread * jnp.exp(log_p), spread * jnp.exp(log_q)
        misfit = a * (log_p - log_y) + b * (log_q - log_rest)
        normaliser = HALF_LOG_2PI - (jnp.log(spread) + log_p + log_q) / 2
        remainders = stirling.remainder(a) + stirling.remainder(b) - stirling.remainder(spread)
        return misfit + normaliser + remainders + log_y + log_rest

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        a, b = spread * special.expit(location), spread * special.expit(-location)
        return scipy_stats().beta(a, b)

    def draw(
        self, rows: Rows, expected: Floats, spread: Floats, rho: Floats, random: np.random.Generator
    ) -> Rows:
        drawn = super().draw(rows, expected, spread, rho, random)
        # A draw may round to 0 or 1, which has no density.
        return drawn._replace(value=np.clip(drawn.value, 1e-300, _UNDER_ONE))
