"""One year of any model's `Future`, with the fishery's management around it.

The first year's limit in area a is

    limit[a] = total × survey error × share[a],

where the total is the scenario's level, or that times the fished stock if the level is a harvest
rate. In every year the limits are then divided among the seasons, cut to the strategy's caps, and
given to the model's step. All of this is pure JAX.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling.constants import Constants
from krillfit.core.errors import InputError
from krillfit.core.future import Step
from krillfit.core.rules import ASSESSMENT
from krillfit.core.study import Trial
from krillfit.core.values import Values
from krillfit.modelling.noise import observed
from krillfit.projection.management import STOCK, Plan, shares_and_timing, within_caps
from krillfit.projection.places import AreasByName, Places

Data = Mapping[str, Any]
Array = Any  # NumPy's outside a trial, and JAX's inside one


class Start(NamedTuple):
    """One parameter set at the end of its past: all the numbers that may differ between sets."""

    values: Array  # of all parameters, in one vector
    effects: Mapping[str, Array]
    data: Mapping[str, Array]  # the real numbers among the model's data
    state: Any  # from the future's `start`
    abundance: Array  # of each population
    timing: Array  # seasons × areas
    assessment_cvs: Array  # of the whole stock, and of each area's share
    stock_before: Array  # each fished population's level before fishing
    past_range: Array  # the lowest and the highest size of each place in the past
    unexploited: Array  # SSB0, B0 and the relative error of SSB0, if the decision rule needs them
    collapsed: Array  # for each population, whether it had collapsed in the past
    number: int  # of its member or draw


class Controls(NamedTuple):
    """A scenario as numbers, so that all scenarios with one rule share their compiled code."""

    level: Array
    is_rate: Array
    allocation: Array  # its index among the future's shares
    plan: Plan
    others: Mapping[str, Array]

    def by_name(self) -> dict[str, Any]:
        """As a rule and a step read them."""
        own = self._asdict()
        return {**own.pop("others"), **own}


class Path(NamedTuple):
    """What happened in one year; or with a first axis of years, in a whole trial."""

    abundance: Array  # of each population, at the year's end. A whole trial has its start too
    limits: Array  # this and the next six have an entry for each fished area
    stock: Array  # at the year's start, in the unit of the catch
    mean_stock: Array
    catch: Array
    allowed: Array  # after the caps, but before any closure or shortage
    open_steps: Array  # the number of seasons with a catch allowed
    closed_steps: Array  # the number of those in which a threshold stopped the fishery
    seasonal_catch: Array  # seasons × areas
    lost: Array  # the limits less the catch, over all areas
    spawning: Array  # over all areas; or None, if the future names no spawning stock


class TrialState(NamedTuple):
    model: Any  # the future's own state
    opening: jax.Array  # the first year's limits, as seasons × areas
    harvest_rate: jax.Array  # in the first year
    stock: jax.Array  # now, in each fished area and in the unit of the catch


@dataclass(frozen=True, kw_only=True)
class Simulator:
    """All that is compiled into a trial. Sets with equal simulators run side by side."""

    step: Step
    burn_in: Step | None
    shares: Callable[..., Data] | None
    spawning: str | None
    statistics: Callable[[Trial], Data] | None
    places: Places
    observables: AreasByName
    seasons: tuple[str, ...]  # empty if the step takes a whole year's catch
    noise: tuple[tuple[str, tuple[int, ...]], ...]  # the name and shape of each array
    burn_in_noise: int
    parameters: Constants  # the index of each among a start's `values`
    constants: Constants  # the model's data that are not real numbers
    shapes: str  # of a start's arrays
    is_noisy: bool
    has_first_errors: bool  # whether the first allocation is made with error
    is_reassessed: bool
    is_foreign: bool  # whether it runs a user's code

    @property
    def areas(self) -> tuple[str, ...]:
        return self.places.fished_areas

    @property
    def first_draws(self) -> int:
        """How many standard normal numbers a trial needs before its first year."""
        return self.burn_in_noise + self._survey_draws * self.has_first_errors

    @property
    def yearly_draws(self) -> int:
        of_model = sum(math.prod(shape) for _, shape in self.noise)
        return of_model + self._survey_draws * self.is_reassessed

    @property
    def _survey_draws(self) -> int:
        return 1 + len(self.areas)  # for the whole stock, and for each area's share

    def arguments(self, start: Start, controls: Data) -> tuple[Values, dict[str, Any]]:
        """The `p` and `data` that the future's functions take."""
        data = {**self.constants, **start.data, "controls": controls}
        return values_of(self.parameters, start.values, start.effects), data

    def weights(self, start: Start, controls: Data, state: Any, abundance: Array) -> Data:
        """Each area's weight under each allocation."""
        found = dict(self.shares(*self.arguments(start, controls), state)) if self.shares else {}
        found.setdefault(STOCK, abundance[: len(self.areas)])
        return {name: _shaped(found, name, (len(self.areas),)) for name in found}

    def begin(
        self, start: Start, controls: Controls, noise: jax.Array
    ) -> tuple[TrialState, jax.Array, jax.Array, jax.Array]:
        """A trial's first state and abundance, and its first limits with their timing."""
        own_noise, survey_noise = jnp.split(noise, [self.burn_in_noise])
        state, abundance = start.state, start.abundance
        if self.burn_in:
            p, data = self.arguments(start, controls.by_name())
            state, output = self.burn_in(p, data, state, own_noise * self.is_noisy)
            abundance = self._abundance(output)

        stock, error, weights = self._survey(start, controls, state, abundance, survey_noise)
        total = controls.level * jnp.where(controls.is_rate, jnp.sum(stock), 1)
        shares, timing = shares_and_timing(controls.plan, weights, start.timing)
        limits = total * error * shares
        opening = timing * limits[np.newaxis]
        return TrialState(state, opening, total / jnp.sum(stock), stock), abundance, limits, timing

    def year(
        self,
        start: Start,
        controls: Controls,
        state: TrialState,
        limits: jax.Array,
        timing: jax.Array,
        noise: jax.Array,
    ) -> tuple[TrialState, Path, dict[str, jax.Array]]:
        """The next state, what happened in the year, and the indices that a rule may read."""
        plan, wanted = controls.plan, timing * limits[np.newaxis]
        allowed = jnp.where(plan.is_ceiling, jnp.minimum(wanted, state.opening), wanted)
        allowed = within_caps(plan, allowed, controls.level)

        own_noise, survey_noise = self._split(noise * self.is_noisy)
        p, data = self.arguments(start, controls.by_name())
        catch = allowed if self.seasons else allowed[0]
        after, output = self.step(p, data, state.model, catch, own_noise)
        _require_same_shapes(state.model, after)

        abundance, indices = self._abundance(output), self._indices(output)
        stock, error, weights = self._survey(start, controls, after, abundance, survey_noise)
        if self.is_reassessed:
            shares, _ = shares_and_timing(plan, weights, start.timing)
            indices[ASSESSMENT] = state.harvest_rate * jnp.sum(stock) * error * shares

        taken = _shaped(output, "catch", allowed.shape)
        is_closed = _shaped({"closed": 0 * allowed, **output}, "closed", allowed.shape) > 0
        if "allowed" in output:  # the model has set its own limits
            wanted = allowed = _shaped(output, "allowed", allowed.shape)
        path = Path(
            abundance=abundance,
            limits=limits,
            stock=output.get("starting_stock", state.stock),
            mean_stock=output.get("mean_stock", abundance[: len(self.areas)]),
            catch=jnp.sum(taken, axis=0),
            allowed=jnp.sum(allowed, axis=0),
            open_steps=jnp.sum(allowed > 0, axis=0),
            closed_steps=jnp.sum(is_closed & (allowed > 0), axis=0),
            seasonal_catch=taken,
            lost=jnp.sum(wanted) - jnp.sum(taken),
            spawning=None if self.spawning is None else jnp.sum(_output(output, self.spawning)),
        )
        return state._replace(model=after, stock=stock), path, indices

    def _split(self, noise: jax.Array) -> tuple[dict[str, jax.Array], jax.Array]:
        """A year's random numbers, as the step's named arrays and those that are left over."""
        edges = np.cumsum([math.prod(shape) for _, shape in self.noise], dtype=int)
        *parts, rest = jnp.split(noise, edges)
        named = zip(self.noise, parts, strict=True)
        return {name: part.reshape(shape) for (name, shape), part in named}, rest

    def _survey(
        self, start: Start, controls: Controls, state: Any, abundance: Array, noise: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Each area's true stock, the factor of error in the total, and the weights as seen."""
        weights = self.weights(start, controls.by_name(), state, abundance)
        chosen = jnp.stack(list(weights.values()))[controls.allocation.astype(int)]
        error = jnp.ones(())
        if len(noise):
            stock_cv, share_cv = start.assessment_cvs
            error = observed(error, stock_cv, noise[0])
            chosen = observed(chosen, share_cv, noise[1:])
        return weights[STOCK], error, chosen

    def _abundance(self, output: Data) -> jax.Array:
        groups = self.places.groups
        return jnp.concatenate([_shaped(output, group, (len(areas),)) for group, areas in groups])

    def _indices(self, output: Data) -> dict[str, jax.Array]:
        """An index of only some fished areas gets a column for each, with NaN in the others."""
        indices = {}
        for name, areas in (*self.places.groups, *self.observables):
            if name in output and jnp.size(output[name]) == len(areas):
                values_then_nan = jnp.append(output[name], jnp.nan)
                columns = self.areas if set(areas) <= set(self.areas) else areas
                sources = [areas.index(area) if area in areas else len(areas) for area in columns]
                indices[name] = values_then_nan[np.array(sources)]
        return indices | {name: jnp.ravel(each) for name, each in output.get("indices", {}).items()}


def _output(output: Data, key: str) -> jax.Array:
    if key not in output:
        raise InputError(f"the future's step must return '{key}'. It has: {', '.join(output)}.")
    return jnp.asarray(output[key], float)


def _shaped(output: Data, key: str, shape: tuple[int, ...]) -> jax.Array:
    array = _output(output, key)
    if array.size != math.prod(shape):
        raise InputError(f"the future gives '{key}' the shape {array.shape}, not {shape}.")
    return array.reshape(shape)


def _require_same_shapes(before: Any, after: Any) -> None:
    old, new = jax.tree.map(jnp.shape, before), jax.tree.map(jnp.shape, after)
    if old != new:
        raise InputError(f"the future's step is given a state of shape {old}, but returns {new}.")


class _LazyValues(Mapping[str, Any]):
    """Takes from the vector only what is asked for, which keeps the traced program short."""

    def __init__(self, indices: Data, values: Array, effects: Data) -> None:
        self._indices, self._values, self._effects = indices, values, effects

    def __getitem__(self, name: str) -> Any:
        if name in self._effects:
            return self._effects[name]
        return self._values[np.array(self._indices[name])]

    def __contains__(self, name: object) -> bool:
        return name in self._indices or name in self._effects

    def __iter__(self) -> Iterator[str]:
        return iter([*self._indices, *self._effects])

    def __len__(self) -> int:
        return len(self._indices) + len(self._effects)


def values_of(indices: Data, values: Array, effects: Data, years: int = 1) -> Values:
    """A model's `p`, from the vector of its parameters and its random effects."""
    return Values(_LazyValues(indices, values, effects), years)
