"""SMOM's predators: a delay-difference model, with every population on one axis."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.models.smom import smooth
from krillfit.models.smom.departures import Departures, site_factors

_SURVIVALS = ("S", "S_summer", "S_winter")
VITAL_RATES = (*_SURVIVALS, "Sjuv", "P", "q", "h")


class Biology(NamedTuple):
    """What stays the same from year to year, with an entry for each population."""

    initial: jax.Array
    steepness: jax.Array
    survival: jax.Array
    summer_survival: jax.Array
    winter_survival: jax.Array
    yearlings: jax.Array  # q·P·Sjuv
    fecundity: jax.Array  # m: recruits for each adult, at best
    damping: jax.Array
    depletion: jax.Array


def breeding_success(h: Any, x: Any) -> Any:
    """A1.10 with α eliminated: 4hx / (1 − h + (5h − 1)x), rearranged to be exactly 1 at x = 1."""
    return 4 * h * x / (4 * h * x + (1 - h) * (1 - x))


def power_of_positive(base: jax.Array, exponent: Any) -> jax.Array:
    """max(0, base)^exponent, with a finite derivative at and below zero. `**` is far slower."""
    positive = base > 0
    return jnp.where(positive, jnp.exp(exponent * jnp.log(jnp.where(positive, base, 1))), 0)


def given_or(given: jax.Array, default: jax.Array) -> jax.Array:
    return jnp.where(jnp.isnan(given), default, given)


def _survivals(both: jax.Array, summer: jax.Array, winter: jax.Array) -> tuple[jax.Array, ...]:
    summer, winter = given_or(summer, both), given_or(winter, both)
    return summer, winter, jnp.sqrt(summer * winter)


def rates_of(p: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, jax.Array]:
    """Survival, q·P·Sjuv, and m = q·P·Sjuv·S^(T−1), for each population."""
    at = data["places"]
    seasons = _survivals(*(p[name] for name in _SURVIVALS))
    summer, winter, survival = (rate[at["S"]] for rate in seasons)
    yearlings = p["q"] * p["P"][at["P"]] * p["Sjuv"][at["Sjuv"]]
    return {
        "summer": summer,
        "winter": winter,
        "survival": survival,
        "yearlings": yearlings,
        "fecundity": yearlings * survival ** (data["first_breeding"][data["group"]] - 1),
    }


def biology(
    p: Mapping[str, Any], data: Mapping[str, Any], first_food: jax.Array
) -> tuple[Biology, jax.Array]:
    """Each population's rates, and its ν. `first_food` is the x of 1970."""
    at, rates = data["places"], rates_of(p, data)
    age, growth = data["first_breeding"][data["group"]], 1 + p["R"][at["R"]]
    steepness, c = p["h"][at["h"]], p["c"]
    fecundity = rates["fecundity"] * site_factors(p, data)
    # A1.16: the density dependence under which the population grows at R in 1970.
    needed = growth**age - rates["survival"] * growth ** (age - 1)
    nu = needed / (fecundity * breeding_success(steepness, first_food) ** c)
    if data["smooth"]:
        balanced = smooth.positive(1 - power_of_positive(nu, 1 / c))
    else:
        balanced = 1 - power_of_positive(jnp.minimum(nu, 1), 1 / c)
    traits = Biology(
        initial=p["N1970"],
        steepness=steepness,
        survival=rates["survival"],
        summer_survival=rates["summer"],
        winter_survival=rates["winter"],
        yearlings=rates["yearlings"],
        fecundity=fecundity,
        damping=c,
        depletion=given_or(p["depletion"][at["depletion"]], balanced),
    )
    return traits, nu


def in_year(
    traits: Biology, now: Mapping[str, Any] | None, moved: Departures, data: Mapping[str, Any]
) -> tuple[Biology, Any]:
    """With one year's own vital rates, if it has any; and the factor on what its births give.

    Survival is that of adults in the year. Fecundity keeps the usual survival.
    """
    luck = moved.recruits
    if now is not None:
        rates = rates_of(now, data)
        luck *= rates["yearlings"] / traits.yearlings
        traits = traits._replace(
            steepness=now["h"][data["places"]["h"]],
            survival=rates["survival"],
            summer_survival=rates["summer"],
            winter_survival=rates["winter"],
        )
    return traits._replace(
        survival=traits.survival * moved.survival,
        summer_survival=traits.summer_survival * moved.survival,
        winter_survival=traits.winter_survival * moved.survival,
    ), luck


def damped_success(traits: Biology, food: jax.Array) -> jax.Array:
    """f^c, which recruitment follows."""
    return power_of_positive(breeding_success(traits.steepness, food), traits.damping)


def ages_of_young(data: Mapping[str, Any]) -> np.ndarray:
    """The age of each row of `young` in each population. This year's young join at age 0."""
    age = data["first_breeding"][data["group"]]
    return age[np.newaxis] - 1 - np.arange(age.max())[:, np.newaxis]


def young_before_1970(
    traits: Biology, growth_rate: jax.Array, first_food: jax.Array, data: Mapping[str, Any]
) -> jax.Array:
    """N·f^c of the cohorts still to recruit. Row k recruits in k years' time."""
    breeders = traits.initial * damped_success(traits, first_food)
    return breeders[jnp.newaxis] * (1 + growth_rate[jnp.newaxis]) ** -ages_of_young(data)


def year(
    traits: Biology,
    numbers: jax.Array,
    young: jax.Array,
    success: jax.Array,
    data: Mapping[str, Any],
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Next year's numbers before any catch, those at the start of winter, and the young waiting."""
    young = jnp.where(ages_of_young(data) == 0, (numbers * success)[jnp.newaxis], young)
    room = 1 - traits.depletion * numbers / traits.initial
    room = power_of_positive(smooth.positive(room) if data["smooth"] else room, traits.damping)
    recruits = young[0] * traits.fecundity * room
    wintering = numbers * jnp.sqrt(traits.summer_survival)
    wintering += recruits / jnp.sqrt(traits.winter_survival)
    return traits.survival * numbers + recruits, wintering, jnp.roll(young, -1, axis=0)
