"""SMOM from year to year. Models 1, 2 and 3 differ only in how krill moves on."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from krillfit.models.floor import floor
from krillfit.models.smom import krill, predators

_KILOGRAMS_A_TONNE = 1000

State = tuple[jax.Array, jax.Array, jax.Array]  # krill, predators, and their young
Record = dict[str, jax.Array]
# From a year's index, its krill, and predators in summer and in winter: next year's krill.
KrillStep = Callable[[jax.Array, jax.Array, jax.Array, jax.Array], tuple[jax.Array, Record]]


def dynamics(p: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Any]:
    first_krill = data["initial_krill"]
    if data["krill"] == "prescribed":
        capacity, move_krill = first_krill, _prescribed_krill(p, data)
    else:
        capacity = krill.carrying_capacity(p, data)
        move_krill = _dynamic_krill(p, data, capacity)

    def food(biomass: jax.Array) -> jax.Array:
        """x for each population. Whales, whose home is the last entry, see all areas at once."""
        overall = jnp.sum(biomass) / jnp.sum(capacity)
        return jnp.minimum(jnp.append(biomass / capacity, overall), 1)[data["home"]]

    traits, nu = predators.biology(p, data, food(first_krill))
    catch = data["fish_catch"] * _KILOGRAMS_A_TONNE / p["fish_mass"]

    def year(state: State, y: jax.Array) -> tuple[State, Record]:
        biomass, numbers, young = state
        recruits, young = predators.breed(traits, numbers, young, food(biomass), data)
        wintering = numbers * jnp.sqrt(traits.summer_survival)
        wintering += recruits / jnp.sqrt(traits.winter_survival)
        biomass, record = move_krill(y, biomass, numbers, wintering)
        unfished = traits.survival * numbers + recruits
        numbers, floored = floor(unfished - catch[y], unfished)
        missed = jnp.where(floored, catch[y] - (unfished - numbers), 0)
        record |= {"krill": biomass, "numbers": numbers, "floored": floored, "missed": missed}
        return (biomass, numbers, young), record

    young = predators.young_before_1970(traits, p["R"][data["stock"]], food(first_krill), data)
    start = (first_krill, traits.initial, young)
    (_, _, young), records = jax.lax.scan(year, start, jnp.arange(len(catch)))
    past = {name: series.T for name, series in records.items()}

    numbers = jnp.column_stack([traits.initial, past["numbers"]])
    members = {group: slice(*span) for group, span in data["groups"]}
    floored = {group: past["floored"][span] for group, span in members.items()}
    crowded = traits.depletion > 0
    output = {
        "krill": jnp.column_stack([first_krill, past["krill"]]),
        **{group: numbers[span] for group, span in members.items()},
        "K": capacity,
        "Kstar": jnp.where(
            crowded, traits.initial / jnp.where(crowded, traits.depletion, 1), jnp.inf
        ),
        "nu": nu,
        "young": young,
        "rates": predators.group_rates(p, data),
        "fish_catch_missed": past["missed"] * p["fish_mass"] / _KILOGRAMS_A_TONNE,
    }
    if data["krill"] != "prescribed":
        floored["krill"] = past["krill_floored"]
        output |= {name: past[name] for name in ("eaten", "krill_catch_missed")}
    # The floor acts during a year, and the last year is only begun.
    output["floored"] = {
        group: jnp.pad(acted, ((0, 0), (0, 1))) for group, acted in floored.items()
    }
    return output


def _prescribed_krill(p: Mapping[str, Any], data: Mapping[str, Any]) -> KrillStep:
    level = jnp.where(data["after_step"], p["krill_step"], 1)
    return lambda y, *_: (data["initial_krill"] * level[y + 1], {})


def _dynamic_krill(p: Mapping[str, Any], data: Mapping[str, Any], capacity: jax.Array) -> KrillStep:
    growth, x_half = krill.growth_rates(p, data), krill.half_saturation(p["h"])
    has_transport = data["krill"] == "transport"
    moving = krill.transport_shares(p["phi"], data["transport"]) if has_transport else None

    def season(y: jax.Array, half: int, biomass: jax.Array, demand: jax.Array) -> krill.Season:
        x = biomass / capacity
        gain = growth[y, half] * biomass * (1 - x)
        gain += krill.net_exchange(biomass, data["exchange"][y, half] * capacity, p["Em"])
        if moving is not None:
            gain += krill.net_transport(biomass, data["boundaries"], moving[half])
        eaten = demand * krill.satiation(x, x_half, data["response_exponent"])
        return krill.half_year(biomass, gain, eaten, data["krill_catch"][y, half])

    def year(
        y: jax.Array, biomass: jax.Array, numbers: jax.Array, wintering: jax.Array
    ) -> tuple[jax.Array, Record]:
        # In summer, whales eat their whole year's demand where the krill is; the rest, at home.
        spread = jnp.where(data["is_whale"], krill.shares(biomass), 0.5)
        summer = season(y, 0, biomass, krill.yearly_demand(p, data, numbers) * spread)
        # In winter the whales are away, and the rest range over all areas.
        total = jnp.sum(krill.yearly_demand(p, data, wintering), axis=1, keepdims=True)
        ranging = jnp.where(data["is_whale"], 0, total / 2) * krill.shares(summer.biomass)
        winter = season(y, 1, summer.biomass, ranging)
        return winter.biomass, {
            "eaten": summer.eaten + winter.eaten,
            "krill_catch_missed": jnp.sum(data["krill_catch"][y], 0)
            - summer.caught
            - winter.caught,
            "krill_floored": summer.floored | winter.floored,
        }

    return year
