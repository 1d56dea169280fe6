"""The error families. One class gives a family's −lnL, its residuals and its simulated data.

A family sees each row through two numbers: a `location`, which is the model's prediction on the
family's own scale, and a `spread`, which is its dispersion. To add one, subclass `Family` and list
it in `FAMILIES`.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, log_ndtr
from scipy import special

from krillfit.core.model import Floats, Integers, Parameter
from krillfit.core.names import Vocabulary

_HALF_LOG_TAU = math.log(2 * math.pi) / 2
_LONGEST_GAP_BITS = 12  # enough for any number of years that a model may have
Pair = tuple[Any, Any]


class Rows(NamedTuple):
    """What was observed, with an entry for each row."""

    value: Floats
    low: Floats
    high: Floats
    trials: Floats
    stated: Floats  # the spread that the row states, or 1
    previous: Integers  # in its series and place, the row before it in time
    gap: Integers  # the years since that row, or 0 if there is none


def _stats() -> Any:
    from scipy import stats  # slow to import, and not needed for lognormal errors

    return stats


def _logged(name: str, start: float, lower: float, upper: float, unit: str) -> Parameter:
    return Parameter(name, start, lower, upper, scale="log", unit=unit, domain=(1e-9, math.inf))


def _is_count(value: float) -> bool:
    return value >= 0 and float(value).is_integer()


class Family:
    name: str
    aliases: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ("abundance", "index")
    columns: tuple[str, ...] = ("value",)  # those that hold the observation
    dispersion: Parameter | None = None  # what is estimated where rows state no error
    correlation: Parameter | None = None
    is_discrete = False
    is_gaussian = False  # in its location
    is_share = False  # whether the model predicts a proportion

    @property
    def has_sigma(self) -> bool:
        """Whether its spread is a log standard deviation."""
        return self.dispersion is not None and self.dispersion.name == "sigma"

    def dispersion_for(self, _values: Floats) -> Parameter | None:
        return self.dispersion

    def check(self, value: float, _low: float, _high: float, _trials: float) -> str:
        """What is wrong with a row, if anything."""
        return "" if value > 0 else f"the value is {value:g}, but must be positive"

    def spread_from(self, _column: str, _error: float, _value: float) -> float | None:
        """The spread that a sigma, cv or sd stands for, if this family has a use for it."""
        return None

    def link(self, expected: Any) -> jax.Array:
        return jnp.log(expected)

    def locate(self, _rows: Rows, expected: jax.Array, spread: jax.Array, _rho: jax.Array) -> Pair:
        """The location and spread of each row, given all earlier rows."""
        return self.link(expected), spread

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        raise NotImplementedError

    def constant(self, rows: Rows) -> Floats:
        """What `nll` leaves out of −ln of the density, as no parameter acts on it."""
        return np.zeros(len(rows.value))

    def information(self, rows: Rows, location: jax.Array, spread: jax.Array) -> Pair:
        """The curvature of `nll` in location and in ln spread. It steers steps, so may be rough."""

        def curvature(function: Any, at: jax.Array) -> jax.Array:
            slope, bend = jax.jvp(
                jax.grad(lambda a: function(a).sum()), (at,), (jnp.ones_like(at),)
            )
            return jnp.abs(bend) + 1e-6 * slope**2 + 1e-100

        return (
            curvature(lambda a: self.nll(rows, a, spread), location),
            curvature(lambda a: self.nll(rows, location, jnp.exp(a)), jnp.log(spread)),
        )

    def distribution(self, rows: Rows, location: Floats, spread: Floats) -> Any:
        """SciPy's, of the value."""
        raise NotImplementedError

    def tails(self, rows: Rows, location: Floats, spread: Floats) -> Pair:
        """The chances of a value under the one observed, and of one over it."""
        known = self.distribution(rows, location, spread)
        return known.cdf(rows.value - self.is_discrete), known.sf(rows.value)

    def residual(self, rows: Rows, location: Floats, spread: Floats, uniform: Floats) -> Floats:
        """Standard normal if the model is right (Dunn and Smyth 1996)."""
        return normal_score(*self.tails(rows, location, spread), uniform)

    def draw(
        self, rows: Rows, expected: Floats, spread: Floats, rho: Floats, random: np.random.Generator
    ) -> Rows:
        location, spread = map(
            np.asarray, self.locate(rows, *map(jnp.asarray, (expected, spread, rho)))
        )
        values = self.distribution(rows, location, spread).rvs(len(expected), random)
        return rows._replace(value=values.astype(float))

    def typical(self, rows: Rows, expected: Floats) -> Rows:
        """What would be observed with no error."""
        values = expected * (rows.trials if "trials" in self.columns else 1)
        return rows._replace(value=np.round(values) if self.is_discrete else values)


