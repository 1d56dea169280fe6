"""A user's `Family`, as the engine sees an error family."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling.program import Program
from krillfit.core.errors import InputError
from krillfit.core.family import Family
from krillfit.core.model import Floats
from krillfit.likelihood.families.family import ErrorFamily, Pair, Rows

_DRAWS = 1000  # for each row, where they stand in for a distribution function
_JUST_UNDER = 1e-9  # of a value, to leave out any probability that lies exactly on it


class OwnFamily(ErrorFamily):
    """Two are equal if their densities compute the same, so they can share compiled code."""

    def __init__(self, declared: Family) -> None:
        self._declared = declared
        self.name, self.shape_names = declared.name, tuple(declared.parameters)
        self.has_residuals = declared.cdf is not None or declared.draw is not None

    @functools.cached_property
    def _log_density(self) -> Program:
        examples = np.ones(2 + len(self.shape_names))
        program = Program(self._declared.log_density, *examples, is_foreign=True)
        if getattr(program.shapes, "shape", None) != ():
            raise InputError(f"the log_density of {self.name} must give one number for one value.")
        return program

    def __repr__(self) -> str:
        declared = self._declared
        return repr((self.name, self.shape_names, declared.is_positive, self._log_density.digest))

    def __hash__(self) -> int:
        return hash(repr(self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, OwnFamily) and repr(self) == repr(other)

    def __reduce__(self) -> tuple[Any, ...]:
        return OwnFamily, (self._declared,)

    def check(self, *_: float) -> str:
        return ""

    def link(self, expected: Any) -> jax.Array:
        return jnp.log(expected) if self._declared.is_positive else jnp.asarray(expected)

    def shifted(self, _rows: Rows, location: jax.Array, shift: jax.Array) -> jax.Array:
        return location + shift if self._declared.is_positive else location * jnp.exp(shift)

    def _arguments(self, rows: Rows, location: Any, xp: Any = np) -> list[Any]:
        """`expected` and the parameters, all of one shape."""
        expected = xp.exp(location) if self._declared.is_positive else location
        return list(xp.broadcast_arrays(expected, *rows.shapes[: len(self.shape_names)]))

    def nll(self, rows: Rows, location: jax.Array, _spread: jax.Array) -> jax.Array:
        return -jax.vmap(self._log_density)(rows.value, *self._arguments(rows, location, jnp))

    def _drawn(self, random: np.random.Generator, arguments: list[Any]) -> Floats:
        if self._declared.draw is None:
            raise InputError(f"the family {self.name} cannot be simulated. Give it a `draw`.")
        flat = np.asarray(self._declared.draw(random, *map(np.ravel, arguments)), float)
        if flat.size != arguments[0].size:
            raise InputError(f"the draw of {self.name} must give a value for each expected one.")
        return flat.reshape(arguments[0].shape)

    def tails(self, rows: Rows, location: Floats, _spread: Floats) -> Pair:
        arguments, cdf = self._arguments(rows, location), self._declared.cdf
        value = np.broadcast_to(rows.value, location.shape)
        if cdf is not None:
            under = value - _JUST_UNDER * (np.abs(value) + _JUST_UNDER)
            return np.asarray(cdf(under, *arguments)), 1 - np.asarray(cdf(value, *arguments))
        if not self.has_residuals or not np.isfinite(location).all():
            return np.full((2, *location.shape), np.nan)  # type: ignore[return-value]
        # The observation counts as one more draw, so neither tail is ever exactly 1.
        random, counts = np.random.default_rng(0), np.zeros((2, *location.shape))
        for _ in range(_DRAWS):
            drawn = self._drawn(random, arguments)
            counts += [drawn < value, drawn > value]
        return counts[0] / (_DRAWS + 1), counts[1] / (_DRAWS + 1)

    def whiskers(self, rows: Rows, _location: Floats, _dispersion: Floats) -> Pair:
        nothing = np.full(len(rows.value), np.nan)
        return nothing, nothing

    def quantiles(self, rows: Rows, location: Floats, _spread: Floats, _chances: Floats) -> Floats:
        """Random draws serve as well."""
        if self._declared.draw is None:
            return np.full(location.shape, np.nan)
        return self._drawn(np.random.default_rng(0), self._arguments(rows, location))

    def draw(
        self,
        rows: Rows,
        expected: Floats,
        _spread: Floats,
        _rho: Floats,
        random: np.random.Generator,
    ) -> Rows:
        arguments = self._arguments(rows, np.asarray(self.link(expected)))
        return rows._replace(value=self._drawn(random, arguments))


@jax.tree_util.register_static
@dataclass(frozen=True)
class OwnFamilies:
    """They travel with the arrays of observations, and JAX takes them as compiled in."""

    members: tuple[ErrorFamily, ...] = ()
