"""SMOM's krill in Models 2 and 3: growth, predation, catches and movement, by half year.

Arrays over predators are groups × areas, and those over seasons have summer first.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from krillfit.core.floor import floor
from krillfit.models.smom import smooth

_BISECTIONS = 64
_TONNES_A_GRAM = 1e-6


class Season(NamedTuple):
    """What happened in one half year."""

    biomass: jax.Array  # at its end
    eaten: jax.Array  # by each group, over all areas
    caught: jax.Array
    floored: jax.Array


class Habitat(NamedTuple):
    """What stays the same from year to year."""

    capacity: jax.Array
    x_half: jax.Array
    moving: jax.Array | None  # with transport
    first: jax.Array  # the krill of 1970


class Conditions(NamedTuple):
    """One year's, with a row for each season."""

    growth: jax.Array
    exchange: jax.Array  # u
    catch: jax.Array
    threshold: Any = 0  # the biomass under which an area is not fished, in either season
    production: Any = 1  # z, a random factor on what each area produces, in both seasons


def first_krill(p: Mapping[str, Any], data: Mapping[str, Any]) -> jax.Array:
    """The biomass of 1970, in tonnes."""
    return p["krill_scale"] * data["initial_krill"]


def half_saturation(p: Mapping[str, Any], data: Mapping[str, Any]) -> jax.Array:
    """B_half/K, at which breeding success is one half; or that of one h for all feeding."""
    if "h_feeding" in data:
        h = jnp.reshape(data["h_feeding"], (1, 1))
    else:
        h = p["h"][data["feeding_place"]]
    return (1 - h) / (3 * h + 1)


def satiation(x: jax.Array, x_half: jax.Array, exponent: int) -> jax.Array:
    """The share of its demand that a predator meets: Type II for exponent 1, Type III for 2."""
    power = x[jnp.newaxis] ** exponent
    return power / (x_half**exponent + power)


def yearly_demand(p: Mapping[str, Any], data: Mapping[str, Any], numbers: jax.Array) -> jax.Array:
    """λN in tonnes, in each home area. For whales it is as if all of them fed in that area."""
    return data["qmax"] * p["krill_mass"] * _TONNES_A_GRAM * numbers[data["resident"]]


def shares(biomass: jax.Array) -> jax.Array:
    return (biomass / jnp.sum(biomass))[jnp.newaxis]


def home_demand(
    p: Mapping[str, Any], data: Mapping[str, Any], biomass: jax.Array, numbers: jax.Array
) -> jax.Array:
    """A year's demand in each home area, with the whales spread as the krill is."""
    return yearly_demand(p, data, numbers) * jnp.where(data["is_whale"], shares(biomass), 1)


def summer_demand(
    p: Mapping[str, Any], data: Mapping[str, Any], biomass: jax.Array, numbers: jax.Array
) -> jax.Array:
    """Whales eat their whole year's demand where the krill is; the rest, at home or near it."""
    demand = yearly_demand(p, data, numbers) * jnp.where(data["is_whale"], shares(biomass), 0.5)
    roams = data["roams"]
    if not roams.any():
        return demand
    pooled = jnp.sum(demand * roams, axis=1, keepdims=True)
    return jnp.where(roams, pooled * shares(biomass * roams.any(axis=0)), demand)


def winter_demand(
    p: Mapping[str, Any], data: Mapping[str, Any], biomass: jax.Array, numbers: jax.Array
) -> jax.Array:
    """The whales are away, and the rest range over all areas."""
    total = jnp.sum(yearly_demand(p, data, numbers), axis=1, keepdims=True)
    return jnp.where(data["is_whale"], 0, total / 2) * shares(biomass)


def carrying_capacity(p: Mapping[str, Any], data: Mapping[str, Any]) -> jax.Array:
    """The K at which growth balances predation in 1970 (A1.13)."""
    biomass = first_krill(p, data)
    demands = (home_demand,) if data["balance"] == "home" else (summer_demand, winter_demand)
    pressure = sum(each(p, data, biomass, p["N1970"]) for each in demands) / biomass[jnp.newaxis]
    r, x_half = p["r"], half_saturation(p, data)

    def surplus(x: jax.Array) -> jax.Array:
        eaten = pressure * satiation(x, x_half, data["response_exponent"])
        return r * (1 - x) - jnp.sum(eaten, axis=0)

    def bisect(function: Any, middle: jax.Array) -> jax.Array:
        # The surplus falls with x, from r at 0 to no more than zero at 1.
        def halve(_: int, state: tuple[jax.Array, float]) -> tuple[jax.Array, float]:
            x, step = state
            return x + jnp.where(function(x) > 0, step, -step), step / 2

        return jax.lax.fori_loop(0, _BISECTIONS, halve, (middle, 0.25))[0]

    # Areas do not interact, so the linear system of the implicit derivative is diagonal.
    x = jax.lax.custom_root(
        surplus, jnp.full_like(biomass, 0.5), bisect, lambda line, y: y / line(jnp.ones_like(y))
    )
    return biomass / x


