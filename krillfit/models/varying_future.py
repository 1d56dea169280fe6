"""Carry a fit's [[varying]] parameters on through a projection.

The last block holds, a covariate returns to its mean, and random effects are drawn afresh.
"""

import dataclasses
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import expit, logit

from krillfit.core.future import Future
from krillfit.core.model import Model
from krillfit.core.names import split
from krillfit.core.values import Values
from krillfit.inputs.model_inputs import Inputs
from krillfit.models.trial_starts import future_of

MOVED: dict[str, Callable[[Any, Any], Any]] = {
    "linear": lambda value, shift: value + shift,
    "log": lambda value, shift: value * jnp.exp(shift),
    "logit": lambda value, shift: expit(logit(value) + shift),
}
_NOISE = "varying parameters"


@dataclass(frozen=True)
class Onward:
    name: str  # of the entry; or of the parameter that holds a last block's shift
    random: str | None = None
    length: int = 1  # of a block
    age: int = 0  # of the last block in the fit's last year, whose values drive the first step
    bias_correction: bool = False

    def last(self, p: Any) -> Any:
        return p[f"{self.name}_dev"][-1] if self.random else p[self.name]

    def following(self, p: Any, effect: Any, year: Any, noise: Any) -> tuple[Any, Any]:
        """The effect in this year of the projection, and the shift that it makes."""
        if self.random is None:
            return effect, effect
        sd, rho = p[f"{self.name}_sd"], p[f"{self.name}_rho"] if self.random == "ar1" else 0.0
        kept = 1 if self.random == "walk" else rho
        fresh = kept * effect + sd * jnp.sqrt(1 - rho**2) * noise
        effect = jnp.where((year > 0) & ((self.age + year) % self.length == 0), fresh, effect)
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


def varied_future(model: Model, moves: Moves, inputs: Inputs, years: int) -> Future:
    if not inputs.setting("noise", True):
        moves = tuple((n, s, dataclasses.replace(e, bias_correction=False)) for n, s, e in moves)
    future, entries = future_of(model, inputs, years), _entries(moves)
    return dataclasses.replace(
        future,
        step=_Step(future.step, moves),
        start=lambda p, past: (future.start(p, past), [e.last(p) for e in entries], jnp.array(0)),
        noise={**future.noise, _NOISE: len(entries)},
        shares=future.shares and _Shares(future.shares),
    )
