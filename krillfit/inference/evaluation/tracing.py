"""A model's functions, traced once. All that is compiled later is built from this one record."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling.constants import split_data
from krillfit.compiling.program import Program
from krillfit.core import limits, markov
from krillfit.core.effects import AR1, Markov, RandomWalk
from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Model, Term
from krillfit.core.names import places_by_name, split
from krillfit.core.values import Values, Yearly


class TracedModel:
    """It serves whichever parameters are free, and whatever real numbers its data hold."""

    def __init__(
        self, model: Model, names: Sequence[str], yearly: Yearly, *, is_foreign: bool
    ) -> None:
        self.model, self._yearly, self._is_foreign = model, yearly, is_foreign
        self.places = places_by_name(names)
        self.data, self._constants = split_data(model.data)
        self.read: set[str] = set()
        self.effects = _shapes_of(model, self.places)
        ready = {f"density of {e.name}": e for e in model.random if e.has_ready_density}
        own_terms = {name: term_of(effect, model) for name, effect in ready.items()}
        self.terms = {**model.terms, **own_terms}
        named = [effect.density for effect in model.random]
        self.densities = [n for n in self.terms if n in ready or n in named or None in named]

    @functools.cached_property
    def program(self) -> Program:
        """From each name in `places`, and `data`, to the model's output and its terms."""
        examples = {name: np.zeros(np.shape(place)) for name, place in self.places.items()}
        examples |= {name: np.zeros(shape) for name, shape in self.effects.items()}
        return Program(self._run, examples, self.data, is_foreign=self._is_foreign)

    def arguments(
        self, values: Mapping[str, Any], reals: Mapping[str, Any]
    ) -> tuple[Values, dict[str, Any]]:
        """The `p` and `data` that the model's functions take."""
        ordered = {name: values[name] for name in (*self.places, *self.effects)}
        return Values(ordered, len(self.model.years), self._yearly), {**self._constants, **reals}

    def _run(self, values: Mapping[str, jax.Array], reals: Mapping[str, Any]) -> tuple[Any, Any]:
        p, data = self.arguments(values, reals)
        output = self.model.dynamics(p, data)
        if not isinstance(output, Mapping):
            raise InputError(
                "the model's dynamics must return a dict with an array for each group."
            )
        terms = [jnp.sum(term(p, output, data)) for term in self.terms.values()]
        for name in self._yearly.keys() - p.read_by_year:
            raise InputError(
                f"{name} cannot vary by year, as the model reads it once for all years. A model "
                f'allows it by reading p.by_year("{split(name)[0]}").'
            )
        self.read |= p.read
        return dict(output), terms


def term_of(effect: Any, model: Model) -> Term:
    """−ln of a ready density."""
    if isinstance(effect.density, Markov):
        return markov.term_of(model, effect)
    nll = effect.density.nll
    if isinstance(effect.density, RandomWalk | AR1):
        nll = functools.partial(nll, gaps=effect.gaps(model.years))
    return lambda p, _output, _data: nll(p, p[effect.name])


def _shapes_of(model: Model, parameters: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    shapes: dict[str, tuple[int, ...]] = {}
    for effect in model.random:
        name, density = effect.name, effect.density
        if name in shapes or name in parameters:
            raise InputError(f"{name} names both a random effect and another, or a parameter.")
        if isinstance(density, str) and density not in model.terms:
            raise InputError(
                f"the density of {name} is an " + unknown("term", density, model.terms)
            )
        is_all_terms = density is None and model.terms
        if not (isinstance(density, str) or effect.has_ready_density or is_all_terms):
            raise InputError(
                f"the random effect {name} needs a density: Normal, RandomWalk, AR1, Markov, or "
                "the name of one of the model's terms."
            )
        if 0 in effect.shape:
            raise InputError(f"the random effect {name} is over no labels.")
        shapes[name] = effect.shape
    count = sum(map(math.prod, shapes.values()))
    if count > limits.EFFECTS:
        raise InputError(
            f"the model has {count:,} random effects, over the limit of {limits.EFFECTS:,}."
        )
    return shapes