def habitat(
    p: Mapping[str, Any], data: Mapping[str, Any], capacity: jax.Array, first: jax.Array
) -> Habitat:
    moving = transport_shares(p["phi"], data["transport"]) if "transport" in data else None
    return Habitat(capacity, half_saturation(p, data), moving, first)


def growth_rates(p: Mapping[str, Any], data: Mapping[str, Any], sst: Any) -> jax.Array:
    """ρ at each temperature, before any step (A4.3)."""
    warmth = sst - 1
    response = 1.047 - 0.016 * (warmth**2 if data["sst_response"] == "quadratic" else warmth)
    return p["r"] / 2 * response


def transport_shares(phi: jax.Array, rates: jax.Array) -> jax.Array:
    """The share of the krill in a that moves to b, for each season, over areas then boundaries."""
    outflow = jnp.sum(rates, axis=-1, keepdims=True)
    return rates / jnp.where(outflow > 0, outflow, 1) * -jnp.expm1(-phi * outflow)


def net_transport(biomass: jax.Array, boundaries: jax.Array, moving: jax.Array) -> jax.Array:
    """Arrivals less departures in each area."""
    stock = jnp.concatenate([biomass, boundaries])
    return (stock @ moving - stock * jnp.sum(moving, axis=1))[: len(biomass)]


def net_exchange(biomass: jax.Array, attraction: jax.Array, rate: jax.Array) -> jax.Array:
    """A1.2: a share of all krill is pooled, and settles in proportion to `attraction`, uK."""
    return rate / 2 * (jnp.sum(biomass) * attraction / jnp.sum(attraction) - biomass)


def half_year(
    biomass: jax.Array, gain: jax.Array, eaten: jax.Array, catch: jax.Array, is_smooth: bool = False
) -> Season:
    """Apply growth and movement (`gain`), predation and the catch."""
    wanted = jnp.sum(eaten, axis=0) + (catch * biomass / (biomass + 1) if is_smooth else catch)
    proposed = biomass + gain - wanted
    after, floored = (smooth.floor if is_smooth else floor)(proposed, biomass)
    # What the floor gave back was never taken; predators and the fishery go short alike.
    missed = jnp.where(floored & (wanted > 0), (after - proposed) / jnp.maximum(wanted, 1e-300), 0)
    met = jax.lax.stop_gradient(jnp.clip(1 - missed, 0, 1))
    return Season(after, jnp.sum(eaten * met[jnp.newaxis], axis=1), catch * met, floored)


def year(
    p: Mapping[str, Any],
    data: Mapping[str, Any],
    home: Habitat,
    now: Conditions,
    biomass: jax.Array,
    numbers: jax.Array,
    wintering: jax.Array,
) -> tuple[Season, Season]:
    """Summer and winter, with these predators at the start of each."""

    def season(half: int, biomass: jax.Array, demand: jax.Array) -> Season:
        x = biomass / home.capacity
        eaten = demand * satiation(x, home.x_half, data["response_exponent"])
        gain = now.growth[half] * biomass * (now.production - x)
        gain += net_exchange(biomass, now.exchange[half] * home.capacity, p["Em"])
        if home.moving is not None:
            carried = biomass
            if data["is_balanced"]:
                # Currents carry only the departure from 1970, so that K is the same at every phi.
                # It is taken after growth and predation, as it would overshoot if taken before.
                carried = biomass + gain - jnp.sum(eaten, axis=0) - home.first
            gain += net_transport(carried, data["boundaries"], home.moving[half])
        catch = jnp.where(biomass < now.threshold, 0, now.catch[half])
        return half_year(biomass, gain, eaten, catch, data["smooth"])

    summer = season(0, biomass, summer_demand(p, data, biomass, numbers))
    return summer, season(1, summer.biomass, winter_demand(p, data, summer.biomass, wintering))
