"""What every error family provides.

A family sees each row through two numbers. Its `location` is the model's prediction on the family's
own scale, such as the logarithm. Its `spread` is the dispersion, such as a standard deviation.

A family must give `nll` and `distribution`. Everything else has a default that follows from those
two if rows are independent: residuals, simulation, forecasts, leave-one-out densities and whiskers.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from krillfit.core.model import Flags, Floats, Integers, Parameter

HALF_LOG_2PI = math.log(2 * math.pi) / 2
Pair = tuple[Any, Any]


class Rows(NamedTuple):
    """What was observed, with an entry for each row."""

    value: Floats
    low: Floats
    high: Floats
    trials: Floats  # 1 where the family has none
    stated: Floats  # the spread that the row states, or 1
    previous: Integers  # in its series and place, the row before it in time
    gap: Integers  # the years since that row, or 0 if there is none
    # These two are only for compositions, whose rows are together and in the order of their bins.
    sample: Any = None  # the number of the row's composition, within its family
    size: Any = None  # that composition's effective sample size, n
    shapes: tuple[Any, ...] = ()  # the parameters of a user's family, once they are known

    def at(self, index: Any) -> "Rows":
        return jax.tree.map(lambda column: column[index], self)


class ErrorFamily:
    name: str
    aliases: tuple[str, ...] = ()
    kinds: tuple[str, ...] = ("abundance", "index")
    columns: tuple[str, ...] = ("value",)  # those that hold the observation
    dispersion: Parameter | None = None  # what is estimated where rows state no error
    correlation: Parameter | None = None
    shape_names: tuple[str, ...] = ()  # further parameters, which reach it as `rows.shapes`
    has_residuals = True
    is_discrete = False
    is_share = False  # whether the model predicts a proportion
    is_composition = False  # whether the rows of one series, area and year are one observation
    is_multiplicative = False  # whether errors of prediction are measured on logarithms
    is_gaussian = False  # whether `nll` is half a square in the location
    has_closed_form_scale = False  # whether an index's best scale is a weighted least squares fit
    # Where the spread is a `sigma`: the standard deviation of ln(value) for each unit of it.
    log_sd_per_sigma: float | None = None

    def __str__(self) -> str:
        return self.name

    @property
    def has_sigma(self) -> bool:
        return self.log_sd_per_sigma is not None

    @property
    def is_count(self) -> bool:
        return self.is_discrete and not self.is_share

    # Reading a table of observations

    def check(self, value: float, _low: float, _high: float, _trials: float) -> str:
        """What is wrong with a row and how to mend it, or nothing."""
        if value > 0:
            return ""
        problem = f"the value is {value:g}, but must be positive for {self.name} errors."
        if value < 0:
            return problem
        return (
            f'{problem} For counts, give family = "negbin" for this file in the fit\'s TOML; or '
            'give zeros = "skip", or a small number.'
        )

    def spread_from(self, _column: str, _error: float, _value: float) -> float | None:
        """The spread that a sigma, cv or sd stands for, if this family has a use for it."""
        return None

    def spread_of_sum(self, spreads: Sequence[float]) -> float:
        """Repeats are seldom independent, so their sum has the same CV as they have."""
        return math.fsum(spreads) / len(spreads)

    def dispersion_for(self, _values: Floats) -> Parameter | None:
        """The parameter to estimate, for a series with these values."""
        return self.dispersion

    def correlation_for(self, _gaps: Integers) -> Parameter:
        """If it has a `correlation`: that, for a series with these years between its rows."""
        raise NotImplementedError

    # The likelihood, in JAX

    def normalised(self, _rows: Rows, expected: jax.Array) -> jax.Array:
        """What the family expects of each row, from the model's own values."""
        return expected

    def link(self, expected: Any) -> jax.Array:
        return jnp.log(expected)

    def locate(self, _rows: Rows, expected: jax.Array, spread: jax.Array, _rho: jax.Array) -> Pair:
        """The location and spread of each row, given all earlier rows."""
        return self.link(expected), spread

    def locate_left_out(
        self, rows: Rows, expected: jax.Array, spread: jax.Array, rho: jax.Array
    ) -> Pair:
        """The location and spread of each row, given all other rows."""
        return self.locate(rows, expected, spread, rho)

    def scale_slope(self, _rows: Rows, rho: jax.Array) -> jax.Array:
        """An index's scale q shifts each row's location by this times ln q."""
        return jnp.ones_like(rho)

    def shifted(self, _rows: Rows, location: jax.Array, shift: jax.Array) -> jax.Array:
        """The location after such a shift. Where it is a logarithm, that is their sum."""
        return location + shift

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        """−ln of each row's density, less its `constant`."""
        raise NotImplementedError

    def constant(self, rows: Rows) -> Floats:
        """What `nll` leaves out of −ln of the density, as no parameter acts on it."""
        return np.zeros(len(rows.value))

    def information(self, rows: Rows, location: jax.Array, spread: jax.Array) -> Pair:
        """A positive curvature of `nll` in location, and one in ln spread.

        They only steer the solvers' steps, so they may be rough.
        """
        return (
            _curvature(lambda moved: self.nll(rows, moved, spread), location),
            _curvature(lambda moved: self.nll(rows, location, jnp.exp(moved)), jnp.log(spread)),
        )

    # Checks and simulation, in NumPy

    def distribution(self, rows: Rows, location: Floats, spread: Floats) -> Any:
        """SciPy's distribution of the value."""
        raise NotImplementedError

    def tails(self, rows: Rows, location: Floats, spread: Floats) -> Pair:
        """The chance of a value under the one observed, and that of a value over it."""
        known = self.distribution(rows, location, spread)
        return known.cdf(rows.value - self.is_discrete), known.sf(rows.value)

    def residual(self, rows: Rows, location: Floats, spread: Floats, uniform: Floats) -> Floats:
        """The quantile residual, which is standard normal if the model is right.

        Dunn and Smyth (1996), Journal of Computational and Graphical Statistics 5: 236–244.
        """
        return normal_score(*self.tails(rows, location, spread), uniform)

    def forecast(
        self, rows: Rows, expected: Floats, _spread: Floats, _rho: Floats, _is_known: Flags
    ) -> Floats:
        """The point forecast of each value, given those earlier rows that are known."""
        return expected * rows.trials

    def whiskers(self, rows: Rows, location: Floats, dispersion: Floats) -> Pair:
        """One standard deviation below each value, and one above it."""
        known = self.distribution(rows, location, dispersion)
        sd, (least, most) = known.std(), known.support()
        return np.maximum(rows.value - sd, least), np.minimum(rows.value + sd, most)

    def quantiles(self, rows: Rows, location: Floats, spread: Floats, chances: Floats) -> Floats:
        """Of a new observation."""
        return self.distribution(rows, location, spread).ppf(chances)

    def draw(
        self, rows: Rows, expected: Floats, spread: Floats, rho: Floats, random: np.random.Generator
    ) -> Rows:
        """The rows, with values that are simulated from the model."""
        location = np.asarray(self.link(expected))
        values = self.distribution(rows, location, spread).rvs(len(expected), random)
        return rows._replace(value=values.astype(float))

    def typical(self, rows: Rows, expected: Floats) -> Rows:
        """The rows, with what would be observed if there were no error."""
        values = expected * rows.trials
        return rows._replace(value=np.round(values) if self.is_discrete else values)


