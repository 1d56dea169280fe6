"""A `Markov` process, one year at a time: its density, and one step forward."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.effects import Markov, MultivariateNormal, Normal, RandomEffect
from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Model
from krillfit.core.values import Values

States = dict[str, jax.Array]  # this year's, of each process


class ThisYear(Mapping[str, Any]):
    """`p` or `data` as a step sees them. Only what it asks for is worked out."""

    def __init__(self, whole: Mapping[str, Any], row_of: Any, given: Mapping[str, Any]) -> None:
        self._whole, self._row_of, self._given = whole, row_of, given
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        if name in self._given:
            return self._given[name]
        if name not in self._whole:
            raise InputError("a Markov step asks for an " + unknown("name", name, self))
        return self._row_of(name)

    def __contains__(self, name: object) -> bool:
        return name in self._given or name in self._whole

    def __iter__(self) -> Iterator[str]:
        return iter({*self._whole, *self._given})

    def __len__(self) -> int:
        return len({*self._whole, *self._given})


class Processes:
    """All of a model's Markov effects that are over the same years. They move on together."""

    def __init__(self, model: Model, labels: Sequence[str]) -> None:
        self.length = len(labels)
        self.yearly = [each for each in model.random if each.axes[-1] == list(labels)]
        self.densities = {e.name: e.density for e in self.yearly if isinstance(e.density, Markov)}
        self.years = np.arange(self.length)
        with contextlib.suppress(ValueError):
            self.years = np.array([int(label) for label in labels])
        # The place of each of its years among the model's, if the model has them all.
        self._model_years = list(model.years)
        has_places = set(self.years) <= set(self._model_years)
        self._places = np.searchsorted(model.years, self.years) if has_places else None

    @classmethod
    def all_of(cls, model: Model) -> list["Processes"]:
        axes = (tuple(e.axes[-1]) for e in model.random if isinstance(e.density, Markov))
        return [cls(model, labels) for labels in dict.fromkeys(axes)]

    def rows_of(self, value: Any) -> np.ndarray | None:
        """For each of its years, the row of this array; or None, if it is not yearly."""
        count = len(value) if getattr(value, "ndim", 0) else -1
        if self._places is not None and len(self._model_years) - count in (0, 1):
            return np.minimum(self._places, count - 1)
        return (
            np.minimum(np.arange(self.length), count - 1) if self.length - count in (0, 1) else None
        )

    def in_year(
        self, p: Values, data: Mapping[str, Any], t: Any, states: States, news: Mapping[str, Any]
    ) -> tuple[ThisYear, ThisYear]:
        """`p` and `data` at step t. `states` and `news` take the place of their own entries."""
        effects = {each.name for each in self.yearly}

        def of_p(name: str) -> Any:
            if name in effects:
                return p[name][..., t]
            if p.varies(name) and self._places is not None:
                return p.by_year(name)[jnp.asarray(self._places)[t]]
            return p[name]

        def of_data(name: str) -> Any:
            rows = self.rows_of(data[name])
            return data[name] if rows is None else jnp.asarray(data[name])[jnp.asarray(rows)[t]]

        year = {} if "year" in data else {"year": jnp.asarray(self.years)[t]}
        return ThisYear(p, of_p, states), ThisYear(data, of_data, year | dict(news))

    def _next(self, name: str, p: Mapping[str, Any], data: Mapping[str, Any]) -> Any:
        density = self.densities[name].step(p, data, p[name])
        if not isinstance(density, Normal | MultivariateNormal):
            raise InputError(f"the step of {name} must return a Normal or a MultivariateNormal.")
        return density

    def nll(self, name: str, p: Values, data: Mapping[str, Any]) -> jax.Array:
        def of_step(t: jax.Array) -> jax.Array:
            now, row = self.in_year(p, data, t, {}, {})
            return self._next(name, now, row).step_nll(now, p[name][..., t + 1])

        first = self.densities[name].first
        later = jnp.sum(jax.vmap(of_step)(jnp.arange(self.length - 1)))
        return later if first is None else later + first.step_nll(p, p[name][..., 0])

    def advanced(self, p: Mapping[str, Any], data: Mapping[str, Any], noise: States) -> States:
        """Next year's states, from one year's `p` and `data`."""
        drawn = {name: self._next(name, p, data).drawn(p, noise[name]) for name in self.densities}
        return {name: jnp.broadcast_to(drawn[name], noise[name].shape) for name in drawn}

    def simulated(self, p: Values, data: Mapping[str, Any], noise: States) -> States:
        """Each process through all its years. `noise` has the shape of each."""

        def year(states: States, t: jax.Array) -> tuple[States, States]:
            own = {name: noise[name][..., t + 1] for name in states}
            return self.advanced(*self.in_year(p, data, t, states, {}), own), states

        firsts = {
            name: p[name][..., 0] if own.first is None else own.first.drawn(p, noise[name][..., 0])
            for name, own in self.densities.items()
        }
        last, earlier = jax.lax.scan(year, firsts, jnp.arange(self.length - 1))
        return {
            name: jnp.moveaxis(jnp.append(earlier[name], last[name][np.newaxis], 0), 0, -1)
            for name in last
        }


def term_of(model: Model, effect: RandomEffect) -> Any:
    """−ln of the density of one process, as a term of the model."""
    processes = Processes(model, effect.axes[-1])
    return lambda p, _output, data: processes.nll(effect.name, p, data)