def normal_score(under: Floats, over: Floats, uniform: Floats) -> Floats:
    """Of a point drawn from the probability between two tails. The smaller keeps its digits."""
    between = np.maximum(1 - under - over, 0)
    below, above = under + uniform * between, over + (1 - uniform) * between
    return np.where(below < above, 1, -1) * special.ndtri(
        np.maximum(np.minimum(below, above), 1e-300)
    )


class _Gaussian(Family):
    """Normal, once the value is on the family's scale."""

    is_gaussian = True

    def on_scale(self, value: Any) -> Any:
        return value

    def _z(self, rows: Rows, location: Any, spread: Any) -> Any:
        return (self.on_scale(rows.value) - location) / spread

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        return self._z(rows, location, spread) ** 2 / 2 + jnp.log(spread / rows.stated)

    def constant(self, rows: Rows) -> Floats:
        return np.log(rows.stated) + _HALF_LOG_TAU

    def information(self, rows: Rows, location: jax.Array, spread: jax.Array) -> Pair:
        return spread**-2, 1 + self._z(rows, location, spread) ** 2

    def residual(self, rows: Rows, location: Floats, spread: Floats, _uniform: Floats) -> Floats:
        return np.asarray(self._z(rows, location, spread))


class Normal(_Gaussian):
    name, aliases = "normal", ("gaussian",)
    dispersion = _logged("sd", 1, 1e-6, 1e3, "the value's")

    def dispersion_for(self, values: Floats) -> Parameter:
        size = float(np.std(values) or np.abs(values).max() or 1)
        return dataclasses.replace(self.dispersion, start=size, lower=1e-4 * size, upper=100 * size)

    def check(self, *_: float) -> str:
        return ""

    def spread_from(self, column: str, error: float, value: float) -> float | None:
        return {"sd": error, "cv": error * abs(value)}.get(column)

    def link(self, expected: Any) -> jax.Array:
        return jnp.asarray(expected)

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return _stats().norm(location, spread)


class Lognormal(_Gaussian):
    """The model predicts the median."""

    name = "lognormal"
    aliases: tuple[str, ...] = ("log normal", "lnorm")
    kinds: tuple[str, ...] = ("abundance", "index", "trend")
    dispersion = _logged("sigma", 0.5, 0.01, 3, "log sd")

    def on_scale(self, value: Any) -> Any:
        return np.log(value) if isinstance(value, np.ndarray) else jnp.log(value)

    def spread_from(self, column: str, error: float, value: float) -> float | None:
        cv = error / value if column == "sd" else error
        sigma = error if column == "sigma" else math.sqrt(math.log1p(min(cv, 1e100) ** 2))
        return None if math.isnan(sigma) else sigma

    def constant(self, rows: Rows) -> Floats:
        return super().constant(rows) + np.log(rows.value)

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return _stats().lognorm(spread, scale=np.exp(location))

    def draw(
        self, rows: Rows, expected: Floats, spread: Floats, rho: Floats, random: np.random.Generator
    ) -> Rows:
        return rows._replace(value=expected * np.exp(self._errors(rows, spread, rho, random)))

    def _errors(self, _rows: Rows, spread: Floats, _rho: Floats, random: Any) -> Floats:
        return random.normal(0, spread)


class Autoregressive(Lognormal):
    """Lognormal errors, whose correlation falls by the factor rho with each year between them."""

    name, aliases, kinds = "ar1", ("ar(1)",), ("abundance", "index")
    correlation = Parameter("rho", 0, -0.99, 0.99, domain=(-0.9999, 0.9999))

    def locate(self, rows: Rows, expected: jax.Array, spread: jax.Array, rho: jax.Array) -> Pair:
        # rho to a whole power, by squaring, is smooth through zero and below it.
        carried, square = jnp.where(rows.gap > 0, 1.0, 0), rho
        for bit in range(_LONGEST_GAP_BITS):
            carried, square = carried * jnp.where(rows.gap >> bit & 1, square, 1), square**2
        before = (jnp.log(rows.value / expected) / spread)[rows.previous]
        return jnp.log(expected) + carried * before * spread, spread * jnp.sqrt(1 - carried**2)

    def _errors(self, rows: Rows, spread: Floats, rho: Floats, random: Any) -> Floats:
        carried = np.where(rows.gap > 0, rho**rows.gap, 0)
        errors = shocks = random.normal(0, np.sqrt(1 - carried**2))
        for _ in rows.gap:  # each pass settles one more row of every series
            errors, earlier = shocks + carried * errors[rows.previous], errors
            if np.array_equal(errors, earlier):
                break
        return spread * errors


