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

    def log_density(self, value: Any, xp: Any = jnp) -> jax.Array:
        """Up to a constant. `xp` is jax.numpy or numpy."""
        if self.family == "uniform":
            return 0 * value
        if self.family == "normal":
            return -(((value - self.first) / self.second) ** 2) / 2
        if self.family == "beta":
            return (self.first - 1) * xp.log(value) + (self.second - 1) * xp.log1p(-value)
        logged = xp.log(value)
        if self.family == "lognormal":
            return -logged - ((logged - self.first) / self.second) ** 2 / 2
        return -logged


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


def tabulated(parameter: Parameter, edges: Floats) -> Floats:
    """The prior's mass between `edges`, which span the bounds on the parameter's scale."""
    middles = (edges[1:] + edges[:-1]) / 2
    is_log = parameter.scale == "log"
    logs = np.asarray(prior_of(parameter).log_density(np.exp(middles) if is_log else middles, np))
    logs = logs + middles * is_log
    masses = np.exp(logs - logs.max()) * np.diff(edges)
    return masses / masses.sum()