class Gaussian(ErrorFamily):
    """A family that is normal, once the value is on its own scale."""

    is_gaussian = True

    def standardised(self, rows: Rows, location: Any, spread: Any) -> Any:
        raise NotImplementedError

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        return self.standardised(rows, location, spread) ** 2 / 2 + jnp.log(spread / rows.stated)

    def information(self, rows: Rows, location: jax.Array, spread: jax.Array) -> Pair:
        return spread**-2, 1 + self.standardised(rows, location, spread) ** 2

    def residual(self, rows: Rows, location: Floats, spread: Floats, _uniform: Floats) -> Floats:
        return np.asarray(self.standardised(rows, location, spread))


def _curvature(nll: Callable[[jax.Array], jax.Array], at: jax.Array) -> jax.Array:
    gradient = jax.grad(lambda moved: nll(moved).sum())
    slope, second_derivative = jax.jvp(gradient, (at,), (jnp.ones_like(at),))
    return jnp.abs(second_derivative) + 1e-6 * slope**2 + 1e-100


def normal_score(under: Floats, over: Floats, uniform: Floats) -> Floats:
    """The normal quantile of a point that is drawn from the probability between two tails."""
    between = np.maximum(1 - under - over, 0)
    below, above = under + uniform * between, over + (1 - uniform) * between
    # The smaller tail keeps its digits.
    smaller = np.maximum(np.minimum(below, above), 1e-300)
    return np.where(below < above, 1, -1) * special.ndtri(smaller)


def scipy_stats() -> Any:
    from scipy import stats  # slow to import, and not needed for lognormal errors

    return stats


def dispersion_parameter(
    name: str, start: float, lower: float, upper: float, unit: str = ""
) -> Parameter:
    return Parameter(name, start, lower, upper, scale="log", unit=unit, domain=(1e-9, math.inf))
