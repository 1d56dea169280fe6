"""From a total to the catch of each season and area: shares, timing, caps and closures.

A strategy gives each management *unit* a part of the total. A unit is an area, a region, or stated
shares of several areas. Its part goes to its areas in proportion to

    members[unit, area] × weight[area],

where the weights are those of an allocation, such as the stock in each area. `within_caps` then
cuts the catches until every cap holds. All is pure JAX. Amounts are shares of the total, unless
they are named as tonnes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.division import ratio
from krillfit.core.model import Floats

WHOLE_YEAR = "year"  # the one season of a model that has none
STOCK = "stock"  # the allocation that every model has
_UNDER = 1 - 1e-13  # so that no rounding takes a sum over its cap


@dataclass(frozen=True)
class Fishery:
    """What a strategy may name."""

    areas: Sequence[str]
    regions: Mapping[str, Sequence[str]]
    aliases: Mapping[str, str]
    seasons: Sequence[str]
    allocations: Sequence[str]


class Plan(NamedTuple):
    """A strategy as arrays. The total is dealt to units, and each unit's part to its areas."""

    members: Any  # units × areas
    is_weighted: Any  # for each unit, whether the allocation's weights multiply its members
    by_year: Any  # each unit's part of the total, if that is for the whole year; or else 0
    by_season: Any  # seasons × units: the parts that are for one season
    timing: Any  # seasons × areas, or NaN for the model's own
    capped: Any  # caps × seasons × areas: what counts towards each cap
    cap_tonnes: Any
    cap_shares: Any  # a cap is its tonnes, plus this share of the total
    redistributes: Any = False  # whether what a cap keeps out is taken elsewhere
    is_ceiling: Any = False  # whether a rule may take no more anywhere than the opening limit
    is_divided: Any = True  # if not, each area gets the whole total


def whole_plan(fishery: Fishery, timing: Floats | None = None) -> Plan:
    """One unit, with no caps."""
    seasons, areas = len(fishery.seasons), len(fishery.areas)
    return Plan(
        members=np.ones((1, areas)),
        is_weighted=np.ones(1),
        by_year=np.ones(1),
        by_season=np.zeros((seasons, 1)),
        timing=np.full((seasons, areas), np.nan) if timing is None else timing,
        capped=np.zeros((0, seasons, areas)),
        cap_tonnes=np.zeros(0),
        cap_shares=np.zeros(0),
    )


def padded(plans: Sequence[Plan]) -> list[Plan]:
    """With idle units and caps added, so that all have one shape and are compiled once."""
    units = max(len(plan.members) for plan in plans)
    caps = max(len(plan.capped) for plan in plans)

    def longer(array: Floats, length: int, fill: float = 0) -> Floats:
        return np.concatenate([array, np.full((length - len(array), *array.shape[1:]), fill)])

    return [
        plan._replace(
            members=longer(plan.members, units, fill=1),
            is_weighted=longer(plan.is_weighted, units, fill=1),
            capped=longer(plan.capped, caps),
            cap_tonnes=longer(plan.cap_tonnes, caps),
            cap_shares=longer(plan.cap_shares, caps),
            by_year=longer(plan.by_year, units),
            by_season=longer(plan.by_season.T, units).T,
        )
        for plan in plans
    ]


def shares_and_timing(
    plan: Plan, weights: jax.Array, timing: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each area's share of the total, and the part of that which is taken in each season."""
    timing = jnp.where(jnp.isnan(plan.timing), timing, plan.timing)
    within = plan.members * jnp.where(plan.is_weighted[:, np.newaxis], weights[np.newaxis], 1)
    # A unit in which the allocation has no weight is shared by its members alone.
    within = jnp.where(jnp.sum(within, axis=1, keepdims=True) > 0, within, plan.members)
    within = jnp.where(plan.is_divided, within / jnp.sum(within, axis=1, keepdims=True), 1)
    yearly, seasonal = plan.by_year @ within, plan.by_season @ within
    shares = yearly + jnp.sum(seasonal, axis=0)
    return shares, ratio(yearly[np.newaxis] * timing + seasonal, shares[np.newaxis], timing)


def within_caps(plan: Plan, wanted: jax.Array, total: jax.Array) -> jax.Array:
    """The catches, as seasons × areas, by progressive filling (Bertsekas and Gallager 1992, 6.5).

    All catches rise from zero as level × wanted, and each stops when a cap that covers it is full.
    The others rise to a level of 1; or if the plan redistributes, until the whole total is placed.
    Each round fills at least one cap, or ends the rise.
    """
    if not len(plan.capped):
        return wanted
    caps = (plan.cap_tonnes + plan.cap_shares * total) * _UNDER
    covers, pace = plan.capped.reshape(len(caps), -1), wanted.ravel()

    def rise(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        stopped, is_rising = state  # the catches that have stopped, with 0 for the others
        rates = jnp.where(is_rising, pace, 0)
        room = jnp.maximum(caps - covers @ stopped, 0)
        filled_at = ratio(room, covers @ rates, jnp.inf)  # the level at which each cap is full
        all_placed_at = ratio(jnp.sum(pace) - jnp.sum(stopped), jnp.sum(rates))
        last_level = jnp.where(plan.redistributes, all_placed_at, 1)
        level = jnp.minimum(jnp.min(filled_at), last_level)
        is_capped = (filled_at == level) @ covers > 0
        stops = is_rising & (is_capped | (level == last_level))
        return jnp.where(stops, pace * level, stopped), is_rising & ~stops

    first = (jnp.zeros_like(pace), jnp.ones(len(pace), bool))
    catches, _ = jax.lax.fori_loop(0, len(caps) + 1, rise, first)
    return catches.reshape(wanted.shape)
