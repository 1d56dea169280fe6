"""The krill model and the CPUE catch rule of Butterworth (1989). Masses are in million tonnes."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import brentq

from krillfit.core.charts import Chart, Curve
from krillfit.core.future import Future
from krillfit.core.labels import ALL_AREAS
from krillfit.core.measures import UNFISHED_STRATEGY
from krillfit.core.model import Floats, Model
from krillfit.core.rules import Monitoring, fixed
from krillfit.core.study import (
    Case,
    Conclusion,
    Exhibit,
    Request,
    Scenario,
    Statistics,
    Study,
    Trial,
)

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

Data = Mapping[str, Any]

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
_KERNEL_SD = 0.04  # as in the paper's figures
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


def _biomass(numbers: jax.Array) -> jax.Array:
    return (numbers @ _MASSES)[np.newaxis]


def _burn_in(_p: Any, data: Data, _state: Any, noise: jax.Array) -> tuple[jax.Array, Data]:
    """Ten years of a small catch, from the mean unfished stock."""
    unfished = data["R"] * jnp.exp(data["sigma"] ** 2 / 2 - data["M"] * _AGES)
    numbers, _ = jax.lax.scan(lambda n, e: _fish(data, n, _PAST_CATCH, e), unfished, noise)
    return numbers, {"krill": _biomass(numbers)}


def _step(
    _p: Any, data: Data, numbers: jax.Array, limit: jax.Array, noise: Data
) -> tuple[jax.Array, Data]:
    biomass = _biomass(numbers)
    numbers, harvested = _fish(data, numbers, limit[0], noise["recruits"][0])
    cpue = jnp.sqrt(biomass * (1 - harvested / 2)) * jnp.exp(data["tau"] * noise["cpue"])
    output = {"krill": _biomass(numbers), "catch": harvested * biomass, "indices": {"cpue": cpue}}
    return numbers, output


def _statistics(trial: Trial) -> dict[str, jax.Array]:
    catch, biomass = trial.catch[:, 0], trial.populations["krill"][:, 0]
    cpue, data = trial.indices["cpue"], trial.data
    windows = np.arange(_REFERENCE_YEARS, _YEARS) - np.arange(1, 4)[:, np.newaxis]
    values = (
        jnp.mean(catch),
        catch[-1],
        biomass[-1] / data["K"],
        jnp.min(biomass[:-1]) / data["K"],
        jnp.mean(_years_below_target(cpue[windows, 0], cpue) == 3, dtype=float),
    )
    return dict(zip(_STATISTICS, values, strict=True))


def calibration(mortality: float) -> dict[str, float]:
    """A8: the stock that a steady catch of 20 would halve, with its mean recruits at age 3."""
    ages = _AGES[_MASSES > 0] - 3
    per_recruit = _MASSES[_MASSES > 0] * np.exp(-mortality * ages)
    harvested = brentq(lambda f: per_recruit @ (1 - f) ** ages - per_recruit.sum() / 2, 0, 1)
    capacity = 20 / (harvested / 2)
    return {"F": harvested, "K": capacity, "recruits": capacity / per_recruit.sum()}


def _model(capacity: float, biology: Mapping[str, float]) -> Model:
    mean_biomass = math.exp(biology["sigma"] ** 2 / 2) * _MASSES @ np.exp(-biology["M"] * _AGES)
    return Model(
        dynamics=lambda _p, _data: {"krill": np.array([[capacity]])},
        parameters=[],
        populations={"krill": [ALL_AREAS]},
        years=[1],
        data={**biology, "K": capacity, "R": capacity / mean_biomass},
        units={"krill": "million tonnes"},
        labels={"full": "The full stock", "half": "half of the stock"},
        future=Future(
            _step,
            lambda _p, _past: jnp.zeros(len(_AGES)),
            noise={"recruits": 1, "cpue": 1},
            burn_in=_burn_in,
            burn_in_noise=_PAST_YEARS,
        ),
    )


def _rows(table: Mapping[float, Sequence[float]]) -> list[tuple[float, float]]:
    return [(ceiling, increase) for ceiling, increases in table.items() for increase in increases]


def study(request: Request, inputs: Inputs) -> Study:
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
            _model(capacity * share, biology),
            [
                Scenario(
                    f"c_r = {rate:g}%" if rule is cpue_rule else name,
                    level,
                    rule,
                    controls={"c_r": rate},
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
        years=_YEARS,
        level_label="Initial catch ceiling C_c (million tonnes)",
        cases=cases,
        takes=["rule"],
        statistics=_statistics,
        conclude=functools.partial(_conclusion, biology["M"], is_paper=is_paper),
        trials_at_once=500,
        inputs=_INPUTS,
    )


def _conclusion(mortality: float, found: Sequence[Statistics], *, is_paper: bool) -> Conclusion:
    """The paper's own design gets its Tables 1 and 2, in their order."""

    def key(run: Statistics) -> tuple[float, float, str]:
        return run.scenario.level, run.scenario.controls["c_r"], run.case

    runs = [run for run in found if run.scenario.strategy != UNFISHED_STRATEGY]
    listed: list[tuple[int | None, Statistics]] = [(None, run) for run in runs]
    if is_paper:
        listed = [(1, run) for run in runs if run.case == "full"]
        listed += [(2, run) for run in sorted(runs, key=key) if key(run)[:2] in _rows(_TABLE_2)]

    rows = []
    for table, run in listed:
        for name in _STATISTICS if run.scenario.level else _STATISTICS[2:]:  # no catch, no C_av
            mean, sd = run.values[name].mean(), run.values[name].std(ddof=1)
            rows.append((table, *key(run), name, mean, sd, run.scenario.strategy))
    columns = ["table", "C_c", "c_r", "stock", "statistic", "mean", "sd", "strategy"]
    statistics = pd.DataFrame(rows, columns=columns).astype({"table": "Int64"})
    tables = {
        "statistics": statistics.drop(columns="strategy") if is_paper else statistics,
        "calibration": pd.DataFrame([calibration(mortality)]),
    }
    return Conclusion(tables, exhibits(tables), charts=_density_charts(found))


