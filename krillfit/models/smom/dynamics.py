"""SMOM from year to year. Models 1, 2 and 3 differ only in how krill moves on."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from krillfit.core.floor import floor
from krillfit.core.values import Values
from krillfit.models.smom import krill, predators

_KILOGRAMS_A_TONNE = 1000

State = tuple[jax.Array, jax.Array, jax.Array]  # krill, predators, and their young
Record = dict[str, jax.Array]
# From this year's krill, and predators in summer and in winter: next year's krill.
KrillStep = Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, Record]]


def food(biomass: jax.Array, capacity: jax.Array, data: Mapping[str, Any]) -> jax.Array:
    """x for each population. Whales, whose home is the last entry, see all areas at once."""
    overall = jnp.sum(biomass) / jnp.sum(capacity)
    return jnp.minimum(jnp.append(biomass / capacity, overall), 1)[data["home"]]


def year(
    data: Mapping[str, Any],
    traits: predators.Biology,
    state: State,
    success: jax.Array,
    move_krill: KrillStep,
    fish_catch: jax.Array | float,
) -> tuple[State, Record]:
    """One year, past or future, with this breeding success and this many fish caught."""
    biomass, numbers, young = state
    unfished, wintering, young = predators.year(traits, numbers, young, success, data)
    biomass, record = move_krill(biomass, numbers, wintering)
    numbers, floored = floor(unfished - fish_catch, unfished)
    missed = jnp.where(floored, fish_catch - (unfished - numbers), 0)
    record |= {"krill": biomass, "numbers": numbers, "floored": floored, "missed": missed}
    return (biomass, numbers, young), record


def dynamics(p: Values, data: Mapping[str, Any]) -> dict[str, Any]:
    first_krill = data["initial_krill"]
    if data["krill"] == "prescribed":
        capacity, krill_in = first_krill, _prescribed_krill(p, data)
    else:
        capacity = krill.carrying_capacity(p, data)
        krill_in = _dynamic_krill(p, data, capacity)

    first_food = food(first_krill, capacity, data)
    traits, nu = predators.biology(p, data, first_food)
    catch = data["fish_catch"] * _KILOGRAMS_A_TONNE / p["fish_mass"]

    changes = predators.yearly_changes(p, data)

    def past_year(state: State, y: jax.Array) -> tuple[State, Record]:
        rates = {name: rate[y] for name, rate in changes.items()}
        luck, now = rates.pop("recruits", 1), traits._replace(**rates)
        success = predators.damped_success(now, food(state[0], capacity, data)) * luck
        return year(data, now, state, success, krill_in(y), catch[y])

    young = predators.young_before_1970(traits, p["R"][data["stock"]], first_food, data)
    start = (first_krill, traits.initial, young)
    (_, _, young), records = jax.lax.scan(past_year, start, jnp.arange(len(catch)))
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


def _prescribed_krill(p: Mapping[str, Any], data: Mapping[str, Any]) -> Callable[[Any], KrillStep]:
    level = jnp.where(data["after_step"], p["krill_step"], 1)
    return lambda y: lambda *_: (data["initial_krill"] * level[y + 1], {})


def _dynamic_krill(
    p: Values, data: Mapping[str, Any], capacity: jax.Array
) -> Callable[[Any], KrillStep]:
    habitat, step = krill.habitat(p, data, capacity), jnp.where(data["after_step"], p["r_step"], 1)
    if p.varies("r"):
        step *= p.by_year("r") / p["r"]
    growth = krill.growth_rates(p, data, data["sst"]) * step[:-1, jnp.newaxis, jnp.newaxis]
    return lambda y: krill_step(
        p, data, habitat, krill.Conditions(growth[y], data["exchange"][y], data["krill_catch"][y])
    )


def krill_step(
    p: Mapping[str, Any], data: Mapping[str, Any], habitat: krill.Habitat, now: krill.Conditions
) -> KrillStep:
    def step(
        biomass: jax.Array, numbers: jax.Array, wintering: jax.Array
    ) -> tuple[jax.Array, Record]:
        summer, winter = krill.year(p, data, habitat, now, biomass, numbers, wintering)
        return winter.biomass, {
            "autumn_krill": summer.biomass,
            "eaten": summer.eaten + winter.eaten,
            "caught": summer.caught + winter.caught,
            "krill_catch_missed": jnp.sum(now.catch, 0) - summer.caught - winter.caught,
            "krill_floored": summer.floored | winter.floored,
        }

    return step
