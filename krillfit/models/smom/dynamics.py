"""SMOM from year to year. Models 1, 2 and 3 differ only in how krill moves on."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from krillfit.core.floor import floor
from krillfit.core.values import Values
from krillfit.models.smom import krill, observables, predators, smooth
from krillfit.models.smom.departures import departures, past_drivers

_KILOGRAMS_A_TONNE = 1000

State = tuple[jax.Array, jax.Array, jax.Array]  # krill, predators, and their young
Record = dict[str, jax.Array]
# From this year's krill, and predators in summer and in winter: next year's krill.
KrillStep = Callable[[jax.Array, jax.Array, jax.Array], tuple[jax.Array, Record]]


def food(biomass: jax.Array, capacity: jax.Array, data: Mapping[str, Any]) -> jax.Array:
    """x for each population. Whales, whose home is the last entry, see all areas at once."""
    overall = jnp.sum(biomass) / jnp.sum(capacity)
    x = jnp.append(biomass / capacity, overall)
    return (smooth.capped(x) if data["smooth"] else jnp.minimum(x, 1))[data["home"]]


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
    numbers, floored = (smooth.floor if data["smooth"] else floor)(unfished - fish_catch, unfished)
    if data["smooth"]:  # a rounded floor adds a little to any stock
        numbers = jnp.where(data["is_fish"], numbers, unfished)
    missed = jnp.where(floored, fish_catch - (unfished - numbers), 0)
    record |= {"krill": biomass, "numbers": numbers, "floored": floored, "missed": missed}
    return (biomass, numbers, young), record


def dynamics(p: Values, data: Mapping[str, Any]) -> dict[str, Any]:
    if data["krill"] == "prescribed":
        first_krill = capacity = data["initial_krill"]
        krill_in = _prescribed_krill(p, data)
    else:
        first_krill, capacity = krill.first_krill(p, data), krill.carrying_capacity(p, data)
        krill_in = _dynamic_krill(p, data, krill.habitat(p, data, capacity, first_krill))

    first_food = food(first_krill, capacity, data)
    traits, nu = predators.biology(p, data, first_food)
    catch = data["fish_catch"] * _KILOGRAMS_A_TONNE / p["fish_mass"]

    is_varied = any(map(p.varies, predators.VITAL_RATES))
    vital = {name: p.by_year(name) for name in predators.VITAL_RATES} if is_varied else None
    drivers = past_drivers(p, data)

    def breeding(y: jax.Array, biomass: jax.Array) -> tuple[predators.Biology, Any, Any, Any]:
        """The year's traits, breeding success and luck, and the factor on the krill seen."""
        rates, driving = jax.tree.map(lambda rows: rows[y], (vital, drivers))
        moved = departures(p, data, driving)
        now, luck = predators.in_year(traits, rates, moved, data)
        success = predators.damped_success(now, food(biomass * moved.krill_seen, capacity, data))
        return now, success, luck, moved.krill_seen

    def past_year(state: State, y: jax.Array) -> tuple[State, Record]:
        now, success, luck, _ = breeding(y, state[0])
        return year(data, now, state, success * luck, krill_in(y), catch[y])

    def observed(y: jax.Array, biomass: jax.Array, autumn: jax.Array, numbers: jax.Array) -> Record:
        _, success, _, seen = breeding(y, biomass)
        rates = {name: vital[name][y] if vital else p[name] for name in ("P", "q")}
        return observables.observe(rates, data, numbers, success, biomass * seen, autumn * seen)

    young = predators.young_before_1970(traits, p["R"][data["places"]["R"]], first_food, data)
    start = (first_krill, traits.initial, young)
    last, records = jax.lax.scan(past_year, start, jnp.arange(len(catch)))
    past = {name: series.T for name, series in records.items()}
    biomass = autumn = jnp.column_stack([first_krill, past["krill"]])
    if "autumn_krill" in past:
        # The last summer has no catch yet, so it is taken to be like the one before.
        _, begun = krill_in(len(catch) - 1)(*last[:2], last[1])
        autumn = jnp.column_stack([past["autumn_krill"], begun["autumn_krill"]])
    numbers = jnp.column_stack([traits.initial, past["numbers"]])
    members = {group: slice(*span) for group, span in data["groups"]}
    floored = {group: past["floored"][span] for group, span in members.items()}
    crowded = traits.depletion > 0
    output = {
        "krill": biomass,
        **jax.vmap(observed, (0, 1, 1, 1), 1)(jnp.arange(len(catch) + 1), biomass, autumn, numbers),
        "area_m2": data["area_m2"],
        **{group: numbers[span] for group, span in members.items()},
        "K": capacity,
        "Kstar": jnp.where(
            crowded, traits.initial / jnp.where(crowded, traits.depletion, 1), jnp.inf
        ),
        "nu": nu,
        "young": last[2],
        "rates": predators.rates_of(p, data),
        "fish_catch_missed": past["missed"] * p["fish_mass"] / _KILOGRAMS_A_TONNE,
    }
    if data["krill"] != "prescribed":
        floored["krill"] = past["krill_floored"]
        output["krill_surveyed"] = p["catchability"] * biomass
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
    p: Values, data: Mapping[str, Any], habitat: krill.Habitat
) -> Callable[[Any], KrillStep]:
    step = jnp.where(data["after_step"], p["r_step"], 1)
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
            "caught": jnp.stack([summer.caught, winter.caught]),
            "krill_catch_missed": jnp.sum(now.catch, 0) - summer.caught - winter.caught,
            "krill_floored": summer.floored | winter.floored,
        }

    return step
