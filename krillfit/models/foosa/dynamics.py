"""A deterministic run of Foosa from a fresh start, with the factors that a fit estimates."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.compiling import is_real
from krillfit.models.allocation import allocation_weights
from krillfit.models.foosa import season
from krillfit.models.foosa.factors import COLUMNS, family
from krillfit.models.foosa.season import Data, Forcing, State

PULSE = "pulse"
_GRAMS_A_MILLION_TONNES = 1e12


def stock_and_weights(data: Data, state: State) -> tuple[jax.Array, jax.Array]:
    """The grams of krill that a catch limit rests on, and each allocation's weights."""
    ssmus = state.krill.shape[1]
    stock = state.krill[-1] * data["wbar"][:ssmus]  # the original takes the oldest lagged value
    seasons = len(state.demand)
    grams = state.numbers[seasons - 1] * state.demand[-1] * data["wbar"][data["home"]]
    demand = (grams @ data["shares"][data["first_season"]])[:ssmus]
    return jnp.sum(stock), allocation_weights(data["historical_catch"], demand, stock)


def with_factors(p: Mapping[str, Any], data: Data) -> dict[str, Any]:
    """The file's arrays, with each stock's recruitment parameters multiplied by their factors."""
    arrays = {k: jnp.asarray(v) if is_real(v) else v for k, v in data.items()}
    for column in COLUMNS if len(data["lag"]) else ():
        factors = p[family(column)][-len(data["lag"]) :]  # each stock's own come last
        arrays[column] *= jnp.broadcast_to(factors, arrays[column].shape)
    return arrays


def _allocation(data: Data, state: State) -> jax.Array:
    """Θ in every step."""
    if data["allocation"] is None:
        return jnp.zeros_like(data["fishing_pattern"])
    stock, weights = stock_and_weights(data, state)
    if data["allocation"] == PULSE:
        shares = jnp.ones_like(weights[0])
    else:
        shares = weights[data["allocation"]] / jnp.sum(weights[data["allocation"]])
    grams = data["limit"] * _GRAMS_A_MILLION_TONNES + data["gamma"] * stock  # one of them is zero
    return data["fishing_pattern"] * (grams * shares / data["wbar"][: len(shares)])[np.newaxis]


def dynamics(p: Mapping[str, Any], data: Data) -> dict[str, Any]:
    data = season.prepared(with_factors(p, data), is_fished=data["allocation"] is not None)
    first, seasons = season.initial_state(data), len(data["M"])
    allocation = _allocation(data, first)
    rows = np.arange(len(allocation)) % len(data["environment"])
    forcing = Forcing(
        allocation, data["boundaries"][rows], data["environment"][rows], jnp.zeros(len(rows))
    )
    years = len(rows) // seasons
    last, records = jax.lax.scan(
        lambda state, rows: season.year(data, state, rows),
        first,
        jax.tree.map(lambda steps: steps.reshape(years, seasons, *steps.shape[1:]), forcing),
    )
    past = {name: rows.reshape(years * seasons, rows.shape[2]).T for name, rows in records.items()}
    numbers = jnp.column_stack([first.numbers[0], past["numbers"]])
    steps = {
        "krill": jnp.column_stack([first.krill[0], past["krill"]]),
        **{group: numbers[slice(*span)] for group, span in data["groups"]},
    }
    return {
        **{group: series[:, data["census"] :: seasons] for group, series in steps.items()},
        "steps": steps | {"catch": jnp.pad(past["catch"], ((0, 0), (1, 0)))},
        "events": past | {"allocation": allocation.T},
        "last": last,
    }
