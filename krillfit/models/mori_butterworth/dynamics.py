"""Krill and its predators in independent regions, from an equilibrium in 1780.

The output stays finite and sloping for parameters that are infeasible, so that a search can find
its way out. The margins say whether they are.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.floor import EPSILON, floor
from krillfit.core.future import Future

MOST_SATIATION = 0.99  # f₀
LEAST_SURPLUS = 0.02  # s
LEAST_KRILL = 0.5  # under the no-crash rule, as a share of that in 1780

State = tuple[jax.Array, ...]  # krill by region and predators by stock; and the lowest of each


class _Balance(NamedTuple):
    """In 1780 births balance deaths, which fixes each stock's satiation f₀, and so B_half."""

    satiation: jax.Array
    first_krill: jax.Array
    half_power: jax.Array
    surplus: jax.Array
    capacity: jax.Array
    rates: tuple[jax.Array, ...]  # each stock's appetite, births and deaths


def _by_region(per_stock: jax.Array, region: np.ndarray) -> jax.Array:
    return jnp.sum(jnp.where(np.eye(2, dtype=bool)[:, region], per_stock[np.newaxis], 0), axis=1)


def _balance(p: Mapping[str, Any], data: Mapping[str, Any]) -> _Balance:
    region, n = data["region"], data["response_exponent"]
    rates = appetite, birth, death = tuple(p[name][data["group"]] for name in ("lambda", "mu", "M"))
    satiation = (death + p["eta"] * p["N1780"]) / birth
    f0 = jnp.minimum(satiation, 0.999)
    first_krill = p["B_half"] * (f0 / (1 - f0))[data["blue"]] ** (1 / n)
    half_power = first_krill[region] ** n * (1 / f0 - 1)
    surplus = 1 - _by_region(appetite * p["N1780"] * f0, region) / (p["r"] * first_krill)
    capacity = first_krill / jnp.maximum(surplus, LEAST_SURPLUS / 10)
    return _Balance(satiation, first_krill, half_power, surplus, capacity, rates)


def _year(
    p: Mapping[str, Any], data: Mapping[str, Any], balance: _Balance, krill: Any, numbers: Any
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Next year's krill and predators before any catch or floor, and what each stock ate."""
    (appetite, birth, death), powers = balance.rates, krill ** data["response_exponent"]
    power = jnp.where(data["region"] == 0, powers[0], powers[1])
    f = power / (balance.half_power + power)
    # A stock below zero is a debt of catches, which neither eats nor breeds.
    alive = jnp.maximum(numbers, 0)
    eaten = appetite * alive * f
    grown = krill + p["r"] * krill * (1 - krill / balance.capacity)
    change = alive * (birth * f - death - p["eta"] * alive)
    return grown - _by_region(eaten, data["region"]), numbers + change, eaten


def _by_group(numbers: jax.Array, data: Mapping[str, Any]) -> dict[str, jax.Array]:
    return {g: numbers[np.flatnonzero(data["group"] == i)] for i, g in enumerate(data["groups"])}


def _start(_p: Any, past: Mapping[str, Any]) -> State:
    """What the balance of 1780 fixed comes from the past, so a rate can change for the future."""
    return past["krill"][:, -1], past["numbers"][:, -1], past["K"], past["half_ratio"]


def _step(p: Any, data: Any, state: State, catch: jax.Array, _noise: Any) -> tuple[State, Any]:
    """A year with a krill fishery and no hunting. It takes only what keeps krill off the floor."""
    before, numbers, capacity, half_ratio = state
    half_power = half_ratio * _blue_half_power(p, data)
    balance = _balance(p, data)._replace(capacity=capacity, half_power=half_power)
    left, numbers, _ = _year(p, data, balance, before, numbers)
    taken = jnp.clip(left - EPSILON * before, 0, catch)
    krill, _ = floor(left - taken, before)
    output = {"krill": krill, **_by_group(numbers, data), "catch": taken}
    return (krill, numbers, capacity, half_ratio), output


def _blue_half_power(p: Mapping[str, Any], data: Mapping[str, Any]) -> jax.Array:
    """For each stock, the B_half^n of the blue whales in its region."""
    return p["B_half"][data["region"]] ** data["response_exponent"]


FUTURE = Future(_step, _start)


def dynamics(p: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
    balance, initial = _balance(p, data), p["N1780"]
    satiation, first_krill, _, surplus, capacity, _ = balance

    def year(
        state: State, given: tuple[jax.Array, jax.Array]
    ) -> tuple[State, tuple[jax.Array, ...]]:
        (krill, numbers, least_krill, lowest), (catch, at_risk) = state, given
        left, unhunted, eaten = _year(p, data, balance, krill, numbers)
        after, floored = floor(left, krill)
        least_krill = jnp.where(krill < least_krill, krill, least_krill)
        lowest = jnp.where(at_risk & (numbers < lowest), numbers, lowest)
        return (after, unhunted - catch, least_krill, lowest), (krill, numbers, eaten, floored)

    first: State = (first_krill, initial, first_krill, jnp.full_like(initial, jnp.inf))
    (*_, least_krill, lowest), records = jax.lax.scan(
        year, first, (data["catch"], data["at_risk"].T)
    )
    krill, numbers, eaten, floored = (series.T for series in records)
    peak, peak_index = _peak(krill)
    return {
        "krill": krill,
        **_by_group(numbers, data),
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
        "half_ratio": balance.half_power / _blue_half_power(p, data),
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
