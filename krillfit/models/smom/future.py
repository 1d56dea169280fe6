"""SMOM beyond its last year: random breeding success, and a fishery that stops at a threshold."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from krillfit.core.compiling import Constants, compiled_for_constants, split_data
from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.values import Values
from krillfit.models import strategies
from krillfit.models.allocation import ALLOCATIONS, allocation_weights, require_weights
from krillfit.models.collapse import has_collapsed
from krillfit.models.scotia_sea import subareas_of
from krillfit.models.smom import krill, predators
from krillfit.models.smom.assembly import fished_seasons, read_sst
from krillfit.models.smom.dynamics import State, dynamics, food, krill_step, year
from krillfit.projection import rules
from krillfit.projection.study import (
    Case,
    Conditioned,
    Layout,
    Request,
    Scenario,
    Source,
    Start,
    Study,
)
from krillfit.projection.trial import Data, World, Year

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

TRIALS = 1000
_YEARS = 40
# Given one catch, these multiples of it fill in the curves of risk, with fewer trials.
_LADDER, _LADDER_TRIALS = (0.5, 2, 4, 8), 1000
_INPUTS = [
    ("published", "The fishery's threshold, 20% of the first year's krill."),
    ("assumed", "sigma_BR = 0.1, no fish catch, and the mean SST of the fitted years."),
    *strategies.MONITORING_INPUTS,
]


def _begin(data: Data, _noise: jax.Array) -> tuple[State, jax.Array]:
    weights = data["weights"][data["allocation"].astype(int)]
    return data["state"], data["level"] * weights / jnp.sum(weights)


def _census(_data: Data, state: State) -> jax.Array:
    return jnp.concatenate(state[:2])


def _year(
    data: Data, y: jax.Array, state: State, limits: jax.Array, noise: jax.Array
) -> tuple[State, Year]:
    (biomass, numbers, _), traits, habitat = state, data["traits"], data["habitat"]
    first_biomass, first_numbers, _ = data["state"]
    luck, errors, mixing = jnp.split(noise, np.cumsum([len(numbers), 3 * len(biomass)]))

    success = predators.damped_success(traits, food(biomass, habitat.capacity, data))
    success = jnp.minimum(success * rules.lognormal(data["sigma_BR"], luck), data["most_success"])
    allowed = data["fished_seasons"] * limits[np.newaxis]
    now = krill.Conditions(
        growth=data["growth"][y % len(data["growth"])],
        exchange=ndtr(mixing.reshape(2, -1)) if len(mixing) else jnp.ones_like(allowed),
        catch=allowed,
        threshold=data["closure"] * first_biomass,
    )
    state, record = year(data, traits, state, success, krill_step(data["p"], data, habitat, now), 0)
    closed = jnp.stack([biomass, record["autumn_krill"]]) < now.threshold[np.newaxis]
    return state, Year(
        krill=(record["autumn_krill"] + record["krill"]) / 2,
        catch=record["caught"],
        allowed=limits,
        open_steps=limits > 0,
        closed_steps=jnp.any(closed & (allowed > 0), axis=0),
        indices=strategies.survey(
            data,
            biomass / first_biomass,
            numbers / first_numbers,
            success / data["first_success"],
            errors,
        ),
    )


@compiled_for_constants
def _end_of_past(
    constants: Constants, p: Mapping[str, Any], reals: Data, sst: Floats
) -> tuple[dict[str, Any], jax.Array]:
    """What a projection needs of one parameter set, and each population's past."""
    data = {**constants, **reals}
    past = dynamics(Values(p, len(data["after_step"])), data)
    series = jnp.concatenate([past["krill"], *(past[group] for group, _ in data["groups"])])
    biomass, numbers = jnp.split(series[:, -1], [len(past["K"])])
    traits, _ = predators.biology(p, data, food(data["initial_krill"], past["K"], data))
    # A seal or a whale has at most one young a year.
    is_capped = np.isin([group for group, _ in data["groups"]], ["seals", "whales"])
    step = p["r_step"] if data["after_step"][-1] else 1
    return {
        "p": {name: p[name] for name in ("krill_mass", "Em")},
        **{name: data[name] for name in ("qmax", "boundaries") if name in data},
        "state": (biomass, numbers, past["young"]),
        "traits": traits,
        "habitat": krill.habitat(p, data, past["K"]),
        "growth": krill.growth_rates(p, data, sst) * step,
        "first_success": predators.damped_success(traits, food(biomass, past["K"], data)),
        "most_success": jnp.where(is_capped, 1 / p["P"], jnp.inf)[data["group"]],
        "weights": allocation_weights(
            data["recent_catch"],
            jnp.sum(krill.home_demand(p, data, biomass, numbers), axis=0),
            biomass,
        ),
    }, series


