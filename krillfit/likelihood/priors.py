"""Priors, as a fit's TOML writes them: `uniform`, `loguniform`, `normal(0.5, 0.1)` and so on.

Each is a density of the parameter in its own units, cut off at the parameter's bounds.
"""

import math
import re
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py, xlogy
from jax.scipy.stats import norm

from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Floats, Parameter

_FORMS = {
    "uniform": "uniform",
    "loguniform": "loguniform",
    "normal": "normal(mean, sd)",
    "lognormal": "lognormal(mean of the log, sd of the log)",
    "beta": "beta(a, b)",
}


@dataclass(frozen=True)
class Prior:
    family: str
    first: float = math.nan
    second: float = math.nan

    def __str__(self) -> str:
        return self.family + (
            "" if math.isnan(self.first) else f"({self.first:g}, {self.second:g})"
        )

    @property
    def is_flat(self) -> bool:
        return self.family in ("uniform", "loguniform")

    def log_density(self, value: Any) -> jax.Array:
        """Up to a constant, which leaves a normal's as −z²/2."""
        if self.family == "uniform":
            return 0 * value
        if self.family == "loguniform":
            return -jnp.log(value)
        if self.family == "beta":
            return xlogy(self.first - 1, value) + xlog1py(self.second - 1, -value)
        on_scale = jnp.log(value) if self.family == "lognormal" else value
        density = norm.logpdf(on_scale, self.first, self.second) - norm.logpdf(0, 0, self.second)
        return density - (on_scale if self.family == "lognormal" else 0)

    def distribution(self, lower: float, upper: float) -> "Truncated":
        from scipy import stats  # slow to import

        first, second = self.first, self.second
        whole = {
            "uniform": lambda: stats.uniform(lower, upper - lower),
            "loguniform": lambda: stats.loguniform(lower, upper),
            "normal": lambda: stats.truncnorm(
                (lower - first) / second, (upper - first) / second, first, second
            ),
            "lognormal": lambda: stats.lognorm(second, scale=math.exp(first)),
            "beta": lambda: stats.beta(first, second),
        }
        return Truncated(whole[self.family](), lower, upper)

    def constant(self, lower: float, upper: float) -> float:
        """What −`log_density` leaves out of −ln of the density."""
        known = self.distribution(lower, upper)
        middle = known.quantiles(np.array(0.5))
        return float(self.log_density(middle) - known.whole.logpdf(middle) + math.log(known.mass))


@dataclass(frozen=True)
class Truncated:
    """One of SciPy's distributions, cut off at a parameter's bounds."""

    whole: Any
    lower: float
    upper: float

    @property
    def mass(self) -> float:
        return float(self.whole.cdf(self.upper) - self.whole.cdf(self.lower))

    def cdf(self, values: Floats) -> Floats:
        return (self.whole.cdf(values) - self.whole.cdf(self.lower)) / self.mass

    def tail(self, value: float) -> float:
        """The chance of anything beyond this value, on whichever side has less."""
        below = self.whole.cdf(value) - self.whole.cdf(self.lower)
        above = self.whole.sf(value) - self.whole.sf(self.upper)
        return float(min(below, above) / self.mass)

    def quantiles(self, chances: Floats) -> Floats:
        found = self.whole.ppf(self.whole.cdf(self.lower) + chances * self.mass)
        return np.clip(found, self.lower, self.upper)


def prior_of(parameter: Parameter) -> Prior:
    """By default it is uniform on the parameter's scale."""
    if parameter.prior is None:
        return Prior("loguniform" if parameter.scale == "log" else "uniform")
    text, where = parameter.prior, f"the prior of {parameter.name}"
    name, _, arguments = text.casefold().partition("(")
    family = re.sub(r"[\s_-]", "", name)
    if family not in _FORMS:
        raise InputError(f"{where}: " + unknown("distribution", name.strip(), _FORMS))
    try:
        numbers = [float(part) for part in arguments.strip().removesuffix(")").split(",") if part]
    except ValueError:
        numbers = [math.nan]
    positive = numbers if family == "beta" else numbers[1:]
    is_sound = all(map(math.isfinite, numbers)) and all(number > 0 for number in positive)
    if not is_sound or len(numbers) != 2 * ("(" in _FORMS[family]):
        raise InputError(
            f"{where} is '{text}'. Write {_FORMS[family]}; an sd, a or b must be positive."
        )
    if family.startswith("log") and parameter.lower <= 0:
        raise InputError(f"{where} is {family}, so its lower bound must be positive.")
    if family == "beta" and (parameter.lower < 0 or parameter.upper > 1):
        raise InputError(f"{where} is beta, so its bounds must lie within 0 and 1.")
    return Prior(family, *numbers)