def _density_charts(found: Sequence[Statistics]) -> list[Chart]:
    """The paper's Figures 1 and 2, for the full stock."""
    runs = [run for run in found if run.case == "full"]
    unfished = next(run for run in runs if run.scenario.strategy == UNFISHED_STRATEGY)
    fished = {
        f"C_c = {run.scenario.level:g}, {run.scenario.strategy}": run
        for run in runs
        if run.scenario.is_main and run is not unfished
    }
    final, lowest = "Final biomass, B₂₁/K", "Lowest biomass, Bₘᵢₙ/K"
    names = {"B21_K": final, "Bmin_K": lowest}
    method = f"The curves are kernel densities of the trials, with a bandwidth of {_KERNEL_SD}."
    alone = [_density(title, unfished.values[name], "") for name, title in names.items()]
    compared = [
        _density(label, run.values[name], title)
        for name, title in names.items()
        for label, run in {"No fishing": unfished, **fished}.items()
    ]
    axes = ("Biomass, relative to the unfished mean K", "Probability density")
    return [
        Chart(
            "The final and the lowest biomass, without fishing",
            f"As Figure 1 of Butterworth (1989). The lowest is over 20 years. {method}",
            *axes,
            alone,
        ),
        Chart(
            "The final and the lowest biomass, with and without fishing",
            "As Figure 2 of Butterworth (1989). C_c is the first catch ceiling, in million "
            f"tonnes, and c_r is its yearly increase. {method}",
            *axes,
            compared,
        ),
    ]


def _density(label: str, values: Floats, panel: str) -> Curve:
    """A Gaussian kernel is reflected at zero, since no biomass is negative."""
    x = np.arange(0, max(2, np.quantile(values, 0.999) + 3 * _KERNEL_SD), _KERNEL_SD / 4)
    heights = [
        np.exp(-0.5 * ((np.array([[at], [-at]]) - values) / _KERNEL_SD) ** 2).sum() for at in x
    ]
    area = len(values) * _KERNEL_SD * math.sqrt(2 * math.pi)
    return Curve(label, x, np.array(heights) / area, panel=panel)


def exhibits(tables: Mapping[str, pd.DataFrame]) -> list[Exhibit]:
    table = tables["statistics"]
    keys = [name for name in ("strategy", "stock", "C_c", "c_r") if name in table]
    table = table.drop_duplicates([*keys, "statistic"])
    cells = [f"{mean:.3f} ({sd:.3f})" for mean, sd in zip(table["mean"], table.sd, strict=True)]
    wide = table.assign(cell=cells).pivot(index=keys, columns="statistic", values="cell")
    return [
        Exhibit(
            "Statistics",
            wide.reset_index().filter([*keys, *_STATISTICS]),
            "Means over the trials, with standard deviations. The Monte Carlo error of a mean is "
            "its standard deviation over the square root of the number of trials. Catches are in "
            "million tonnes.",
        ),
        Exhibit(
            "The calibration of K: the harvested fraction F, and recruits in 10¹²",
            tables["calibration"],
            is_folded=True,
        ),
    ]
