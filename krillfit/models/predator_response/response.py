"""The paper's own measure of how predators respond, and the tables that show it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from krillfit.core.charts import Chart, Curve
from krillfit.core.division import divide
from krillfit.core.measures import UNFISHED_STRATEGY
from krillfit.core.model import Floats
from krillfit.core.study import Conclusion, Exhibit, Statistics, Trial
from krillfit.core.wording import listing, number
from krillfit.models.predator_response import predators, two_way
from krillfit.models.predator_response.predators import Predators

ONE_WAY = "one-way"
_CAPTIONS = {
    "thresholds": "Survival thresholds: as given, and from each model of unfished krill",
    "feasibility": "The feasible range of J, and the steady krill at which a predator dies out",
}


def last_years(trial: Trial) -> dict[str, jax.Array]:
    """Krill and each predator in the last quarter of the years, when the start is forgotten."""
    years = math.ceil(len(trial.catch) / 4)
    return {"ending": jnp.hstack(list(trial.populations.values()))[-years:]}


@dataclass(frozen=True)
class Response:
    species: Mapping[str, pd.DataFrame]  # the predators of each case
    mortality: float
    c: float
    tables: Mapping[str, pd.DataFrame]  # that need no trials

    def conclude(self, statistics: Sequence[Statistics]) -> Conclusion:
        parts = []
        for each in statistics:
            if each.scenario.strategy == UNFISHED_STRATEGY:  # the first of its case
                reference = np.median(each.values["ending"][:, :, 1:], axis=0).mean(axis=0)
            parts.append(self._rows(each, reference))
        tables = {"response": pd.concat(parts, ignore_index=True), **self.tables}
        names = tables["feasibility"].query("not feasible").predator
        warnings = [f"J is outside its feasible range for {listing(names)}."] if len(names) else []
        return Conclusion(tables, exhibits(tables), warnings, list(_charts(tables["response"])))

    def _rows(self, statistics: Statistics, reference: Floats) -> pd.DataFrame:
        """The paper's measure is the final median over the unfished median of the last years."""
        case, scenario, values = statistics
        animals, ending = Predators.of(self.species[case]), values["ending"]
        median_krill = float(np.median(ending[:, :, 0]))
        steady: tuple[Any, Any] = (math.nan, math.nan)
        if case == ONE_WAY:
            steady = (median_krill, predators.equilibrium(animals, median_krill))
        elif scenario.rule is two_way.proportional or scenario.strategy == UNFISHED_STRATEGY:
            steady = two_way.equilibrium(animals, self.mortality, self.c, scenario.level)
        lower, median, upper = np.quantile(ending[:, -1, 1:], [0.1, 0.5, 0.9], axis=0)
        return pd.DataFrame(
            {
                "model": case.split()[0],
                "predator": list(self.species[case].index),
                "strategy": scenario.strategy,
                "level": scenario.level,
                "median_krill": median_krill,
                "deterministic_krill": steady[0],
                "deterministic": steady[1],
                "stochastic": divide(median, reference),
                "reference": reference,
                "stochastic_10": divide(lower, reference),
                "stochastic_90": divide(upper, reference),
            }
        )


def exhibits(tables: Mapping[str, pd.DataFrame]) -> list[Exhibit]:
    folded = [
        Exhibit(caption, tables[name].rename(columns=_spaced), is_folded=True)
        for name, caption in _CAPTIONS.items()
    ]
    return [*_responses(tables["response"]), *folded]


def _spaced(name: str) -> str:
    return name.replace("_", " ")


def _responses(table: pd.DataFrame) -> Iterator[Exhibit]:
    fished = table[table.strategy != UNFISHED_STRATEGY]
    for (model, strategy), rows in fished.groupby(["model", "strategy"], sort=False):
        rate = "γ" if model == ONE_WAY else "F"
        wide: dict[str, dict[str, Any]] = {}
        for row in rows.itertuples():
            cell = "extinct" if pd.isna(row.stochastic) else f"{row.stochastic:.3f}"
            if pd.notna(row.deterministic):
                cell += f" ({row.deterministic:.2f})"
            first = {"Predator": row.predator, "Reference": round(row.reference, 3)}
            wide.setdefault(row.predator, first)[f"{rate} = {number(row.level)}"] = cell
        yield Exhibit(
            f"The {model} model, with a {strategy} catch",
            pd.DataFrame(wide.values()),
            "Each cell is the final median number, divided by the reference. The reference is the "
            "unfished median in the last quarter of the years. In brackets is the number at a "
            "steady krill biomass.",
        )


def _charts(table: pd.DataFrame) -> Iterator[Chart]:
    """The paper's Figures 3 and 4, and the same for the two-way model."""
    is_unfished = table.strategy == UNFISHED_STRATEGY
    for model, strategy in table[~is_unfished].groupby(["model", "strategy"], sort=False).groups:
        rows = table[(table.model == model) & (is_unfished | (table.strategy == strategy))]
        curves = []
        for predator, own in rows.groupby("predator", sort=False):
            own = own.sort_values("level")
            x, band = own.level.to_numpy(), (own.stochastic_10, own.stochastic_90)
            steady = divide(own.deterministic.to_numpy(), own.deterministic.iloc[0])
            curves += [
                Curve("Stochastic: median, and 10% to 90%", x, own.stochastic, band, predator),
                Curve("Deterministic", x, steady, panel=predator),
            ]
        source = "As Figures 3 and 4 of Butterworth and Thomson (1995). " * (model == ONE_WAY)
        yield Chart(
            f"Predators against the harvest rate: the {model} model, with a {strategy} catch",
            f"{source}The stochastic curve is the final number of predators, divided by the median "
            "without fishing. The deterministic curve is the equilibrium at a steady krill "
            "biomass, divided by that without fishing. A wide band may leave the top of its panel.",
            f"Harvest rate, {'γ' if model == ONE_WAY else 'F'}",
            "Predators, relative to no fishing",
            curves,
        )