class Student(Lognormal):
    """ln value has Student's t on four degrees of freedom, so an outlier pulls little."""

    name, aliases, is_gaussian = "student", ("t", "student t", "student's t"), False
    _FREEDOM = 4

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        tails = jnp.log1p(self._z(rows, location, spread) ** 2 / self._FREEDOM)
        return (self._FREEDOM + 1) / 2 * tails + jnp.log(spread / rows.stated)

    def constant(self, rows: Rows) -> Floats:
        return np.log(rows.stated * rows.value) - math.log(3 / 8)

    def information(self, rows: Rows, location: jax.Array, spread: jax.Array) -> Pair:
        weight = (self._FREEDOM + 1) / (self._FREEDOM + self._z(rows, location, spread) ** 2)
        return weight / spread**2, jnp.full_like(spread, 8 / 7)

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return _Exponentiated(_stats().t(self._FREEDOM, location, spread))

    def residual(self, rows: Rows, location: Floats, spread: Floats, uniform: Floats) -> Floats:
        return Family.residual(self, rows, location, spread, uniform)

    def _errors(self, _rows: Rows, spread: Floats, _rho: Floats, random: Any) -> Floats:
        return spread * random.standard_t(self._FREEDOM, len(spread))


@dataclasses.dataclass(frozen=True)
class _Exponentiated:
    logged: Any

    def cdf(self, value: Floats) -> Floats:
        return self.logged.cdf(np.log(value))

    def sf(self, value: Floats) -> Floats:
        return self.logged.sf(np.log(value))

    def ppf(self, chance: Floats) -> Floats:
        return np.exp(self.logged.ppf(chance))


class Censored(Lognormal):
    """A lognormal value, known only to lie between low and high."""

    name, aliases, kinds = "censored", ("interval",), ("abundance", "index")
    columns, is_gaussian = ("low", "high"), False

    def check(self, _value: float, low: float, high: float, _trials: float) -> str:
        if not 0 <= low < high:
            return f"the range is {low:g} to {high:g}, but needs 0 ≤ low < high"
        return (
            "the range is 0 to infinity, which says nothing"
            if high - low == math.inf and not low
            else ""
        )

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        has_low, has_high = rows.low > 0, rows.high < math.inf
        low = (jnp.log(jnp.where(has_low, rows.low, rows.high / 2)) - location) / spread
        high = (jnp.log(jnp.where(has_high, rows.high, rows.low * 2)) - location) / spread
        # Subtract in the lower tail, where no digits are lost.
        is_flipped = ~has_high | (has_low & (low + high > 0))
        near = log_ndtr(jnp.where(is_flipped, -low, high))
        far = log_ndtr(jnp.where(is_flipped, -high, low))
        is_closed = has_low & has_high
        return -near - is_closed * jnp.log(-jnp.expm1(jnp.where(is_closed, far - near, -1)))

    def constant(self, rows: Rows) -> Floats:
        return Family.constant(self, rows)

    def information(self, rows: Rows, location: jax.Array, spread: jax.Array) -> Pair:
        return Family.information(self, rows, location, spread)

    def tails(self, rows: Rows, location: Floats, spread: Floats) -> Pair:
        known = self.distribution(rows, location, spread)
        return known.cdf(rows.low), known.sf(rows.high)

    def residual(self, rows: Rows, location: Floats, spread: Floats, uniform: Floats) -> Floats:
        return Family.residual(self, rows, location, spread, uniform)

    def draw(
        self, rows: Rows, expected: Floats, spread: Floats, rho: Floats, random: np.random.Generator
    ) -> Rows:
        return self.typical(rows, super().draw(rows, expected, spread, rho, random).value)

    def typical(self, rows: Rows, expected: Floats) -> Rows:
        """The class that holds each value: of those that the rows share, or else about its own."""
        edges = np.unique([0, *rows.low, *rows.high, math.inf])
        if np.all(np.searchsorted(edges, rows.high) - np.searchsorted(edges, rows.low) == 1):
            above = np.clip(np.searchsorted(edges, expected), 1, len(edges) - 1)
            return rows._replace(low=edges[above - 1], high=edges[above])
        sides = [expected < rows.low, expected > rows.high]
        return rows._replace(
            low=np.select(sides, [0 * rows.low, rows.high], rows.low),
            high=np.select(sides, [rows.low, math.inf + rows.low], rows.high),
        )


class Gamma(Family):
    name = "gamma"
    dispersion = _logged("cv", 0.5, 0.01, 3, "")

    def spread_from(self, column: str, error: float, value: float) -> float | None:
        return (
            math.sqrt(math.expm1(error**2))
            if column == "sigma"
            else error / (value if column == "sd" else 1)
        )

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        shape, miss = spread**-2, jnp.log(rows.value) - location
        return shape * (jnp.expm1(miss) - miss) + gammaln(shape) - shape * (jnp.log(shape) - 1)

    def constant(self, rows: Rows) -> Floats:
        return np.log(rows.value)

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return _stats().gamma(spread**-2, scale=np.exp(location) * spread**2)


