"""The krill model and the CPUE catch rule of Butterworth (1989). Masses are in million tonnes."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import brentq

from krillfit.compiling.constants import Constants
from krillfit.core.labels import ALL_AREAS
from krillfit.projection.rules import Monitoring, fixed
from krillfit.projection.study import Case, Layout, Request, Scenario, Source, Start, Study
from krillfit.projection.tally import Tally
from krillfit.projection.trial import Data, Path, World, Year, pulse_year

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

TRIALS = 1000
_MASSES = np.array([0, 0, 0, 8.7, 11.7, 14.0, 15.6, 16.7])  # ages 3 to 7 are mature, and fished
_AGES = np.arange(len(_MASSES))
_PAST_YEARS, _PAST_CATCH = 10, 0.4
_YEARS, _REFERENCE_YEARS = 20, 5
_HINGE = 0.2  # recruitment falls once the biomass is under this share of K
_TARGET = 0.75  # of the reference years' CPUE

# The ceiling C_c, with each yearly increase c_r in per cent, for the rows of the paper's tables.
_TABLE_1 = {0.0: [0], 0.5: [5, 10, 15, 20, 25, 30], 1.0: [5, 10, 15, 20, 25]}
_TABLE_1 |= {2.0: [5, 10, 15, 20], 4.0: [5, 10, 15]}
_TABLE_2 = {0.5: [20, 25], 1.0: [15, 20], 2.0: [10, 15], 4.0: [5]}
_MAIN = (2.0, 15)
_STATISTICS = ("C_av", "C_20", "B21_K", "Bmin_K", "P_redn")
_INPUTS = [
    ("published", "All parameters, the catch rule and the trials: Butterworth (1989)."),
    (
        "assumed",
        "A limit above the biomass takes all of it, and the next limit builds on the limit.",
    ),
]


def _years_below_target(recent: jax.Array, cpue: jax.Array) -> jax.Array:
    return jnp.sum(recent < _TARGET * jnp.mean(cpue[:_REFERENCE_YEARS]), axis=0)


def cpue_rule(seen: Monitoring) -> jax.Array:
    """Raise the limit, unless CPUE was under its target in two (hold) or three (cut) of 3 years."""
    below = _years_below_target(seen.recent("cpue", 3), seen.indices["cpue"])
    increase = seen.controls["c_r"] / 100
    factor = jnp.select([below == 3, below == 2], [1 - 2 * increase, 1], 1 + increase)
    return jnp.where(seen.year < _REFERENCE_YEARS, seen.opening, seen.limits * factor)


def _fish(
    data: Data, numbers: jax.Array, limit: jax.Array | float, noise: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Next year's numbers, and the fraction that was harvested. Age 0 is filled in here."""
    biomass = numbers @ _MASSES
    recruits = data["R"] * jnp.minimum(1, biomass / (_HINGE * data["K"]))
    numbers = numbers.at[0].set(recruits * jnp.exp(data["sigma"] * noise))
    harvested = jnp.where(limit < biomass, limit / jnp.where(limit < biomass, biomass, 1), 1)
    survivors = numbers * (1 - harvested * (_MASSES > 0)) * jnp.exp(-data["M"])
    return jnp.concatenate([jnp.zeros(1), survivors[:-1]]), harvested


