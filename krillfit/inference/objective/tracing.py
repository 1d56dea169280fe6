"""A model's functions, traced once. All that is compiled later is built from this one record."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.compiling import Program, split_data
from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Model
from krillfit.inference.objective.parameters import places_by_name


class _Watched(Mapping[str, jax.Array]):
    """Parameter values as a model sees them. It remembers which were read."""

    def __init__(self, values: Mapping[str, jax.Array], read: set[str]) -> None:
        self._values, self._read = values, read

    def __getitem__(self, name: str) -> jax.Array:
        if name not in self._values:
            raise InputError("the model asks for an " + unknown("parameter", name, self._values))
        self._read.add(name)
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)


class TracedModel:
    """It serves whichever parameters are free, and whatever real numbers its data hold."""

    def __init__(self, model: Model, names: Sequence[str], *, is_foreign: bool) -> None:
        self.model, self._is_foreign = model, is_foreign
        self.places = places_by_name(names)
        self.data, self._constants = split_data(model.data)
        self.read: set[str] = set()
        self.terms = dict(model.terms)

    @functools.cached_property
    def program(self) -> Program:
        """From each name in `places`, and `data`, to the model's output and its terms."""
        examples = {name: np.zeros(np.shape(place)) for name, place in self.places.items()}
        return Program(self._run, examples, self.data, is_foreign=self._is_foreign)

    def _run(self, values: Mapping[str, jax.Array], reals: Mapping[str, Any]) -> tuple[Any, Any]:
        p = _Watched({name: values[name] for name in self.places}, self.read)
        data = {**self._constants, **reals}
        output = self.model.dynamics(p, data)
        if not isinstance(output, Mapping):
            raise InputError(
                "the model's dynamics must return a dict with an array for each group."
            )
        return dict(output), [jnp.sum(term(p, output, data)) for term in self.terms.values()]
