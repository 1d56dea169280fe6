"""From a total to the catch of each season and area: shares, timing, caps and closures.

All is pure JAX. Amounts are shares of the total unless they are named as tonnes.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Floats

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
    by_year: Any  # each unit's part, where that follows the timing
    by_season: Any  # seasons × units, where it does not
    timing: Any  # seasons × areas, or NaN for the model's own
    capped: Any  # caps × seasons × areas: what counts towards each cap
    cap_tonnes: Any
    cap_shares: Any  # a cap is its tonnes, plus this share of the total
    redistributes: Any = False
    is_ceiling: Any = False  # whether a rule may take no more anywhere than the opening limit
    is_divided: Any = True  # if not, each area gets the whole total


def whole_plan(fishery: Fishery, timing: Floats | None = None) -> Plan:
    """One unit, with no caps."""
    cells = (len(fishery.seasons), len(fishery.areas))
    return Plan(
        np.ones((1, cells[1])),
        np.ones(1),
        np.ones(1),
        np.zeros((cells[0], 1)),
        np.full(cells, np.nan) if timing is None else timing,
        np.zeros((0, *cells)),
        np.zeros(0),
        np.zeros(0),
    )


def padded(plans: Sequence[Plan]) -> list[Plan]:
    """With idle units and caps added, so that all have one shape and are compiled once."""
    units, caps = (max(len(getattr(p, name)) for p in plans) for name in ("members", "capped"))

    def longer(array: Floats, length: int, fill: float = 0) -> Floats:
        return np.concatenate([array, np.full((length - len(array), *array.shape[1:]), fill)])

    return [
        plan._replace(
            **{k: longer(getattr(plan, k), units, 1) for k in ("members", "is_weighted")},
            **{k: longer(getattr(plan, k), caps) for k in ("capped", "cap_tonnes", "cap_shares")},
            by_year=longer(plan.by_year, units),
            by_season=longer(plan.by_season.T, units).T,
        )
        for plan in plans
    ]


def ratio(top: jax.Array, bottom: jax.Array, otherwise: Any = 0) -> jax.Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def dealt(plan: Plan, weights: jax.Array, timing: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each area's share of the total, and the timing of that."""
    timing = jnp.where(jnp.isnan(plan.timing), timing, plan.timing)
    within = plan.members * jnp.where(plan.is_weighted[:, np.newaxis], weights[np.newaxis], 1)
    # A unit in which the allocation has no weight is shared by its members alone.
    within = jnp.where(jnp.sum(within, axis=1, keepdims=True) > 0, within, plan.members)
    within = jnp.where(plan.is_divided, within / jnp.sum(within, axis=1, keepdims=True), 1)
    yearly, seasonal = plan.by_year @ within, plan.by_season @ within
    shares = yearly + jnp.sum(seasonal, axis=0)
    return shares, ratio(yearly[np.newaxis] * timing + seasonal, shares[np.newaxis], timing)


def within_caps(plan: Plan, wanted: jax.Array, total: jax.Array) -> jax.Array:
    """All catches rise in proportion from zero, and each stops when a cap that covers it is full.

    They rise to what was wanted; or if the plan redistributes, until they sum to that.
    """
    if not len(plan.capped):
        return wanted
    caps = (plan.cap_tonnes + plan.cap_shares * total) * _UNDER
    covers, pace = plan.capped.reshape(len(caps), -1), wanted.ravel()

    def rise(_: int, state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        held, is_rising = state
        rates = jnp.where(is_rising, pace, 0)
        filled_at = ratio(jnp.maximum(caps - covers @ held, 0), covers @ rates, jnp.inf)
        end = jnp.where(plan.redistributes, ratio(jnp.sum(pace) - jnp.sum(held), jnp.sum(rates)), 1)
        level = jnp.minimum(jnp.min(filled_at), end)
        stops = is_rising & ((level == end) | ((filled_at == level) @ covers > 0))
        return jnp.where(stops, pace * level, held), is_rising & ~stops

    first = (jnp.zeros_like(pace), jnp.ones(len(pace), bool))
    return jax.lax.fori_loop(0, len(caps) + 1, rise, first)[0].reshape(wanted.shape)
