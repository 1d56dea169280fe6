"""Foosa restarted from the end of its run, with random recruitment and inflow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.division import ratio
from krillfit.core.future import Future
from krillfit.core.model import Floats
from krillfit.inputs.tables.dates import HALVES
from krillfit.modelling.noise import assessment_cvs, lognormal, observed, spread
from krillfit.models import monitoring
from krillfit.models.foosa import fishery, season
from krillfit.models.foosa.dynamics import with_factors
from krillfit.models.foosa.fishery import Quota
from krillfit.models.foosa.season import Data, Forcing, State

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

_GRAMS_A_TONNE = 1e6


class FoosaState(NamedTuple):
    years: jax.Array  # projected so far
    state: State
    quota: Quota
    is_reassessed: jax.Array  # whether the quota has taken the place of the limits
    first: State


def seasonal_pattern(data: Data) -> tuple[Floats, Floats]:
    """The mean year of CATCH.SETUP, as seasons × areas; and each of its years over that mean."""
    seasons, pattern = len(data["M"]), data["catch_pattern"]
    years = np.tile(pattern, (seasons, 1)).reshape(len(pattern), seasons, -1)
    mean = years.mean(axis=0)
    return mean, np.divide(years, mean, out=np.ones_like(years), where=mean > 0)


def future_of(
    areas: Sequence[str], stocks: Sequence[tuple[str, str]], data: Data, inputs: Inputs, years: int
) -> Future:
    seasons, (timing, departures) = len(data["M"]), seasonal_pattern(data)
    order = (data["first_season"] + np.arange(seasons)) % seasons
    own = {
        "sigma": spread(inputs, "sigma", 0.7),
        "boundary_sigma": spread(inputs, "boundary_sigma", 0.85),
        "assessment_cvs": assessment_cvs(inputs),
        "index_cv": monitoring.errors(inputs),
        "monitored": monitoring.monitored(areas, stocks),
        "is_rescaled": inputs.setting("rescale", False),
        "future_years": years,
        "pattern_cycle": departures,
        "last_environment": data["environment"][
            (len(data["fishing_pattern"]) - 1) % len(data["environment"])
        ],
    }
    noise = {
        "recruitment": seasons,
        "inflow": seasons,
        "surveys": len(monitoring.INDICES) * len(areas),
    }
    return Future(
        _step,
        _start,
        noise=noise | ({"assessment": 1 + len(areas)} if inputs.setting("reassess", 0) else {}),
        seasons=[HALVES[s] if seasons == len(HALVES) else f"season {s + 1}" for s in order],
        timing=timing,
        is_timing_whole=False,  # the original program lets a file take more or less than the catch
        shares=_shares,
        data=own,
    )


def _start(_p: Mapping[str, Any], past: Mapping[str, Any]) -> FoosaState:
    none = jnp.zeros(past["last"].krill.shape[1])
    return FoosaState(jnp.array(0), past["last"], Quota(none, none), jnp.array(False), past["last"])


def _shares(p: Mapping[str, Any], data: Data, now: FoosaState) -> dict[str, jax.Array]:
    weights = fishery.first_weights(
        season.prepared(with_factors(p, data), is_fished=True), now.state
    )
    return {name: grams / _GRAMS_A_TONNE for name, grams in weights.items()}


def _step(
    p: Mapping[str, Any], data: Data, now: FoosaState, catch: jax.Array, noise: Data
) -> tuple[FoosaState, dict[str, Any]]:
    controls, first, seasons = data["controls"], now.first, len(data["M"])
    data = season.prepared(with_factors(p, data), is_fished=controls["level"] > 0)
    tonnes_each = (fishery.grams_each(data) / _GRAMS_A_TONNE)[np.newaxis]
    cycle = data["pattern_cycle"][now.years % len(data["pattern_cycle"])]
    given = catch * cycle / tonnes_each
    if data["is_rescaled"]:  # the first allocation rests on the oldest lagged stock
        given *= ratio(first.krill[0], first.krill[-1], 1)[np.newaxis]
    interval = controls.get("reassess_within", 0)
    is_due = [
        fishery.is_reassessment(data, now.years, k, interval, data["future_years"])
        for k in range(seasons)
    ]

    def manage(k: int, state: State, quota: Quota) -> tuple[Quota, jax.Array]:
        if "assessment" not in noise:
            return quota, given[k]
        (biomass_cv, share_cv), draws = data["assessment_cvs"], noise["assessment"]
        stock = first.krill[-1] @ tonnes_each[0]
        gamma = observed(
            controls["level"] / jnp.where(controls["is_rate"], 1, stock), biomass_cv, draws[0]
        )
        errors = observed(jnp.ones(()), share_cv, draws[1:])
        fresh = fishery.reassessed(
            data, state, quota, controls["allocation"].astype(int), gamma, errors
        )
        quota = quota._replace(numbers=jnp.where(is_due[k], fresh, quota.numbers))
        placing = data["catch_pattern"][(now.years * seasons + k) % len(data["catch_pattern"])]
        own = quota.numbers * placing * jnp.any(catch > 0)
        return quota, jnp.where(now.is_reassessed | is_due[k], own, given[k])

    forcing = Forcing(
        boundaries=jnp.outer(lognormal(data["boundary_sigma"], noise["inflow"]), first.boundaries),
        environment=jnp.full(seasons, data["last_environment"]),
        recruitment_error=data["sigma"] * noise["recruitment"] - data["sigma"] ** 2 / 2,
    )
    (after, quota), steps = fishery.year(data, now.state, now.quota, forcing, manage)
    recruits = jnp.sum(steps["recruits"], axis=0)
    indices = monitoring.survey(
        data,
        noise["surveys"],
        first.numbers[0],
        now.state.krill[0] / first.krill[0],
        now.state.numbers[0] / first.numbers[0],
        season.breeding_effort(data, after) / season.breeding_effort(data, first),
    )
    return FoosaState(now.years + 1, after, quota, now.is_reassessed | is_due[-1], first), {
        "krill": after.krill[0],
        **{group: after.numbers[0][slice(*span)] for group, span in data["groups"]},
        **{f"{group}_recruits": recruits[slice(*span)] for group, span in data["groups"]},
        "catch": steps["catch"] * tonnes_each,
        "starting_stock": now.state.krill[0] * tonnes_each[0],
        "closed": steps["is_closed"],
        "mean_stock": jnp.mean(steps["krill"], axis=0),
        "indices": indices,
        **({"allowed": steps["allocation"] * tonnes_each} if "reassess_within" in controls else {}),
    }
