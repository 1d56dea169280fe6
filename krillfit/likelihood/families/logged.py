"""The families whose errors act on ln(value). The model predicts the median."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from krillfit.core.model import Flags, Floats, Integers, Parameter
from krillfit.likelihood.families.family import (
    HALF_LOG_2PI,
    ErrorFamily,
    Gaussian,
    Pair,
    Rows,
    dispersion_parameter,
    scipy_stats,
)

_GAP_BITS = 12  # enough for any number of years that a model may have


class _Logged(ErrorFamily):
    dispersion = dispersion_parameter("sigma", 0.5, 0.01, 3, "log sd")
    is_multiplicative = True
    log_sd_per_sigma: float = 1.0

    def spread_from(self, column: str, error: float, value: float) -> float | None:
        if column == "sigma":
            return error
        cv = error / value if column == "sd" else error
        return None if math.isnan(cv) else math.sqrt(math.log1p(min(cv, 1e100) ** 2))

    def standardised(self, rows: Rows, location: Any, spread: Any) -> Any:
        log = np.log if isinstance(rows.value, np.ndarray) else jnp.log
        return (log(rows.value) - location) / spread

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return scipy_stats().lognorm(spread, scale=np.exp(location))

    def whiskers(self, rows: Rows, _location: Floats, dispersion: Floats) -> Pair:
        factor = np.exp(self.log_sd_per_sigma * dispersion)
        return rows.value / factor, rows.value * factor

    def draw(
        self, rows: Rows, expected: Floats, spread: Floats, rho: Floats, random: np.random.Generator
    ) -> Rows:
        return rows._replace(value=expected * np.exp(self._errors(rows, spread, rho, random)))

    def _errors(self, _rows: Rows, spread: Floats, _rho: Floats, random: Any) -> Floats:
        return random.normal(0, spread)


class _LoggedGaussian(_Logged, Gaussian):
    has_closed_form_scale = True

    def constant(self, rows: Rows) -> Floats:
        return np.log(rows.stated) + HALF_LOG_2PI + np.log(rows.value)


class Lognormal(_LoggedGaussian):
    name = "lognormal"
    aliases = ("log normal", "lnorm")
    kinds = ("abundance", "index", "trend")


class Autoregressive(_LoggedGaussian):
    """Lognormal errors, whose correlation is rho to the power of the years between them.

    With z a row's standardised error and c its correlation with the row before it,
    z | earlier rows ~ Normal(c · z_before, 1 − c²).
    """

    name = "ar1"
    aliases = ("ar(1)",)
    correlation = Parameter("rho", 0, -0.99, 0.99, domain=(-0.9999, 0.9999))

    def correlation_for(self, gaps: Integers) -> Parameter:
        """With no rows in consecutive years, −lnL has no slope at rho = 0, so start elsewhere."""
        shortest = min(gaps, default=1)
        start = 0 if shortest <= 1 else min(0.5 ** (1 / shortest), 0.95)
        return dataclasses.replace(self.correlation, start=start)

    def locate(self, rows: Rows, expected: jax.Array, spread: jax.Array, rho: jax.Array) -> Pair:
        c = _correlation_with_previous(rows, rho)
        z_before = (jnp.log(rows.value / expected) / spread)[rows.previous]
        return jnp.log(expected) + c * z_before * spread, spread * jnp.sqrt(1 - c**2)

    def scale_slope(self, rows: Rows, rho: jax.Array) -> jax.Array:
        """A larger scale also lowers the error of the row before."""
        return 1 - _correlation_with_previous(rows, rho)

    def locate_left_out(
        self, rows: Rows, expected: jax.Array, spread: jax.Array, rho: jax.Array
    ) -> Pair:
        """Only a row's two neighbours bear on it. Each adds to its precision."""
        c = _correlation_with_previous(rows, rho)
        z, innovation_variance = jnp.log(rows.value / expected) / spread, 1 - c**2
        precision = (1 / innovation_variance).at[rows.previous].add(c**2 / innovation_variance)
        pull = c * z[rows.previous] / innovation_variance
        pull = pull.at[rows.previous].add(c * z / innovation_variance)
        return jnp.log(expected) + spread * pull / precision, spread / jnp.sqrt(precision)

    def forecast(
        self, rows: Rows, expected: Floats, spread: Floats, rho: Floats, is_known: Flags
    ) -> Floats:
        """The last known error fades by the factor rho in each year."""
        c = np.where(rows.gap > 0, rho**rows.gap, 0)
        known = np.where(is_known, np.log(rows.value / expected) / spread, 0)
        z = _settled(lambda z: np.where(is_known, known, c * z[rows.previous]), known)
        return expected * np.exp(spread * c * z[rows.previous])

    def _errors(self, rows: Rows, spread: Floats, rho: Floats, random: Any) -> Floats:
        c = np.where(rows.gap > 0, rho**rows.gap, 0)
        innovations = random.normal(0, np.sqrt(1 - c**2))
        return spread * _settled(lambda z: innovations + c * z[rows.previous], innovations)


