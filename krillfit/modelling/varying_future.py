"""Carry a fit's [[varying]] parameters on through a projection.

The last block holds, and random effects are drawn afresh. A covariate acts for as long as its
values up to the fit's last year reach, and then returns to its mean.
"""

import dataclasses
from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax.numpy as jnp
from jax.scipy.special import expit, logit

from krillfit.core.future import Future
from krillfit.core.model import Model
from krillfit.core.names import split
from krillfit.core.values import Values
from krillfit.inputs.model_inputs import Inputs
from krillfit.modelling.loading import future_of

MOVED: dict[str, Callable[[Any, Any], Any]] = {
    "linear": lambda value, shift: value + shift,
    "log": lambda value, shift: value * jnp.exp(shift),
    "logit": lambda value, shift: expit(logit(value) + shift),
}
_NOISE = "varying parameters"


class Onward(Protocol):
    """How one entry's shift goes on. Year 0 of a projection is the step out of the fit's last."""

    def last(self, p: Any) -> Any:
        """Its state in the fit's last year."""

    def following(self, p: Any, state: Any, year: Any, noise: Any) -> tuple[Any, Any]:
        """Its state in this year of the projection, and the shift that it makes."""


@dataclass(frozen=True)
class LastBlock:
    shift: str  # the name of its parameter

    def last(self, p: Any) -> Any:
        return p[self.shift]

    def following(self, _p: Any, state: Any, _year: Any, _noise: Any) -> tuple[Any, Any]:
        return state, state


@dataclass(frozen=True)
class KnownCovariate:
    slope: str  # the name of its parameter
    values: tuple[float, ...]  # less their mean, for the first years of the projection

    def last(self, p: Any) -> Any:
        return p[self.slope]

    def following(self, _p: Any, state: Any, year: Any, _noise: Any) -> tuple[Any, Any]:
        then_the_mean = jnp.array([*self.values, 0.0])
        return state, state * then_the_mean[jnp.minimum(year, len(self.values))]


@dataclass(frozen=True)
class RandomBlocks:
    name: str  # of the entry
    kind: str  # independent, walk or ar1
    length: int  # of a block
    age: int  # of the last block, in the fit's last year
    bias_correction: bool

    def last(self, p: Any) -> Any:
        return p[f"{self.name}_dev"][-1]

    def following(self, p: Any, state: Any, year: Any, noise: Any) -> tuple[Any, Any]:
        sd = p[f"{self.name}_sd"]
        rho = p[f"{self.name}_rho"] if self.kind == "ar1" else 0.0
        kept = 1 if self.kind == "walk" else rho
        fresh = kept * state + sd * jnp.sqrt(1 - rho**2) * noise
        starts_block = (year > 0) & ((self.age + year) % self.length == 0)
        effect = jnp.where(starts_block, fresh, state)
        return effect, effect - self.bias_correction * sd**2 / 2


Moves = tuple[tuple[str, str, Onward], ...]  # a parameter, its scale, and how it is shifted


@dataclass(frozen=True)
class _Step:
    inner: Any
    moves: Moves

    def __call__(self, p: Any, data: Any, state: Any, catch: Any, noise: Mapping[str, Any]) -> Any:
        own, effects, year = state
        entries = zip(_entries(self.moves), effects, noise[_NOISE], strict=True)
        now = {entry: entry.following(p, effect, year, draw) for entry, effect, draw in entries}
        changed: dict[str, Any] = {}
        for name, scale, entry in self.moves:
            changed[name] = MOVED[scale](changed.get(name, p[name]), now[entry][1])
        for stem in {split(name)[0] for name in changed} - changed.keys():
            members = [name for name in p if name != stem and split(name)[0] == stem]
            changed[stem] = jnp.stack([changed.get(name, p[name]) for name in members])
        own, output = self.inner(Values(ChainMap(changed, p), years=1), data, own, catch, noise)
        return (own, [effect for effect, _ in now.values()], year + 1), output


@dataclass(frozen=True)
class _Shares:
    inner: Any

    def __call__(self, p: Any, data: Any, state: Any) -> Any:
        return self.inner(p, data, state[0])


def _entries(moves: Moves) -> list[Onward]:
    return list(dict.fromkeys(entry for _, _, entry in moves))


def _without_correction(entry: Onward) -> Onward:
    if isinstance(entry, RandomBlocks):
        return dataclasses.replace(entry, bias_correction=False)
    return entry


def varied_future(
    model: Model, moves: Moves, warnings: Sequence[str], inputs: Inputs, years: int
) -> Future:
    if not inputs.setting("noise", True):
        moves = tuple((name, scale, _without_correction(entry)) for name, scale, entry in moves)
    future, entries = future_of(model, inputs, years), _entries(moves)
    return dataclasses.replace(
        future,
        step=_Step(future.step, moves),
        start=lambda p, past: (future.start(p, past), [e.last(p) for e in entries], jnp.array(0)),
        noise={**future.noise, _NOISE: len(entries)},
        shares=future.shares and _Shares(future.shares),
        warnings=[*future.warnings, *warnings],
    )
