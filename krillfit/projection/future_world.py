"""Any model's `Future` as a world that trials can run in."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling.constants import Constants
from krillfit.core.errors import InputError
from krillfit.core.values import Values
from krillfit.projection import rules
from krillfit.projection.management import dealt, within_caps
from krillfit.projection.trial import Data, World, Year

WHOLE_YEAR = "year"
STOCK = "stock"
Labelled = tuple[tuple[str, tuple[str, ...]], ...]  # groups, each with its areas


class Own(NamedTuple):
    """The numbers of one parameter set."""

    values: Any  # of all parameters, in one vector
    effects: Mapping[str, Any]
    data: Mapping[str, Any]
    state: Any
    census: Any
    timing: Any
    assessment_cvs: Any  # of the biomass, and of each share


class _State(NamedTuple):
    model: Any
    census: jax.Array
    opening: jax.Array  # seasons × areas
    harvest_rate: jax.Array


class _Lookup(Mapping[str, Any]):
    """Takes from the vector only what is asked for."""

    def __init__(self, places: Mapping[str, Any], values: Any, effects: Mapping[str, Any]) -> None:
        self._places, self._values, self._effects = places, values, effects

    def __getitem__(self, name: str) -> Any:
        if name in self._effects:
            return self._effects[name]
        return self._values[np.array(self._places[name])]

    def __contains__(self, name: object) -> bool:
        return name in self._places or name in self._effects

    def __iter__(self) -> Iterator[str]:
        return iter([*self._places, *self._effects])

    def __len__(self) -> int:
        return len(self._places) + len(self._effects)


def values_of(places: Mapping[str, Any], values: Any, effects: Mapping[str, Any]) -> Values:
    return Values(_Lookup(places, values, effects), years=1)


@dataclass(frozen=True)
class Binding:
    """All that is compiled in. Parameter sets with equal bindings run side by side."""

    step: Any
    shares: Any
    populations: Labelled  # the fished one first
    observables: Labelled
    seasons: tuple[str, ...]
    noise: tuple[tuple[str, tuple[int, ...]], ...]
    places: Constants  # of each parameter, and of each family
    constants: Constants
    shapes: str  # of a set's own numbers
    is_noisy: bool
    has_first_errors: bool  # whether the first allocation is made with error
    is_reassessed: bool
    is_foreign: bool

    @property
    def areas(self) -> tuple[str, ...]:
        return self.populations[0][1]

    @functools.cached_property
    def world(self) -> World:
        errors = 1 + len(self.areas)
        return World(
            self._begin,
            self._year,
            self._census,
            self.areas,
            first_draws=errors * self.has_first_errors,
            yearly_draws=sum(math.prod(s) for _, s in self.noise) + errors * self.is_reassessed,
            constants=Constants({}),
            seasons=self.seasons or (WHOLE_YEAR,),
            is_foreign=self.is_foreign,
        )

    def given(self, own: Own, controls: Data) -> tuple[Values, dict[str, Any]]:
        """A step's `p` and `data`."""
        data = {**self.constants, **own.data, "controls": controls}
        return values_of(self.places, own.values, own.effects), data

    def weights(self, own: Own, controls: Data, state: Any, census: Any) -> dict[str, jax.Array]:
        """Each area's, under each allocation."""
        found = dict(self.shares(*self.given(own, controls), state)) if self.shares else {}
        found.setdefault(STOCK, census[: len(self.areas)])
        return {name: self._shaped(found, name, (len(self.areas),)) for name in found}

    def _assessed(
        self, data: Data, state: Any, census: Any, noise: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The fished stock; the error with which it is seen; and the allocation's weights."""
        weights = self.weights(data["own"], data["controls"], state, census)
        chosen, error = jnp.stack(list(weights.values()))[data["allocation"].astype(int)], 1.0
        if len(noise):
            biomass_cv, share_cv = data["own"].assessment_cvs
            error = rules.observed(jnp.ones(()), biomass_cv, noise[0])  # type: ignore[assignment]
            chosen = rules.observed(chosen, share_cv, noise[1:])
        return jnp.sum(weights[STOCK]), jnp.asarray(error), chosen

    def _census(self, _data: Data, state: _State) -> jax.Array:
        return state.census

    def _begin(self, data: Data, noise: jax.Array) -> tuple[_State, jax.Array, jax.Array]:
        own = data["own"]
        stock, error, weights = self._assessed(data, own.state, own.census, noise)
        total = data["level"] * jnp.where(data["is_rate"], stock, 1)
        shares, timing = dealt(data["plan"], weights, own.timing)
        limits = total * error * shares
        state = _State(own.state, own.census, timing * limits[np.newaxis], total / stock)
        return state, limits, timing

    def _year(
        self, data: Data, _y: jax.Array, state: _State, limits: jax.Array, noise: jax.Array
    ) -> tuple[_State, Year]:
        plan, wanted = data["plan"], data["timing"] * limits[np.newaxis]
        allowed = jnp.where(plan.is_ceiling, jnp.minimum(wanted, state.opening), wanted)
        allowed = within_caps(plan, allowed, data["level"])
        edges = np.cumsum([math.prod(shape) for _, shape in self.noise], dtype=int)
        *parts, errors = jnp.split(noise * self.is_noisy, edges)
        draws = {
            name: part.reshape(shape) for (name, shape), part in zip(self.noise, parts, strict=True)
        }
        catch = allowed if self.seasons else allowed[0]
        after, output = self.step(
            *self.given(data["own"], data["controls"]), state.model, catch, draws
        )
        after = _like(after, state.model)

        census = jnp.concatenate([self._shaped(output, g, (len(a),)) for g, a in self.populations])
        taken = self._shaped(output, "catch", allowed.shape)
        closed = self._shaped({"closed": 0 * allowed, **output}, "closed", allowed.shape) > 0
        allowed = output.get("allowed", allowed)
        indices = self._indices(output)
        if self.is_reassessed:
            stock, error, weights = self._assessed(data, after, census, errors)
            shares, _ = dealt(plan, weights, data["own"].timing)
            indices[rules.ASSESSMENT] = state.harvest_rate * stock * error * shares
        return state._replace(model=after, census=census), Year(
            krill=output.get("mean_stock", census[: len(self.areas)]),
            catch=jnp.sum(taken, axis=0),
            allowed=jnp.sum(allowed, axis=0),
            open_steps=jnp.sum(allowed > 0, axis=0),
            closed_steps=jnp.sum(closed & (allowed > 0), axis=0),
            indices=indices,
            by_season=taken,
            lost=jnp.sum(output.get("allowed", wanted)) - jnp.sum(taken),
        )

    def _indices(self, output: Data) -> dict[str, jax.Array]:
        """One that is for some of the fished areas gets a column for each, with NaN in the rest."""
        indices = {}
        for name, areas in (*self.populations, *self.observables):
            if name in output and jnp.size(output[name]) == len(areas):
                values = jnp.append(output[name], jnp.nan)
                columns = self.areas if set(areas) <= set(self.areas) else areas
                indices[name] = values[np.array([(*areas, a).index(a) for a in columns])]
        return indices | {name: jnp.ravel(each) for name, each in output.get("indices", {}).items()}

    @staticmethod
    def _shaped(output: Data, key: str, shape: tuple[int, ...]) -> jax.Array:
        if key not in output:
            raise InputError(f"the future's step must return '{key}'. It has: {', '.join(output)}.")
        if (array := jnp.asarray(output[key], float)).size != math.prod(shape):
            raise InputError(f"the future gives '{key}' the shape {array.shape}, not {shape}.")
        return array.reshape(shape)


def _like(state: Any, before: Any) -> Any:
    old, new = (jax.tree.map(jnp.shape, each) for each in (before, state))
    if old != new:
        raise InputError(f"the future's step is given a state of shape {old}, but returns {new}.")
    return state
