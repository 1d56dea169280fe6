"""A deterministic run of Foosa from a fresh start, with the factors that a fit estimates."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling.constants import is_real
from krillfit.core.division import ratio
from krillfit.modelling.allocation import ALLOCATIONS
from krillfit.models.foosa import fishery, season
from krillfit.models.foosa.factors import COLUMNS, family
from krillfit.models.foosa.fishery import PULSE, Quota
from krillfit.models.foosa.season import Data, Forcing, State

_GRAMS_A_MILLION_TONNES = 1e12


def with_factors(p: Mapping[str, Any], data: Data) -> dict[str, Any]:
    """The file's arrays, with each stock's recruitment parameters multiplied by their factors."""
    arrays = {k: jnp.asarray(v) if is_real(v) else v for k, v in data.items()}
    for column in COLUMNS if len(data["lag"]) else ():
        factors = p[family(column)][-len(data["lag"]) :]  # each stock's own come last
        arrays[column] *= jnp.broadcast_to(factors, arrays[column].shape)
    return arrays


def _first_quota(data: Data, state: State) -> tuple[Quota, Any]:
    """With the harvest rate that it stands for."""
    none = jnp.zeros(state.krill.shape[1])
    if data["allocation"] is None:
        return Quota(none, none), 0.0
    by_name = fishery.first_weights(data, state)
    weights, stock = by_name[data["allocation"]], jnp.sum(by_name["stock"])
    shares = weights if data["allocation"] == PULSE else weights / jnp.sum(weights)
    gamma = data["limit"] * _GRAMS_A_MILLION_TONNES / stock + data["gamma"]  # one of them is zero
    return Quota(gamma * stock * shares / fishery.grams_each(data), none), gamma


def dynamics(p: Mapping[str, Any], data: Data) -> dict[str, Any]:
    data = season.prepared(with_factors(p, data), is_fished=data["allocation"] is not None)
    first, seasons, pattern = season.initial_state(data), len(data["M"]), data["fishing_pattern"]
    opening, gamma = _first_quota(data, first)
    rows, years = np.arange(len(pattern)) % len(data["environment"]), len(pattern) // seasons
    forcing = Forcing(data["boundaries"][rows], data["environment"][rows], jnp.zeros(len(rows)))

    def year(carried: tuple[State, Quota], given: Any) -> Any:
        y, (placing, forcing) = given

        def manage(k: int, state: State, quota: Quota) -> tuple[Quota, jax.Array]:
            numbers = quota.numbers
            if data["rescale_year"] and k == 0:
                change = ratio(state.krill[0], first.krill[0], 1)
                numbers = jnp.where(y + 1 == data["rescale_year"], numbers * change, numbers)
            if data["reassess"]:
                place = ALLOCATIONS.index(data["allocation"])
                is_due = fishery.is_reassessment(data, y, k, data["reassess"], years)
                numbers = jnp.where(
                    is_due, fishery.reassessed(data, state, quota, place, gamma), numbers
                )
            return quota._replace(numbers=numbers), numbers * placing[k]

        return fishery.year(data, *carried, forcing, manage)

    by_year = jax.tree.map(
        lambda rows: rows.reshape(years, seasons, *rows.shape[1:]), (pattern, forcing)
    )
    (last, _), records = jax.lax.scan(year, (first, opening), (jnp.arange(years), by_year))
    past = {name: rows.reshape(years * seasons, rows.shape[2]).T for name, rows in records.items()}
    numbers = jnp.column_stack([first.numbers[0], past["numbers"]])
    steps = {
        "krill": jnp.column_stack([first.krill[0], past["krill"]]),
        **{group: numbers[slice(*span)] for group, span in data["groups"]},
    }
    recruits = jnp.sum(records["recruits"], axis=1).T
    per_adult = ratio(recruits, numbers[:, :-1:seasons])
    return {
        **{group: series[:, data["census"] :: seasons] for group, series in steps.items()},
        **{f"{group}_recruits": recruits[slice(*span)] for group, span in data["groups"]},
        **{
            f"{group}_recruits_per_adult": per_adult[slice(*span)] for group, span in data["groups"]
        },
        "steps": steps | {"catch": jnp.pad(past["catch"], ((0, 0), (1, 0)))},
        "events": past,
        "last": last,
    }