def _begin(data: Data, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
    unfished = data["R"] * jnp.exp(data["sigma"] ** 2 / 2 - data["M"] * _AGES)
    numbers, _ = jax.lax.scan(lambda n, e: _fish(data, n, _PAST_CATCH, e), unfished, noise)
    return numbers, jnp.full(1, data["level"])


def _census(_data: Data, numbers: jax.Array) -> jax.Array:
    return (numbers @ _MASSES)[np.newaxis]


def _year(
    data: Data, _y: jax.Array, numbers: jax.Array, limits: jax.Array, noise: jax.Array
) -> tuple[jax.Array, Year]:
    biomass = _census(data, numbers)
    numbers, harvested = _fish(data, numbers, limits[0], noise[0])
    cpue = jnp.sqrt(biomass * (1 - harvested / 2)) * jnp.exp(data["tau"] * noise[1])
    return numbers, pulse_year(_census(data, numbers), harvested * biomass, limits, cpue=cpue)


def _statistics(data: Data, path: Path) -> dict[str, jax.Array]:
    catch, biomass, cpue = path.years.catch[:, 0], path.abundance[:, 0], path.years.indices["cpue"]
    windows = np.arange(_REFERENCE_YEARS, _YEARS) - np.arange(1, 4)[:, np.newaxis]
    values = (
        jnp.mean(catch),
        catch[-1],
        biomass[-1] / data["K"],
        jnp.min(biomass[:-1]) / data["K"],
        jnp.mean(_years_below_target(cpue[windows, 0], cpue) == 3, dtype=float),
    )
    return dict(zip(_STATISTICS, values, strict=True))


_WORLD = World(
    _begin, _year, _census, (ALL_AREAS,), _PAST_YEARS, 2, Constants({}), _statistics, 500
)


def calibration(mortality: float) -> dict[str, float]:
    """A8: the stock that a steady catch of 20 would halve, with its mean recruits at age 3."""
    ages = _AGES[_MASSES > 0] - 3
    per_recruit = _MASSES[_MASSES > 0] * np.exp(-mortality * ages)
    harvested = brentq(lambda f: per_recruit @ (1 - f) ** ages - per_recruit.sum() / 2, 0, 1)
    capacity = 20 / (harvested / 2)
    return {"F": harvested, "K": capacity, "recruits": capacity / per_recruit.sum()}


def _start(capacity: float, biology: Mapping[str, float]) -> Start:
    mean_biomass = math.exp(biology["sigma"] ** 2 / 2) * _MASSES @ np.exp(-biology["M"] * _AGES)
    data = {**biology, "K": capacity, "R": capacity / mean_biomass}
    layout = Layout([("krill", ALL_AREAS)], 1)
    return Start(_WORLD, layout, data, np.array([capacity]), np.zeros(1, bool))


def _rows(table: Mapping[float, Sequence[float]]) -> list[tuple[float, float]]:
    return [(ceiling, increase) for ceiling, increases in table.items() for increase in increases]


def study(request: Request, inputs: Inputs, _sources: Sequence[Source]) -> Study:
    remedy = "use --set C_c=MILLION_TONNES and --set c_r=PER_CENT"
    request.refuse(
        "omp-1989",
        catch=remedy,
        gamma=remedy,
        allocation="it has one area",
        years="its statistics are those of 20 years",
    )
    biology = {
        "M": inputs.setting("M", 0.6, least=0.01, most=3),
        "sigma": inputs.setting("sigma", 0.4, least=0, most=3),
        "tau": inputs.setting("tau", 0.2, least=0, most=3),
    }
    capacity = inputs.setting("K", 63.0, least=1, most=1e4)
    ceiling = inputs.setting("C_c", _MAIN[0], least=0, most=1e4)
    increase = inputs.setting("c_r", float(_MAIN[1]), least=0, most=50)
    designs = {"full": _rows(_TABLE_1), "half": _rows(_TABLE_2)}
    is_paper = not (request.rules or inputs.is_set("C_c") or inputs.is_set("c_r"))
    if not is_paper:
        ceilings = [ceiling] if inputs.is_set("C_c") else list(_TABLE_2)
        designs = {stock: [(each, increase) for each in ceilings] for stock in designs}

    rules = request.chosen_rules({"cpue": cpue_rule, "fixed": fixed})
    cases = [
        Case(
            stock,
            {1: _start(capacity * share, biology)},
            [
                Scenario(
                    f"c_r = {rate:g}%" if rule is cpue_rule else name,
                    level,
                    rule,
                    {"c_r": rate},
                    is_main=(level, rate) == (ceiling, increase),
                )
                for name, rule in rules.items()
                for level, rate in designs[stock]
            ],
        )
        for stock, share in (("full", 1), ("half", 0.5))
    ]
    return Study(
        "Butterworth (1989): a CPUE catch rule for krill",
        cases,
        _YEARS,
        0,
        "Initial catch ceiling C_c (million tonnes)",
        "million tonnes",
        {"krill": "million tonnes"},
        _INPUTS,
        conclude=functools.partial(_tables, cases, biology["M"], is_paper=is_paper),
    )


def _tables(
    cases: Sequence[Case],
    mortality: float,
    tallies: Mapping[str, Sequence[Tally]],
    *,
    is_paper: bool,
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    runs = [
        (scenario.level, scenario.controls["c_r"], case.name, scenario.strategy, tally)
        for case in cases
        for scenario, tally in zip(case.scenarios, tallies[case.name][1:], strict=True)
    ]
    listed: list[tuple[int | None, tuple]] = [(None, run) for run in runs]
    if is_paper:
        second = sorted(
            (run for run in runs if run[:2] in _rows(_TABLE_2)), key=lambda run: run[:3]
        )
        listed = [*((1, run) for run in runs if run[2] == "full"), *((2, run) for run in second)]
    rows = []
    for table, (*labels, strategy, tally) in listed:
        for name in _STATISTICS[0 if labels[0] else 2 :]:
            values = tally.every(name)
            rows.append((table, *labels, name, values.mean(), values.std(ddof=1), strategy))
    columns = ["table", "C_c", "c_r", "stock", "statistic", "mean", "sd", "strategy"]
    statistics = pd.DataFrame(rows, columns=columns).astype({"table": "Int64"})
    return {
        "statistics": statistics.drop(columns="strategy") if is_paper else statistics,
        "calibration": pd.DataFrame([calibration(mortality)]),
    }, []
