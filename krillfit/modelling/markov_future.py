"""The future that a model's Markov processes give, with no second statement of its biology.

Each year the processes take one step, with the last row of the model's data. To read the
populations off the new states, the model's dynamics are run with those states in every year. So a
year's populations must depend on that year's states alone, and that is checked.
"""

import collections
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.effects import Markov
from krillfit.core.errors import InputError, unknown
from krillfit.core.future import Future, unwritten
from krillfit.core.markov import Processes, States
from krillfit.core.model import Model
from krillfit.core.names import places_by_name
from krillfit.core.values import Values
from krillfit.modelling.removals import mortality_for

CATCH = "catch"
_MORTALITY = (1e-12, 5.0)  # the range of the highest F in a projected year
_OWN_FUTURE = "Give the Model a Future with a step of its own."

Data = Mapping[str, Any]
State = tuple[States, jax.Array]  # with the year


def with_markov_future(model: Model) -> Model:
    """For a model with Markov processes, and with no Future or one that has no step."""
    has_markov = any(isinstance(effect.density, Markov) for effect in model.random)
    given = Future() if model.future is None else model.future
    if not (
        has_markov and model.populations and isinstance(given, Future) and given.step is unwritten
    ):
        return model
    return dataclasses.replace(model, future=functools.partial(_future, model, given))


def _future(model: Model, given: Future, _inputs: Any, _years: int) -> Future:
    fished = given.fished if given.fished in model.populations else next(iter(model.populations))
    projector = _Projector(model, fished)
    return dataclasses.replace(
        given,
        step=projector.step,
        start=projector.start,
        fished=fished,
        noise={effect.name: effect.shape[:-1] for effect in projector.processes.yearly},
        warnings=[*given.warnings, *projector.checked()],
    )


class _Projector:
    def __init__(self, model: Model, fished: str) -> None:
        self._model, self._fished = model, fished
        years = [str(year) for year in model.years]
        self.processes = Processes(model, years)
        for effect in model.random:
            is_yearly = isinstance(effect.density, Markov) or set(effect.axes[-1]) & set(years)
            if is_yearly and effect.name not in self.processes.densities:
                raise InputError(
                    f"{effect.name} is not a Markov process over all of the model's years, so its "
                    f"future is not known. {_OWN_FUTURE}"
                )
        self._mortalities = {n: d.catch for n, d in self.processes.densities.items() if d.catch}
        if len(self._mortalities) > 1 or (self._mortalities and len(model.populations[fished]) > 1):
            raise InputError(f"a catch can set only one mortality, in one area. {_OWN_FUTURE}")
        self._reads_catch = False

    def start(self, p: Values, _output: Data) -> State:
        states = {name: p[name][..., -1] for name in self.processes.densities}
        return states, jnp.array(self._model.years[-1])

    def step(
        self, p: Values, data: Data, state: State, catch: jax.Array, noise: Data
    ) -> tuple[State, dict[str, Any]]:
        (states, year), news = state, {}
        taken = jnp.zeros_like(catch)
        if self._reads_catch:
            news[CATCH] = catch.reshape(np.shape(data[CATCH])[1:])
            taken = self._outputs(p, data, states, news).get(CATCH, catch)
        fished = dict(states)
        for name, output in self._mortalities.items():
            fished[name], taken = self._taking(p, data, states, name, str(output), catch)

        def advanced(now: States) -> States:
            this_year = self.processes.in_year(p, data, -1, now, news | {"year": year})
            return self.processes.advanced(*this_year, dict(noise))

        # The pattern of mortality goes on from its own level, whatever this year's catch was.
        after = advanced(fished) | {name: advanced(states)[name] for name in self._mortalities}
        return (after, year + 1), self._outputs(p, data, after, news) | {CATCH: taken}

    def _taking(
        self, p: Values, data: Data, states: States, name: str, output: str, catch: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """ln F, scaled to take the catch; and the catch that it takes."""
        pattern = states[name] - jnp.max(states[name])

        def caught(highest: jax.Array) -> jax.Array:
            outputs = self._outputs(p, data, states | {name: pattern + jnp.log(highest)}, {})
            if output not in outputs:
                raise InputError(f"the catch of {name} is an " + unknown("output", output, outputs))
            return jnp.sum(outputs[output])

        highest = mortality_for(caught, jnp.sum(catch), *_MORTALITY)
        return pattern + jnp.log(highest), jnp.minimum(caught(highest), catch)

    def _outputs(self, p: Data, data: Data, states: States, news: Data) -> dict[str, Any]:
        """Each yearly output of the dynamics, in a year with these states."""
        length = self.processes.length
        effects = {name: jnp.repeat(x[..., np.newaxis], length, -1) for name, x in states.items()}
        steady = dict(data)
        for name, rows in data.items():
            if self.processes.rows_of(rows) is not None:
                steady[name] = jnp.broadcast_to(news.get(name, rows[-1]), rows.shape)
        return self._last_year(collections.ChainMap(effects, p), steady)  # type: ignore[arg-type]

    def _last_year(self, values: Data, data: Data) -> dict[str, Any]:
        length = self.processes.length
        output = self._model.dynamics(Values(values, length), data)
        return {
            name: each[..., -1]
            for name, each in output.items()
            if getattr(each, "ndim", 0) and length - each.shape[-1] in (0, 1)
        }

    def checked(self) -> list[str]:
        """Try the model at its starts. Refuse what cannot be projected, and return any warnings."""
        model, generator = self._model, np.random.default_rng(0)
        starts = np.array([1.0 if p.start is None else p.start for p in model.parameters])
        places = places_by_name([p.name for p in model.parameters])
        values = {name: jnp.asarray(starts[np.array(at)]) for name, at in places.items()}
        values |= {
            e.name: jnp.asarray(generator.normal(e.start, 0.1, e.shape)) for e in model.random
        }
        states = {name: values[name][..., -1] for name in self.processes.densities}
        whole, alone = (
            self._last_year(values, model.data),
            self._outputs(values, model.data, states, {}),
        )
        for group in model.populations:
            if not np.allclose(whole[group], alone[group], rtol=1e-9, atol=0, equal_nan=True):
                raise InputError(f"{group} depends on the states of earlier years. {_OWN_FUTURE}")

        p, data = self.processes.in_year(Values(values, 1), model.data, -1, states, {})
        self.processes.advanced(p, data, jax.tree.map(jnp.zeros_like, states))
        is_yearly = self.processes.rows_of(model.data.get(CATCH)) is not None
        self._reads_catch = CATCH in data.read and is_yearly and not self._mortalities
        if self._reads_catch and CATCH not in whole:
            return [
                "The whole catch counts as taken, even from a stock that is too small to give it. "
                "To correct that, let the dynamics return each year's catch as 'catch'."
            ]
        if not (self._reads_catch or self._mortalities):
            return [
                'No catch enters this model, so nothing is caught. Its step reads no data["catch"].'
            ]
        return []
