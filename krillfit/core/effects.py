"""Random effects, and the densities that come ready for them.

A density acts along the last axis of its effect. Each of its arguments is a number, the name of a
parameter or of another effect, or a function of `p`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

Argument = float | str | Callable[[Mapping[str, Any]], Any]


def _read(argument: Argument, p: Mapping[str, Any]) -> Any:
    import jax.numpy as jnp  # which the command line's help should not wait for

    value = p[argument] if isinstance(argument, str) else argument
    return jnp.asarray(value(p) if callable(value) else value)


def _normal(values: Any, mean: Any, sd: Any) -> Any:
    import jax.numpy as jnp

    return jnp.sum(((values - mean) / sd) ** 2 / 2 + jnp.log(sd) + math.log(2 * math.pi) / 2)


def _by_row(argument: Argument, p: Mapping[str, Any], values: Any) -> Any:
    """A vector with an entry for each row of the effect becomes a column."""
    given = _read(argument, p)
    return given[..., None] if given.ndim == values.ndim - 1 else given


@dataclass(frozen=True)
class Normal:
    """Independent effects."""

    mean: Argument
    sd: Argument

    def nll(self, p: Mapping[str, Any], values: Any) -> Any:
        return _normal(values, _by_row(self.mean, p, values), _by_row(self.sd, p, values))


@dataclass(frozen=True)
class RandomWalk:
    """Steps of `drift` and this `sd`. The first value is one step from zero, or follows `first`."""

    sd: Argument
    drift: Argument = 0
    first: Normal | None = None

    def nll(self, p: Mapping[str, Any], values: Any) -> Any:
        step = Normal(self.drift, self.sd)
        steps = values[..., 1:] - values[..., :-1]
        return (self.first or step).nll(p, values[..., :1]) + step.nll(p, steps)


@dataclass(frozen=True)
class AR1:
    """A stationary series, in which `sd` is that of the effects and not of their innovations."""

    mean: Argument
    sd: Argument
    rho: Argument

    def nll(self, p: Mapping[str, Any], values: Any) -> Any:
        mean, sd, rho = (_by_row(each, p, values) for each in (self.mean, self.sd, self.rho))
        off = values - mean
        later = _normal(off[..., 1:], rho * off[..., :-1], sd * (1 - rho**2) ** 0.5)
        return _normal(off[..., :1], 0, sd) + later


@dataclass(frozen=True)
class RandomEffect:
    """An array that a model reads as `p[name]`, and that a fit integrates out.

    `over` is its labels, or a tuple with the labels of each axis. `density` is a ready one, or the
    name of the model's term that is −ln of its density. If it is None, all terms are taken as that.
    """

    name: str
    over: Sequence[Any]
    density: Normal | RandomWalk | AR1 | str | None = None
    start: float = 0

    @property
    def axes(self) -> list[list[str]]:
        is_flat = all(isinstance(each, str) or not hasattr(each, "__len__") for each in self.over)
        return [[str(label) for label in axis] for axis in ([self.over] if is_flat else self.over)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.axes))
