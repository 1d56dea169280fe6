"""Foosa's fishery through a year: the allocation, its rescaling and its reassessment."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.modelling.allocation import allocation_weights
from krillfit.models.foosa import season
from krillfit.models.foosa.season import Data, Forcing, State

PULSE = "pulse"


class Quota(NamedTuple):
    numbers: jax.Array  # Θ over a year, before CATCH.SETUP places it
    caught: jax.Array  # so far


# Just before a season, given by its place in the year: the quota, and the Θ of that step.
Manager = Callable[[int, State, Quota], tuple[Quota, jax.Array]]


def grams_each(data: Data) -> jax.Array:
    return data["wbar"][: len(data["density"])]


def _demands(data: Data, state: State) -> jax.Array:
    """In grams, by each stock, a year before the coming step."""
    return state.numbers[len(state.demand) - 1] * state.demand[-1] * data["wbar"][data["home"]]


def first_weights(data: Data, state: State) -> dict[str, jax.Array]:
    """In grams. Demand is by feeding area, and the original takes the oldest lagged stock."""
    stock = state.krill[-1] * grams_each(data)
    demand = (_demands(data, state) @ data["shares"][data["first_season"]])[: len(stock)]
    weights = allocation_weights(data["historical_catch"], demand, stock)
    return weights | {PULSE: jnp.ones_like(stock)}


def reassessed(
    data: Data, state: State, quota: Quota, allocation: Any, gamma: Any, errors: Any = 1.0
) -> jax.Array:
    """A new quota, by the allocation of this number from 0. Demand is now by breeding area."""
    grams = grams_each(data)
    demand = _demands(data, state) @ np.eye(len(grams))[data["home"]]
    catches = jnp.where(jnp.any(quota.caught > 0), quota.caught, data["historical_catch"])
    by_name = allocation_weights(catches, demand, state.krill[len(state.demand) - 1] * grams)
    weights = jnp.stack(list(by_name.values()))[allocation] * errors
    total = jnp.sum(weights)
    return gamma * (state.krill[0] @ grams) * weights / jnp.where(total > 0, total, 1) / grams


def is_reassessment(data: Data, year: Any, k: int, interval: Any, years: Any) -> Any:
    """It comes before the last step of every so many years, but not of the run."""
    is_due = (interval > 0) & ((year + 1) % jnp.maximum(interval, 1) == 0) & (year + 1 < years)
    return k == len(data["M"]) - 1 and is_due


def year(
    data: Data, state: State, quota: Quota, forcing: Forcing, manage: Manager
) -> tuple[tuple[State, Quota], dict[str, jax.Array]]:
    """All seasons of a year, with a row of `forcing` for each. Returns a row of each record too."""
    records = []
    seasons = len(data["M"])
    for k in range(seasons):
        quota, allocation = manage(k, state, quota)
        now = Forcing(*(rows[k] for rows in forcing))
        state, events = season.step(
            data, (data["first_season"] + k) % seasons, state, now, allocation
        )
        quota = quota._replace(caught=quota.caught + events.catch)
        stocks = {"krill": state.krill[0], "numbers": state.numbers[0]}
        records.append({**stocks, "allocation": allocation, **events._asdict()})
    return (state, quota), jax.tree.map(lambda *rows: jnp.stack(rows), *records)
