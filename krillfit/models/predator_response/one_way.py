"""The one-way model: an age-structured krill stock drives the predators, who do not affect it.

The krill model is a reconstruction. Time t is the share of the year since 1 November.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.modelling.noise import observed
from krillfit.modelling.removals import mortality_for
from krillfit.models.predator_response import predators
from krillfit.models.predator_response.predators import Colony, Predators

AGES = np.arange(8.0)
_FISHING_TIMES = 1 / 12 + (np.arange(6) + 0.5) / 24
_SPAWNING_TIMES = np.array([4.5, 5.5, 6.5]) / 12
_FEBRUARY = 0.25
_MOST_MORTALITY = 1.5
_HINGE = 0.2  # recruitment falls once the spawning biomass is under this share of P₀

Data = Mapping[str, Any]
State = tuple[jax.Array, Colony, jax.Array]  # krill at age, the predators, and the first survey


class Schedule(NamedTuple):
    """Weights that turn numbers at age on 1 November into biomass. Ages are the first axis."""

    survival: Any
    november: Any  # leaves out age 0
    february: Any
    spawning: Any
    catchable: Any  # with each exposure
    exposure: Any  # the distinct amounts of fishing that an age has met by the middle of a period
    yearly_exposure: Any


def schedule(mortality: float, selected: float = 40, mature: float = 37) -> Schedule:
    """`selected` and `mature` are the lengths, in mm, at which half the krill are so."""

    def lengths(times: Any) -> Any:
        return 60 * -np.expm1(-0.45 * np.add.outer(AGES, np.minimum(4 * times, 1)))

    def masses(times: Any) -> Any:
        return lengths(times) ** 3 * np.exp(-mortality * times)

    effort = np.clip(0.5 + (lengths(_FISHING_TIMES) - selected) / 10, 0, 1) / len(_FISHING_TIMES)
    maturity = np.clip(0.5 + (lengths(_SPAWNING_TIMES) - mature) / 12, 0, 1)
    # Fully selected ages have the same exposures, so 48 terms of the catch equation become fewer.
    exposure = np.cumsum(effort, axis=1) - effort / 2
    distinct = np.unique(exposure[effort > 0])
    has_exposure = exposure[:, :, np.newaxis] == distinct
    return Schedule(
        survival=np.exp(-mortality * AGES),
        november=masses(0) * (AGES > 0),
        february=masses(_FEBRUARY),
        spawning=np.mean(maturity * masses(_SPAWNING_TIMES), axis=1),
        catchable=np.einsum("ap,ape->ae", effort * masses(_FISHING_TIMES), has_exposure),
        exposure=distinct,
        yearly_exposure=effort.sum(axis=1),
    )


def krill_year(
    data: Data, numbers: jax.Array, limit: jax.Array, noise: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Next year's numbers, the catch, and the spawning biomass."""
    ages = Schedule(*(data[name] for name in Schedule._fields))
    available = numbers @ ages.catchable

    def caught(rate: jax.Array) -> jax.Array:
        return rate * jnp.sum(available * jnp.exp(-rate * ages.exposure))

    rate = mortality_for(caught, limit, 0, _MOST_MORTALITY)
    escaped = numbers * jnp.exp(-rate * ages.yearly_exposure)
    spawning = escaped @ ages.spawning
    recruits = jnp.minimum(1, spawning / (_HINGE * data["P0"])) * jnp.exp(data["sigma"] * noise)
    return jnp.append(recruits, escaped[:-1] * ages.survival[1]), caught(rate), spawning


def start(data: Data) -> State:
    """The unfished predators. `burn_in` gives each trial its krill."""
    colony = predators.unfished(Predators.of(data), data["oldest"])
    return jnp.zeros(len(AGES)), colony, jnp.ones(())


def burn_in(_p: Any, data: Data, state: State, noise: jax.Array) -> tuple[State, Data]:
    """Year 0 has random recruits at every age. It is surveyed, and is not fished."""
    numbers = jnp.exp(data["sigma"] * noise[:-2]) * data["survival"]
    surveyed = observed(numbers @ data["surveyed"], data["survey_cv"], noise[-2]) / data["K"]
    numbers, _, _ = krill_year(data, numbers, jnp.zeros(()), noise[-1])
    colony = state[1]
    return (numbers, colony, surveyed), predators.populations(data, _b(data, numbers), colony)


def surveyed_stock(_p: Any, _data: Data, state: State) -> dict[str, jax.Array]:
    """The catch is γ times this."""
    return {"stock": state[2]}


def _b(data: Data, numbers: jax.Array) -> jax.Array:
    return numbers @ data["november"] / data["K"]


def step(_p: Any, data: Data, state: State, limit: jax.Array, noise: Data) -> tuple[State, Data]:
    """Catches are in units of K."""
    numbers, colony, surveyed = state
    colony = predators.year(Predators.of(data), colony, _b(data, numbers))
    numbers, catch, _ = krill_year(data, numbers, limit[0] * data["K"], noise["krill"][0])
    output = predators.populations(data, _b(data, numbers), colony)
    return (numbers, colony, surveyed), output | {"catch": catch / data["K"]}
