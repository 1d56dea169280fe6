"""Catch rules. Each is a plain function from what has been seen to next year's limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.errors import InputError, unknown

ASSESSMENT = "assessment"  # the index that holds the limits which a new survey would give

_RATIO_RANGE = (0.7, 1.1)
_DAMPING = 0.5  # Δ
_MOST_CHANGE = 0.1


@dataclass(frozen=True)
class Monitoring:
    """What a rule knows at the end of a year. Arrays have a column for each of `areas`."""

    year: jax.Array  # how many years have been fished
    areas: tuple[str, ...]
    limits: jax.Array  # in the year just ended
    opening: jax.Array  # in the first year
    indices: Mapping[str, jax.Array]  # a row for each year; NaN where nothing has been observed
    controls: Mapping[str, jax.Array]
    seasons: tuple[str, ...] = ()  # a rule may return a row of limits for each
    timing: Any = None  # seasons × areas: how a limit for the whole year is divided

    def recent(self, index: str, years: int) -> jax.Array:
        """The last `years` rows of an index, oldest first. Those before the first year are NaN."""
        if index not in self.indices:
            raise InputError("the rule asks for an " + unknown("index", index, self.indices))
        rows = self.year - years + jnp.arange(years)
        return jnp.where((rows >= 0)[:, np.newaxis], self.indices[index][rows], jnp.nan)


Rule = Callable[[Monitoring], jax.Array]


def fixed(seen: Monitoring) -> jax.Array:
    return seen.opening


def reassess(seen: Monitoring) -> jax.Array:
    """Every few years, apply the first harvest rate and the allocation to a new survey."""
    is_due = seen.year % jnp.maximum(seen.controls["reassess"], 1) == 0
    return jnp.where(is_due, seen.recent(ASSESSMENT, 1)[0], seen.limits)


def feedback(seen: Monitoring) -> jax.Array:
    """Move catch away from where predators and krill decline (Plagányi and Butterworth 2008)."""
    krill, penguins, seals = (
        jnp.clip(jnp.nanmean(seen.recent(index, 3), axis=0), *_RATIO_RANGE)
        for index in ("krill", "penguins", "seal_breeding")
    )
    signal = jnp.sqrt(jnp.fmin(penguins, seals) * krill)
    is_watched = ~jnp.isnan(signal)
    least = jnp.where(is_watched, (1 - _MOST_CHANGE) * seen.limits, 0)
    most = jnp.where(is_watched, (1 + _MOST_CHANGE) * seen.limits, jnp.inf)
    coastal = jnp.clip(seen.limits * (_DAMPING + (1 - _DAMPING) * signal), least, most)
    freed = jnp.sum(jnp.where(is_watched, seen.limits - coastal, 0))
    pelagic = jnp.maximum(seen.limits + freed / jnp.maximum(jnp.sum(~is_watched), 1), 0)
    return _rescaled(jnp.where(is_watched, coastal, pelagic), jnp.sum(seen.opening), least, most)


def _rescaled(limits: jax.Array, total: jax.Array, least: jax.Array, most: jax.Array) -> jax.Array:
    """Scale to the total. A limit that this would take past its bound stays on that bound."""

    State = tuple[jax.Array, jax.Array, jax.Array]

    def scale(state: State) -> State:
        limits, held, _ = state
        loose = jnp.sum(jnp.where(held, 0, limits))
        room = total - jnp.sum(jnp.where(held, limits, 0))
        scaled = jnp.where(held, limits, limits * room / jnp.where(loose > 0, loose, 1))
        kept = jnp.clip(scaled, least, most)
        return kept, held | (kept != scaled), jnp.any(kept != scaled)

    first = (limits, jnp.zeros(len(limits), bool), jnp.array(True))
    return jax.lax.while_loop(lambda state: state[2], scale, first)[0]


def observed(true: jax.Array, cv: jax.Array, noise: jax.Array) -> jax.Array:
    """With a lognormal error of mean 1. `noise` is standard normal."""
    return true * lognormal(jnp.sqrt(jnp.log1p(cv**2)), noise)


def lognormal(sigma: jax.Array, noise: jax.Array) -> jax.Array:
    """A factor of mean 1."""
    return jnp.exp(sigma * noise - sigma**2 / 2)


SHIPPED: dict[str, Rule] = {"fixed": fixed, "feedback": feedback, "reassess": reassess}
