"""Parameter values and random effects, as a model's functions see them."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from krillfit.core.errors import InputError, unknown
from krillfit.core.names import split

# For each parameter that varies, a function of `p` that gives its value in each year.
Yearly = Mapping[str, Callable[[Any], jax.Array]]


class Values(Mapping[str, Any]):
    """`p`. It remembers what was read, and how."""

    def __init__(self, values: Mapping[str, Any], years: int, yearly: Yearly | None = None) -> None:
        self._values, self._years, self._yearly = values, years, yearly or {}
        self.read: set[str] = set()
        self.read_by_year: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            raise InputError("the model asks for an " + unknown("parameter", name, self._values))
        self.read.add(name)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def varies(self, name: str) -> bool:
        """Whether the fit makes `p[name]`, or any entry of it, vary by year."""
        return any(name in (each, split(each)[0]) for each in self._yearly)

    def by_year(self, name: str) -> jax.Array:
        """`p[name]` with a first axis for the model's years, along which the fit may vary it."""
        self.read_by_year.add(name)
        if name in self._yearly:
            return self._yearly[name](self)
        if self.varies(name):
            members = [each for each in self if each != name and split(each)[0] == name]
            return jnp.column_stack([self.by_year(member) for member in members])
        return jnp.broadcast_to(self[name], (self._years, *jnp.shape(self[name])))