def start_of(conditioned: Conditioned, inputs: Inputs, years: int) -> Start:
    model = conditioned.model
    reals, constants = split_data(model.data)
    if constants["krill"] == "prescribed":
        raise InputError(
            "this fit's krill is prescribed, so no catch could change it. Project a fit with "
            "dynamic krill, such as smom-local: run `krillfit fit smom-local` first."
        )
    areas, last = list(model.populations["krill"]), model.years[-1]
    sst = reals["sst"].mean(axis=0, keepdims=True)
    if inputs.has("sst"):
        sst = read_sst(inputs, constants["regions"], range(last, last + years))
    own, series = jax.device_get(_end_of_past(constants, conditioned.values, reals, sst))
    own |= {
        "sigma_BR": inputs.setting("sigma_BR", 0.1, least=0, most=3),
        "closure": inputs.setting("closure", 0.2, least=0, most=1),
        "index_cv": strategies.monitoring_errors(inputs),
    }
    stocks = [(g, area) for g, _ in constants["groups"] for area in model.populations[g]]
    more = {
        "monitored": strategies.monitored(areas, stocks),
        "fished_seasons": fished_seasons(constants["regions"]),
    }
    mixing = 2 * (conditioned.settings["exchange"] == "random")
    world = World(
        _begin,
        _year,
        _census,
        tuple(areas),
        first_draws=0,
        yearly_draws=len(stocks) + (len(strategies.INDICES) + mixing) * len(areas),
        constants=Constants({**constants, **more}),
    )
    layout = Layout([*(("krill", area) for area in areas), *stocks], last, subareas_of(areas))
    return Start(world, layout, own, series[: len(areas), -1], has_collapsed(series))


def study(request: Request, inputs: Inputs, sources: Sequence[Source]) -> Study:
    request.refuse("SMOM", gamma="give --catch, in tonnes")
    if len(sources) > 1:
        raise InputError(
            "SMOM is projected from one results folder. To pool fits, use a reference set."
        )
    years = request.years or _YEARS
    recovery = inputs.setting("recovery", 0, least=0, most=200)
    (source,) = sources
    starts = {n: start_of(each, inputs, years + recovery) for n, each in source.models.items()}
    if not request.catches:
        raise InputError("give the yearly catch in tonnes, as in --catch 620000.")

    chosen = strategies.strategies(request, dict(zip("1234", ALLOCATIONS, strict=True)), 4)
    if not (request.allocations or request.rules):
        chosen.append((f"{ALLOCATIONS[0]}, feedback", 0, rules.feedback))
    for _, allocation, _ in chosen:
        for start in starts.values():
            require_weights(
                allocation, start.data["weights"], "a catch_kg for every area in the table ssmus"
            )
    first, levels = request.catches[0], dict.fromkeys(request.catches, float("inf"))
    if len(levels) == 1:
        levels = {first * multiple: float(_LADDER_TRIALS) for multiple in _LADDER} | levels
    scenarios = [
        Scenario(name, level, rule, {"allocation": allocation}, level == first, levels[level])
        for name, allocation, rule in chosen
        for level in sorted(levels)
    ]
    return Study(
        "SMOM projection",
        [Case(source.name, starts, scenarios, source.sets, source.is_one_set)],
        years,
        recovery,
        "Total catch limit (tonnes a year)",
        "tonnes",
        next(iter(source.models.values())).model.units,
        _INPUTS,
    )
