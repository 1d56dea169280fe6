"""SMOM beyond its last year: random breeding success, and a fishery that stops at a threshold."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr

from krillfit.core.errors import InputError
from krillfit.core.future import Future
from krillfit.core.model import Floats
from krillfit.inputs.tables.dates import HALVES
from krillfit.modelling.allocation import allocation_weights
from krillfit.modelling.noise import lognormal, spread
from krillfit.models import monitoring
from krillfit.models.scotia_sea import FIRST_YEAR
from krillfit.models.smom import krill, observables, predators
from krillfit.models.smom.departures import departures, past_drivers
from krillfit.models.smom.dynamics import State, food, krill_step, year
from krillfit.models.smom.geography import Geography, fished_seasons, read_sst

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

Data = Mapping[str, Any]

CLOSURE = 0.2  # the share of its first krill under which an area is not fished
_PILING_UP = (
    "sigma_growth multiplies the whole krill stock by a random factor each year, and not only its "
    "growth. These shocks pile up, so krill can fall very low even with no fishing. For random "
    "production alone, set sigma_production instead."
)


class SmomState(NamedTuple):
    years: jax.Array  # projected so far
    stocks: State
    drivers: dict[str, jax.Array]  # of the departures
    growth_error: jax.Array  # standardised, in each zone
    # The rest never change.
    first: tuple[jax.Array, ...]  # krill, predators and breeding success
    traits: predators.Biology
    habitat: krill.Habitat


def future_of(geography: Geography, data: Data, inputs: Inputs, years: int) -> Future:
    if data["krill"] == "prescribed":
        raise InputError(
            "this fit's krill is prescribed, so no catch could change it. Project a fit with "
            "dynamic krill, such as smom-local: run `krillfit fit smom-local` first."
        )
    areas, last = geography.areas, FIRST_YEAR + len(data["after_step"]) - 1
    stocks, zones = [(p.group, p.area) for p in geography.populations], len(set(geography.zones))
    sst = data["sst"].mean(axis=0, keepdims=True)
    if inputs.has("sst"):
        sst = read_sst(inputs, geography.regions, range(last, last + years))
    recent = _recent_catches(
        data["krill_catch"], inputs.setting("recent_years", 5, least=1, most=100)
    )
    own = {
        "future_sst": sst,
        "recent_catch": recent.sum(axis=0),
        "sigma_BR": spread(inputs, "sigma_BR", 0.1),
        "closure": inputs.setting("closure", CLOSURE, least=0, most=1),
        "sigma_production": spread(inputs, "sigma_production", 0.0),
        "sigma_growth": spread(inputs, "sigma_growth", 0.0),
        "rho_growth": inputs.setting("rho_growth", 0.0, least=-0.99, most=0.99),
        "index_cv": monitoring.errors(inputs),
        "monitored": monitoring.monitored(areas, stocks, geography.kind),
    }
    if "loss_ramp" in data:
        own["future_losses"] = inputs.setting("future_losses", 1.0, least=0, most=1)
    noise = {
        "breeding": len(stocks),
        "surveys": len(monitoring.INDICES) * len(areas),
        "exchange": len(HALVES) * len(areas) * bool(np.ptp(data["exchange"])),
        "growth": zones * bool(own["sigma_growth"]),
        "krill": zones * data["has_krill_noise"],
        "recruits": len(data.get("recruit_sds", ())),
        "production": zones * bool(own["sigma_production"]),
    }
    usual = fished_seasons(geography.regions)
    return Future(
        _step,
        functools.partial(_start, data),
        noise={name: size for name, size in noise.items() if size},
        seasons=HALVES,
        timing=_timing(recent, data["zone"], usual) if data["has_halves"] else usual,
        shares=_shares,
        data=own,
        warnings=[_PILING_UP] if own["sigma_growth"] else [],
    )


def _recent_catches(catches: Floats, years: int) -> Floats:
    """Halves × areas, over the last years that had any catch."""
    return catches[catches.any(axis=(1, 2))][-years:].sum(axis=0)


def _timing(recent: Floats, zone: np.ndarray, usual: Floats) -> Floats:
    """As the area was fished of late; or if it was not, as its zone was."""
    for rough in (recent @ np.equal.outer(zone, zone), usual):
        recent = np.where(recent.any(axis=0), recent, rough)
    return recent / recent.sum(axis=0)


def _start(data: Data, p: Mapping[str, Any], past: Mapping[str, Any]) -> SmomState:
    """K, K* and the krill of 1970 come from the past, so a parameter can change for the future."""
    biomass, first_krill, capacity = past["krill"][:, -1], past["krill"][:, 0], past["K"]
    numbers = jnp.concatenate([past[group][:, -1] for group, _ in data["groups"]])
    traits, _ = predators.biology(p, data, food(first_krill, capacity, data))
    given = p["depletion"][data["places"]["depletion"]]
    traits = traits._replace(depletion=predators.given_or(given, traits.initial / past["Kstar"]))
    return SmomState(
        jnp.array(0),
        (biomass, numbers, past["young"]),
        {name: rows[-1] for name, rows in past_drivers(p, data).items()},
        jnp.zeros(data["zone"].max() + 1),
        (biomass, numbers, predators.damped_success(traits, food(biomass, capacity, data))),
        traits,
        krill.habitat(p, data, capacity, first_krill),
    )


def _shares(p: Mapping[str, Any], data: Data, now: SmomState) -> dict[str, jax.Array]:
    biomass, numbers, _ = now.stocks
    demand = jnp.sum(krill.home_demand(p, data, biomass, numbers), axis=0)
    weights = allocation_weights(data["historical_catch"], demand, biomass)
    return weights | {"recent": data["recent_catch"]}


def _drivers(p: Mapping[str, Any], data: Data, now: SmomState, noise: Data) -> dict[str, jax.Array]:
    """The fit has the krill of its last year, and the recruitment of any unfinished block."""
    drivers = dict(now.drivers)
    if "krill" in drivers:
        fresh = p["sigma[krill]"] * noise["krill"]
        drivers["krill"] = jnp.where(now.years > 0, fresh, drivers["krill"])
    if "recruits" in drivers:
        fresh = jnp.stack([p[name] for name in data["recruit_sds"]]) * noise["recruits"]
        is_new = (len(data["after_step"]) - 1 + now.years) % data["block_years"] == 0
        drivers["recruits"] = jnp.where(is_new, fresh, drivers["recruits"])
    if "losses" in drivers:
        drivers["losses"] = data["future_losses"] * data["loss_ramp"][-1]
    return drivers


def _step(
    p: Mapping[str, Any], data: Data, now: SmomState, catch: jax.Array, noise: Data
) -> tuple[SmomState, dict[str, Any]]:
    (biomass, numbers, _), drivers = now.stocks, _drivers(p, data, now, noise)
    moved = departures(p, data, drivers)
    traits, luck = predators.in_year(now.traits, p, moved, data)
    seen = biomass * moved.krill_seen
    success = predators.damped_success(traits, food(seen, now.habitat.capacity, data))
    # A seal or a whale has at most one young a year.
    is_capped = np.isin(data["kinds"], ["seals", "whales"])[data["group"]]
    most = jnp.where(is_capped, 1 / p["P"][data["places"]["P"]], jnp.inf)
    success = jnp.minimum(success * lognormal(data["sigma_BR"], noise["breeding"]), most)

    sst = data["future_sst"][now.years % len(data["future_sst"])]
    conditions = krill.Conditions(
        growth=krill.growth_rates(p, data, sst) * (p["r_step"] if data["after_step"][-1] else 1),
        exchange=ndtr(noise["exchange"].reshape(catch.shape))
        if "exchange" in noise
        else jnp.ones_like(catch),
        catch=catch,
        threshold=data["closure"] * now.first[0],
    )
    if "production" in noise:
        production = lognormal(data["sigma_production"], noise["production"])
        conditions = conditions._replace(production=production[data["zone"]])
    move_krill = krill_step(p, data, now.habitat, conditions)
    (after, *others), record = year(data, traits, now.stocks, success * luck, move_krill, 0)
    error, autumn = now.growth_error, record["autumn_krill"]
    if "growth" in noise:
        rho = jnp.where(now.years > 0, data["rho_growth"], 0)
        error = rho * error + jnp.sqrt(1 - rho**2) * noise["growth"]
        after *= lognormal(data["sigma_growth"], error)[data["zone"]]

    relative = (a / b for a, b in zip((seen, numbers, success), now.first, strict=True))
    stocks = (after, others[0], others[1])
    return now._replace(years=now.years + 1, stocks=stocks, drivers=drivers, growth_error=error), {
        "krill": after,
        **{group: others[0][slice(*span)] for group, span in data["groups"]},
        **observables.observe(p, data, numbers, success, seen, autumn * moved.krill_seen),
        "catch": record["caught"],
        "closed": jnp.stack([biomass, autumn]) < conditions.threshold[np.newaxis],
        "mean_stock": (autumn + after) / 2,
        "indices": monitoring.survey(data, noise["surveys"], now.first[1], *relative),
    }
