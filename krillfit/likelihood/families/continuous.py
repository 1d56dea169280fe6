"""The families of continuous values whose mean the model predicts: normal and gamma."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Floats, Parameter
from krillfit.likelihood.families import stirling
from krillfit.likelihood.families.family import (
    HALF_LOG_2PI,
    ErrorFamily,
    Gaussian,
    Rows,
    dispersion_parameter,
    scipy_stats,
)


class NormalFamily(Gaussian):
    name = "normal"
    aliases = ("gaussian",)
    dispersion = dispersion_parameter("sd", 1, 1e-6, 1e3, "the value's")

    def check(self, *_: float) -> str:
        return ""

    def spread_from(self, column: str, error: float, value: float) -> float | None:
        return {"sd": error, "cv": error * abs(value)}.get(column)

    def spread_of_sum(self, spreads: Sequence[float]) -> float:
        return math.fsum(spreads)

    def dispersion_for(self, values: Floats) -> Parameter:
        size = float(np.std(values) or np.abs(values).max() or 1)
        return dataclasses.replace(self.dispersion, start=size, lower=1e-4 * size, upper=100 * size)

    def link(self, expected: Any) -> jax.Array:
        return jnp.asarray(expected)

    def shifted(self, _rows: Rows, location: jax.Array, shift: jax.Array) -> jax.Array:
        return location * jnp.exp(shift)

    def standardised(self, rows: Rows, location: Any, spread: Any) -> Any:
        return (rows.value - location) / spread

    def constant(self, rows: Rows) -> Floats:
        return np.log(rows.stated) + HALF_LOG_2PI

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return scipy_stats().norm(location, spread)


class Gamma(ErrorFamily):
    """The spread is the CV, so the shape is 1/CV²."""

    name = "gamma"
    dispersion = dispersion_parameter("cv", 0.5, 0.01, 3)
    is_multiplicative = True

    def spread_from(self, column: str, error: float, value: float) -> float | None:
        if column == "sigma":
            return math.sqrt(math.expm1(min(error**2, 700)))
        return error / value if column == "sd" else error

    def nll(self, rows: Rows, location: jax.Array, spread: jax.Array) -> jax.Array:
        shape, log_ratio = spread**-2, jnp.log(rows.value) - location
        normaliser = jnp.log(spread) + HALF_LOG_2PI + stirling.remainder(shape)
        return shape * (jnp.expm1(log_ratio) - log_ratio) + normaliser

    def constant(self, rows: Rows) -> Floats:
        return np.log(rows.value)

    def distribution(self, _rows: Rows, location: Floats, spread: Floats) -> Any:
        return scipy_stats().gamma(spread**-2, scale=np.exp(location) * spread**2)