def _correlation_with_previous(rows: Rows, rho: jax.Array) -> jax.Array:
    """rho to the power of each gap. Found by squaring, it is smooth through zero and below it."""
    power, square = jnp.where(rows.gap > 0, 1.0, 0), rho
    for bit in range(_GAP_BITS):
        has_bit = (rows.gap >> bit) & 1
        power, square = power * jnp.where(has_bit, square, 1), square**2
    return power


def _settled(recursion: Callable[[Floats], Floats], z: Floats) -> Floats:
    """Apply a recursion to all series at once. Each pass settles one more row of every series."""
    for _ in range(len(z)):
        z, before = recursion(z), z
        if np.array_equal(z, before):
            break
    return z


class Student(_Logged):
    """ln(value) has Student's t on four degrees of freedom, so an outlier pulls little."""

    name = "student"
    aliases = ("t", "student t", "student's t")
    kinds = ("abundance", "index", "trend")
    _FREEDOM = 4
    log_sd_per_sigma = math.sqrt(_FREEDOM / (_FREEDOM - 2))

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        z = self.standardised(rows, location, spread)
        tails = jnp.log1p(z**2 / self._FREEDOM)
        return (self._FREEDOM + 1) / 2 * tails + jnp.log(spread / rows.stated)

    def constant(self, rows: Rows) -> Floats:
        density_at_zero = 3 / 8
        return np.log(rows.stated * rows.value) - math.log(density_at_zero)

    def information(self, rows: Rows, location: jax.Array, spread: jax.Array) -> Pair:
        """The weights of iteratively reweighted least squares, and Fisher's for ln spread."""
        z = self.standardised(rows, location, spread)
        weight = (self._FREEDOM + 1) / (self._FREEDOM + z**2)
        return weight / spread**2, jnp.full_like(spread, 2 * self._FREEDOM / (self._FREEDOM + 3))

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return _Exponentiated(scipy_stats().t(self._FREEDOM, location, spread))

    def _errors(self, _rows: Rows, spread: Floats, _rho: Floats, random: Any) -> Floats:
        return spread * random.standard_t(self._FREEDOM, len(spread))


@dataclasses.dataclass(frozen=True)
class _Exponentiated:
    """The distribution of a value whose logarithm has the distribution `logged`."""

    logged: Any

    def cdf(self, value: Floats) -> Floats:
        return self.logged.cdf(np.log(value))

    def sf(self, value: Floats) -> Floats:
        return self.logged.sf(np.log(value))

    def ppf(self, chance: Floats) -> Floats:
        return np.exp(self.logged.ppf(chance))


class Censored(_Logged):
    """A lognormal value, known only to lie between low and high."""

    name = "censored"
    aliases = ("interval",)
    columns = ("low", "high")

    def check(self, _value: float, low: float, high: float, _trials: float) -> str:
        if not 0 <= low < high:
            return f"the range is {low:g} to {high:g}, but a censored row needs 0 ≤ low < high."
        if low == 0 and high == math.inf:
            return "the range is 0 to infinity, which says nothing."
        return ""

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        """−ln(Φ(high) − Φ(low)). An open end gets a finite stand-in, which is then not used."""
        has_low, has_high = rows.low > 0, rows.high < math.inf
        low = (jnp.log(jnp.where(has_low, rows.low, rows.high / 2)) - location) / spread
        high = (jnp.log(jnp.where(has_high, rows.high, rows.low * 2)) - location) / spread
        # Subtract in the lower tail, where no digits are lost.
        is_flipped = ~has_high | (has_low & (low + high > 0))
        near = log_ndtr(jnp.where(is_flipped, -low, high))
        far = log_ndtr(jnp.where(is_flipped, -high, low))
        is_closed = has_low & has_high
        return -near - is_closed * jnp.log(-jnp.expm1(jnp.where(is_closed, far - near, -1)))

    def tails(self, rows: Rows, location: Floats, spread: Floats) -> Pair:
        known = self.distribution(rows, location, spread)
        return known.cdf(rows.low), known.sf(rows.high)

    def whiskers(self, rows: Rows, _location: Floats, _dispersion: Floats) -> Pair:
        """There is no value to draw them from."""
        nothing = np.full(len(rows.low), np.nan)
        return nothing, nothing

    def draw(
        self, rows: Rows, expected: Floats, spread: Floats, rho: Floats, random: np.random.Generator
    ) -> Rows:
        return self.typical(rows, super().draw(rows, expected, spread, rho, random).value)

    def typical(self, rows: Rows, expected: Floats) -> Rows:
        """The class that holds each value.

        If the rows share one set of classes, it is one of those. If not, it is the row's own range,
        or all that lies below or above that.
        """
        edges = np.unique([0, *rows.low, *rows.high, math.inf])
        classes_spanned = np.searchsorted(edges, rows.high) - np.searchsorted(edges, rows.low)
        if np.all(classes_spanned == 1):
            above = np.clip(np.searchsorted(edges, expected), 1, len(edges) - 1)
            return rows._replace(low=edges[above - 1], high=edges[above])
        sides = [expected < rows.low, expected > rows.high]
        return rows._replace(
            low=np.select(sides, [0.0, rows.high], rows.low),
            high=np.select(sides, [rows.low, math.inf], rows.high),
        )
