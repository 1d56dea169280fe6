"""Foosa restarted from the end of its run, with the study design of Watters et al. (2013)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.compiling import Constants, compiled_for_constants, is_real, split_data
from krillfit.core.errors import InputError
from krillfit.models import strategies
from krillfit.models.allocation import ALLOCATIONS, require_weights
from krillfit.models.collapse import has_collapsed
from krillfit.models.foosa import season
from krillfit.models.foosa.assembly import DEFAULT_GAMMA, HISTORICAL_NEEDS, OPTIONS
from krillfit.models.foosa.commentary import pattern_warnings
from krillfit.models.foosa.dynamics import dynamics, stock_and_weights, with_factors
from krillfit.models.foosa.season import Forcing, State
from krillfit.models.scotia_sea import subareas_of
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

TRIALS = 500
_FISHING_YEARS = _RECOVERY_YEARS = 20
_PERCENTAGES = (*range(2, 11, 2), 11, *range(12, 23, 2), *range(30, 121, 10))  # of the default γ
_GRAMS_A_TONNE = 1e6
_INPUTS = [
    ("published", "The CVs of the errors in biomass and in the shares, 0.2."),
    (
        "reconstructed",
        "sigma = 0.7, boundary_sigma = 0.85 and the harvest rates, from the settings of a "
        "follow-up to Watters et al. (2013), whose own are not recorded.",
    ),
    ("assumed", "20 years of fishing and 20 of recovery."),
]


def _begin(data: Data, noise: jax.Array) -> tuple[State, jax.Array]:
    """The allocation is made once, from a biomass and from weights that are seen with error."""
    weights = data["weights"][data["allocation"].astype(int) % len(ALLOCATIONS)]
    weights = rules.observed(weights, data["share_cv"], noise[1:])
    is_pulse = data["allocation"] == len(ALLOCATIONS)
    shares = jnp.where(is_pulse, 1, weights / jnp.sum(weights))
    tonnes = data["level"] * jnp.where(data["is_rate"] > 0, data["stock"] / _GRAMS_A_TONNE, 1)
    return data["state"], rules.observed(tonnes, data["biomass_cv"], noise[0]) * shares


def _census(_data: Data, state: State) -> jax.Array:
    return jnp.concatenate([state.krill[0], state.numbers[0]])


def _year(
    data: Data, y: jax.Array, state: State, limits: jax.Array, noise: jax.Array
) -> tuple[State, Year]:
    seasons, first = len(data["M"]), data["state"]
    recruitment, inflow, errors = jnp.split(noise, [seasons, 2 * seasons])
    tonnes_each = (data["wbar"][: len(limits)] / _GRAMS_A_TONNE)[np.newaxis]
    rows = (y * seasons + np.arange(seasons)) % len(data["catch_pattern"])
    allowed = data["catch_pattern"][rows] * limits[np.newaxis]
    forcing = Forcing(
        allocation=allowed / tonnes_each,
        boundaries=jnp.outer(rules.lognormal(data["boundary_sigma"], inflow), first.boundaries),
        environment=jnp.full(seasons, data["last_environment"]),
        recruitment_error=data["sigma"] * recruitment - data["sigma"] ** 2 / 2,
    )
    access = jnp.where(data["level"] > 0, data["access"], data["access_unfished"])
    after, steps = season.year({**data, "access": access}, state, forcing)
    return after, Year(
        krill=jnp.mean(steps["krill"], axis=0),
        catch=jnp.sum(steps["catch"] * tonnes_each, axis=0),
        allowed=jnp.sum(allowed, axis=0),
        open_steps=jnp.sum(allowed > 0, axis=0),
        closed_steps=jnp.sum(steps["is_closed"], axis=0),
        indices=strategies.survey(
            data,
            state.krill[0] / first.krill[0],
            state.numbers[0] / first.numbers[0],
            season.breeding_effort(data, after) / season.breeding_effort(data, first),
            errors,
        ),
    )


@compiled_for_constants
def _end_of_past(
    constants: Constants, p: Mapping[str, Any], reals: Data
) -> tuple[dict[str, Any], jax.Array, jax.Array]:
    """What a projection needs of one set; each population's past; and the last year's krill."""
    past = dynamics(p, {**constants, **reals})
    arrays = with_factors(p, {**constants, **reals})
    data = season.prepared(arrays, is_fished=True)
    stock, weights = stock_and_weights(data, past["last"])
    steps = len(data["fishing_pattern"])
    # What describes the past may differ in length from one parameter set to the next.
    unused = ("fishing_pattern", "boundaries", "environment", "gamma", "limit", "foraging")
    own = {name: value for name, value in data.items() if is_real(value) and name not in unused}
    own |= {
        "state": past["last"],
        "stock": stock,
        "weights": weights,
        "last_environment": data["environment"][(steps - 1) % len(data["environment"])],
        "access_unfished": season.prepared(arrays, is_fished=False)["access"],
    }
    series = jnp.concatenate([past["krill"], *(past[group] for group, _ in data["groups"])])
    return own, series, jnp.mean(past["steps"]["krill"][:, -len(data["M"]) :], axis=1)


def start_of(conditioned: Conditioned, inputs: Inputs) -> Start:
    model = conditioned.model
    reals, constants = split_data(model.data)
    own, series, krill = jax.device_get(_end_of_past(constants, conditioned.values, reals))
    own |= {
        "sigma": inputs.setting("sigma", 0.7, least=0, most=3),
        "boundary_sigma": inputs.setting("boundary_sigma", 0.85, least=0, most=3),
        "share_cv": inputs.setting("cv[share]", 0.2, least=0, most=5),
        "biomass_cv": inputs.setting("cv[biomass]", 0.2, least=0, most=5),
        "index_cv": strategies.monitoring_errors(inputs),
    }
    pairs = [(group, area) for group, areas in model.populations.items() for area in areas]
    areas = list(model.populations["krill"])
    more = {
        "monitored": strategies.monitored(areas, pairs[len(areas) :]),
        "pattern_rows": len(reals["catch_pattern"]),  # so that sets of one world stack
    }
    steering = {name: value for name, value in constants.items() if name != "allocation"}
    world = World(
        _begin,
        _year,
        _census,
        tuple(areas),
        first_draws=1 + len(areas),
        yearly_draws=2 * len(reals["M"]) + len(strategies.INDICES) * len(areas),
        constants=Constants(steering | more),
    )
    layout = Layout(pairs, model.years[-1], subareas_of(areas))
    return Start(world, layout, own, krill, has_collapsed(series))


def study(request: Request, inputs: Inputs, sources: Sequence[Source]) -> Study:
    if request.catches:
        request.refuse("A projection with --catch", gamma="each gives the size of the catch")
    given = request.catches or request.gammas
    levels = given or [round(DEFAULT_GAMMA * percentage / 100, 9) for percentage in _PERCENTAGES]
    chosen = strategies.strategies(request, OPTIONS, 3)
    scenarios = [
        Scenario(
            name,
            level,
            rule,
            {"allocation": allocation, "is_rate": not request.catches},
            is_main=level == (given[0] if given else DEFAULT_GAMMA),
        )
        for name, allocation, rule in chosen
        for level in sorted(levels)
    ]
    cases = []
    for stream, source in enumerate(sources):
        starts = {number: start_of(each, inputs) for number, each in source.models.items()}
        for start in starts.values():
            for allocation in {place for _, place, _ in chosen if place < len(ALLOCATIONS)}:
                require_weights(allocation, start.data["weights"], HISTORICAL_NEEDS)
        cases.append(Case(source.name, starts, scenarios, source.sets, source.is_one_set, stream))
    if any(case.first.layout != cases[0].first.layout for case in cases):
        raise InputError(
            "these sources differ in their areas, stocks or last years, so they have no average."
        )
    warnings = [
        f"In {case.name}: {warning}"
        for case in cases
        for is_pulse in sorted({place == len(ALLOCATIONS) for _, place, _ in chosen})
        for warning in pattern_warnings(case.first.data, is_pulse=is_pulse)
    ]
    has_rule = any(rule is not rules.fixed for _, _, rule in chosen)
    return Study(
        "Foosa projection",
        cases,
        request.years or _FISHING_YEARS,
        inputs.setting("recovery", _RECOVERY_YEARS, least=0, most=200),
        "Total catch limit (tonnes a year)" if request.catches else "Harvest rate γ",
        "tonnes",
        next(iter(sources[0].models.values())).model.units,
        _INPUTS + (strategies.MONITORING_INPUTS if has_rule else []),
        warnings=warnings,
        is_averaged=len(cases) > 1,
    )
