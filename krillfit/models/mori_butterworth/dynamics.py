"""Krill and its predators in independent regions, from an equilibrium in 1780.

The output stays finite and sloping for parameters that are infeasible, so that a search can find
its way out. The margins say whether they are.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.floor import floor

MOST_SATIATION = 0.99  # f₀
LEAST_SURPLUS = 0.02  # s
LEAST_KRILL = 0.5  # under the no-crash rule, as a share of that in 1780

State = tuple[jax.Array, ...]  # krill by region and predators by stock; and the lowest of each


def dynamics(p: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
    group, region, n = data["group"], data["region"], data["response_exponent"]
    appetite, birth, death = (p[name][group] for name in ("lambda", "mu", "M"))
    initial, crowding, r = p["N1780"], p["eta"], p["r"]

    def by_region(per_stock: jax.Array) -> jax.Array:
        return jnp.sum(
            jnp.where(np.eye(len(r), dtype=bool)[:, region], per_stock[np.newaxis], 0), axis=1
        )

    def at_home(per_region: jax.Array) -> jax.Array:
        return jnp.where(region == 0, per_region[0], per_region[1])

    # In 1780 births balance deaths, which fixes each stock's satiation f₀, and through it B_half.
    satiation = (death + crowding * initial) / birth
    f0 = jnp.minimum(satiation, 0.999)
    first_krill = p["B_half"] * (f0 / (1 - f0))[data["blue"]] ** (1 / n)
    half_power = first_krill[region] ** n * (1 / f0 - 1)
    surplus = 1 - by_region(appetite * initial * f0) / (r * first_krill)
    capacity = first_krill / jnp.maximum(surplus, LEAST_SURPLUS / 10)

    def year(
        state: State, given: tuple[jax.Array, jax.Array]
    ) -> tuple[State, tuple[jax.Array, ...]]:
        (krill, numbers, least_krill, lowest), (catch, at_risk) = state, given
        power = at_home(krill**n)
        f = power / (half_power + power)
        # A stock below zero is a debt of catches, which neither eats nor breeds.
        alive = jnp.maximum(numbers, 0)
        eaten = appetite * alive * f
        after, floored = floor(krill + r * krill * (1 - krill / capacity) - by_region(eaten), krill)
        change = alive * (birth * f - death - crowding * alive) - catch
        least_krill = jnp.where(krill < least_krill, krill, least_krill)
        lowest = jnp.where(at_risk & (numbers < lowest), numbers, lowest)
        return (after, numbers + change, least_krill, lowest), (krill, numbers, eaten, floored)

    first: State = (first_krill, initial, first_krill, jnp.full_like(initial, jnp.inf))
    (*_, least_krill, lowest), records = jax.lax.scan(
        year, first, (data["catch"], data["at_risk"].T)
    )
    krill, numbers, eaten, floored = (series.T for series in records)
    peak, peak_index = _peak(krill)
    return {
        "krill": krill,
        **{name: numbers[np.flatnonzero(group == i)] for i, name in enumerate(data["groups"])},
        "K": capacity,
        "B1780": first_krill,
        "krill_peak": peak,
        "krill_peak_year": data["first_year"] + peak_index,
        "floored": {"krill": floored.at[:, -1].set(False)},
        "margins": jnp.concatenate(
            [
                (MOST_SATIATION - satiation) / (1 - MOST_SATIATION),
                surplus / LEAST_SURPLUS - 1,
                lowest,
                *([10 * (least_krill / first_krill - LEAST_KRILL)] if data["no_crash"] else []),
            ]
        ),
        "numbers": numbers,
        "eaten": eaten,
        "satiation": satiation,
        "surplus": surplus,
    }


def _peak(series: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The highest value of each row, and when it comes.

    The time is the top of a parabola through three years, so that it has a slope and a profile.
    """
    top = jnp.argmax(series, axis=1)
    neighbours = jnp.clip(top[:, np.newaxis] + np.array([[-1, 0, 1]]), 0, series.shape[1] - 1)
    before, peak, after = jnp.take_along_axis(series, neighbours, axis=1).T
    bend = 2 * peak - before - after
    is_hump = (bend > 1e-9 * peak) & (top > 0) & (top < series.shape[1] - 1)
    return peak, top + jnp.where(is_hump, (after - before) / jnp.where(is_hump, 2 * bend, 1), 0)