class Poisson(Family):
    name, is_discrete = "poisson", True

    def check(self, value: float, *_: float) -> str:
        return (
            ""
            if _is_count(value)
            else f"the value is {value:g}, but must be a whole number, 0 or more"
        )

    def link(self, expected: Any) -> jax.Array:
        """A count of zero may be set against a prediction of zero."""
        return jnp.log(jnp.where(expected == 0, 1e-100, expected))

    def nll(self, rows: Rows, location: jax.Array, _spread: jax.Array) -> jax.Array:
        """Half the deviance, which keeps its digits however large the count."""
        miss = location - jnp.log(jnp.maximum(rows.value, 1))
        return jnp.where(rows.value > 0, rows.value * (jnp.expm1(miss) - miss), jnp.exp(location))

    def constant(self, rows: Rows) -> Floats:
        return special.gammaln(rows.value + 1) + rows.value - special.xlogy(rows.value, rows.value)

    def distribution(self, _rows: Rows, location: Floats, _spread: Floats) -> Any:
        return _stats().poisson(np.exp(location))


class NegativeBinomial(Poisson):
    """The variance is m + m²/k."""

    name, aliases = "negbin", ("negative binomial", "nbinom", "nbinom2", "nb")
    dispersion = _logged("k", 5, 0.1, 1000, "")

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        count, odds = rows.value, location - jnp.log(spread)
        ways = gammaln(count + spread) - gammaln(spread) - gammaln(count + 1)
        return spread * jax.nn.softplus(odds) + count * jax.nn.softplus(-odds) - ways

    def constant(self, rows: Rows) -> Floats:
        return Family.constant(self, rows)

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return _stats().nbinom(spread, spread / (spread + np.exp(location)))


class _Share(Family):
    """The location is the logit of the predicted proportion."""

    kinds, is_share = ("abundance",), True

    def link(self, expected: Any) -> jax.Array:
        share = jnp.select([expected == 0, expected == 1], [1e-100, 1 - 1e-16], expected)
        return jnp.log(share) - jnp.log1p(-share)


class Binomial(_Share):
    name, columns, is_discrete = "binomial", ("value", "trials"), True

    def check(self, value: float, _low: float, _high: float, trials: float) -> str:
        if not (_is_count(trials) and trials > 0):
            return "its trials must be a whole number, 1 or more"
        if not (_is_count(value) and value <= trials):
            return (
                f"the value is {value:g}, but must be a whole number from 0 to its {trials:g} "
                f"trials"
            )
        return ""

    def nll(self, rows: Rows, location: jax.Array, _spread: jax.Array) -> jax.Array:
        failures = rows.trials - rows.value
        return jax.nn.softplus(-location) * rows.value + jax.nn.softplus(location) * failures

    def constant(self, rows: Rows) -> Floats:
        failures = rows.trials - rows.value
        return np.log(rows.trials + 1) + special.betaln(rows.value + 1, failures + 1)

    def distribution(self, rows: Rows, location: Floats, _spread: Floats) -> Any:
        return _stats().binom(np.asarray(rows.trials, int), special.expit(location))


class Beta(_Share):
    """The variance is p(1 − p)/(1 + phi)."""

    name = "beta"
    dispersion = _logged("phi", 10, 1, 1e4, "")

    def check(self, value: float, *_: float) -> str:
        return (
            ""
            if 0 < value < 1
            else f"the value is {value:g}, but must lie between 0 and 1, and be neither"
        )

    def spread_from(self, column: str, error: float, value: float) -> float | None:
        sd = error * (value if column == "cv" else 1)
        return None if column == "sigma" else value * (1 - value) / max(sd**2, 1e-300) - 1

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        a, b = spread * jax.nn.sigmoid(location), spread * jax.nn.sigmoid(-location)
        kernel = (a - 1) * jnp.log(rows.value) + (b - 1) * jnp.log1p(-rows.value)
        return gammaln(a) + gammaln(b) - gammaln(spread) - kernel

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return _stats().beta(spread * special.expit(location), spread * special.expit(-location))

    def draw(
        self, rows: Rows, expected: Floats, spread: Floats, rho: Floats, random: np.random.Generator
    ) -> Rows:
        drawn = super().draw(rows, expected, spread, rho, random)
        return drawn._replace(
            value=np.clip(drawn.value, 1e-300, 1 - 1e-16)
        )  # it may round to an end


LOGNORMAL = Lognormal()
FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        *(LOGNORMAL, Normal(), Student(), Gamma(), Poisson(), NegativeBinomial(), Binomial()),
        *(Beta(), Censored(), Autoregressive()),
    )
}
NAMES = Vocabulary(
    FAMILIES, {alias: name for name, family in FAMILIES.items() for alias in family.aliases}
)
