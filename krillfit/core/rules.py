"""Catch rules. Each is a plain function from what has been seen to next year's limits."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.errors import InputError, unknown

ASSESSMENT = "assessment"  # the index that holds the limits which a new survey would give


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
