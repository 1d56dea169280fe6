"""The study of Butterworth and Thomson (1995): its settings, its cases and its own tables."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd

from krillfit.compiling.constants import Constants
from krillfit.core.errors import InputError
from krillfit.core.labels import ALL_AREAS
from krillfit.core.model import Floats
from krillfit.core.wording import listing
from krillfit.models.predator_response import one_way, predators, two_way
from krillfit.models.predator_response.predators import Predators
from krillfit.projection.rules import Rule, fixed
from krillfit.projection.study import (
    UNFISHED,
    Case,
    Layout,
    Request,
    Scenario,
    Source,
    Start,
    Study,
)
from krillfit.projection.tally import Tally, divide
from krillfit.projection.trial import Data, Path, World

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

TRIALS = 2000
_YEARS = 200
_RATES, _MAIN_RATE = (0.01, 0.02, 0.04, 0.05, 0.07, 0.1), 0.02
_SAMPLE_YEARS, _SAMPLE_RUNS = 200, 5000  # of unfished krill, for its median and quantiles
_ONE_WAY = "one-way"
# p is the share of years that are bad, and q the share that are bad or poor. rho is the clutch.
_SPECIES = pd.DataFrame(
    [
        (0.38, 0.69, 0.936, 1.157, 4, 0.78, 0.65, 2),
        (0.22, 0.67, 0.846, 1.143, 4, 0.88, 0.35, 1),
        (0.23, 0.64, 0.852, 1.130, 5, 0.93, 0.30, 1),
        (0.33, 0.64, 0.898, 1.130, 10, 0.934, 0.30, 1),
    ],
    index=["adelie", "fur_seal", "crabeater", "albatross"],
    columns=["p", "q", "alpha_A", "alpha_J", "T", "A", "J", "rho"],
)
_RANGES = {
    "alpha_A": (0.01, 5),
    "alpha_J": (0.01, 5),
    "T": (1, 50),
    "J": (0.001, 5),
    "rho": (1, 10),
}
_VARIANTS = {"floor": {"floor": 1 / 3}, "high_J": {"J": 0.45}}
_INPUTS = [
    ("published", "The predators, their thresholds, and krill's M and sigma: the paper."),
    (
        "reconstructed",
        "The one-way krill model, after Maschette and Wotherspoon's GrymExamples. Whether the "
        "survey is of February or November is unsettled, and rescales γ about 1.7-fold.",
    ),
    ("assumed", "The two-way model's c = 0.05, and that its krill stops at zero."),
]


def _world(model: Any, first_draws: int, species: pd.DataFrame) -> World:
    constants = Constants({"oldest": int(species["T"].max())})
    return World(
        model.begin, model.year, model.census, (ALL_AREAS,), first_draws, 1, constants, _notes, 500
    )


def _notes(_data: Data, path: Path) -> dict[str, jax.Array]:
    """The last quarter of the years, by which the start is forgotten."""
    return {"ending": path.abundance[-math.ceil(len(path.limits) / 4) :]}


def _animals(species: pd.DataFrame) -> Predators:
    return Predators(*(species[name].to_numpy(float) for name in Predators._fields))


def _read_species(inputs: Inputs) -> pd.DataFrame:
    def setting(column: str, name: str, usual: Any) -> Any:
        least, most = _RANGES.get(column, (0.001, 0.999))
        return inputs.setting(f"{column}[{name}]", usual, least=least, most=most)

    return pd.DataFrame(
        {
            column: {name: setting(column, name, usual) for name, usual in values.items()}
            for column, values in _SPECIES.to_dict().items()
        }
    ).assign(floor=0.0)


def _with_variants(species: pd.DataFrame) -> pd.DataFrame:
    variants = [
        species.loc[["crabeater", "albatross"]].assign(**changes).add_suffix(f"_{name}", axis=0)
        for name, changes in _VARIANTS.items()
    ]
    return pd.concat([species, *variants])


def _thresholds(species: pd.DataFrame, samples: Mapping[str, Floats]) -> pd.DataFrame:
    """Table 1: adult survival falls in bad years, and juvenile survival in poor ones too."""
    table = pd.DataFrame(
        [
            (name, threshold, species[share][name], species[threshold][name])
            for threshold, share in (("alpha_A", "p"), ("alpha_J", "q"))
            for name in species.index
        ],
        columns=["predator", "threshold", "share_of_years", "given"],
    )
    for model, sample in samples.items():
        table[model] = np.quantile(sample, table.share_of_years) / np.median(sample)
    return table


def _feasibility(species: pd.DataFrame) -> pd.DataFrame:
    """Table 3, with what follows from each predator's rates when krill is steady."""
    animals = _animals(species)
    least, most = predators.feasible_range(animals, species.rho.to_numpy())
    beta = predators.crowding(animals)
    table = pd.DataFrame(
        {"predator": species.index, "A": animals.A, "J": animals.J, "lower": least, "upper": most}
    )
    return table.assign(
        feasible=(least < animals.J) & (most > animals.J),
        beta=beta,
        b_at_extinction=[
            predators.extinction_level(_animals(species.loc[[name]])) if own > 0 else math.nan
            for name, own in zip(species.index, beta, strict=True)
        ],
    )


def _case(
    name: str, world: World, species: pd.DataFrame, data: Data, request: Request, own: Rule
) -> Case:
    populations = [(group, ALL_AREAS) for group in ("krill", *species.index)]
    start = Start(
        world,
        Layout(populations, 1),
        {**data, "animals": _animals(species)},
        np.ones(1),
        np.zeros(len(populations), bool),
    )
    shipped = {own.__name__: own, "fixed": fixed, "proportional": two_way.proportional}
    scenarios = [
        Scenario(label, rate, rule, is_main=rate == (*request.gammas, _MAIN_RATE)[0])
        for label, rule in request.chosen_rules(shipped).items()
        for rate in sorted(request.gammas or _RATES)
    ]
    return Case(name, {1: start}, scenarios)


def study(request: Request, inputs: Inputs, _sources: Sequence[Source]) -> Study:
    request.refuse("predator-response", catch="give --gamma", allocation="it has one area")
    mortality = inputs.setting("M", 0.7, least=0.05, most=1.8)
    sigma = inputs.setting("sigma", 0.5, least=0, most=3)
    survey = inputs.setting("survey", "february", choices=["february", "november"])
    aggregate = {
        "survival": math.exp(-mortality),
        "growth_sigma": inputs.setting("growth_sigma", 0.35, least=0, most=3),
        "c": inputs.setting("c", 0.05, least=0, most=10),
    }
    ages, species = one_way.schedule(mortality), _read_species(inputs)

    # The sample has a seed of its own, as K and P₀ are properties of the model and not of a run.
    generator = np.random.default_rng(0)
    noise = generator.standard_normal((_SAMPLE_YEARS * _SAMPLE_RUNS, len(one_way.AGES)))
    weights = ages.survival[:, np.newaxis] * np.column_stack([ages.november, ages.spawning])
    biomass, spawning = (np.exp(sigma * noise) @ weights).T
    lumped = two_way.unexploited(
        mortality, aggregate["growth_sigma"], noise[:, 0].reshape(_SAMPLE_YEARS, -1)
    )
    thresholds = _thresholds(species, {"age_structured": biomass, "aggregate": lumped})
    if inputs.setting("thresholds", "given", choices=["given", "computed"]) == "computed":
        computed = thresholds.pivot(index="predator", columns="threshold", values="age_structured")
        species.update(computed)
    species = _with_variants(species)
    feasibility = _feasibility(species)
    for row in feasibility[feasibility.beta <= 0].itertuples():
        raise InputError(
            f"{row.predator} cannot sustain itself even at unfished krill: with A = {row.A:g}, "
            f"J must be over {row.lower:.3f}, not {row.J:g}."
        )

    structured = {
        "schedule": ages,
        "surveyed": getattr(ages, survey),
        "survey_cv": inputs.setting("cv[survey]", 0.3, least=0, most=5),
        "sigma": sigma,
        "K": np.median(biomass),
        "P0": np.median(spawning),
    }
    world = _world(one_way, len(one_way.AGES) + 2, species)
    cases = [_case(_ONE_WAY, world, species, structured, request, fixed)]
    world = _world(two_way, 0, species)
    cases += [
        _case(
            f"two-way {name}", world, species.loc[[name]], aggregate, request, two_way.proportional
        )
        for name in species.index
    ]
    findings = _Findings(cases, species, mortality, aggregate["c"])
    return Study(
        "Butterworth and Thomson (1995): how predators respond to krill fishing",
        cases,
        request.years or _YEARS,
        0,
        "Harvest rate: γ (one-way) or F (two-way)",
        "unfished median biomass",
        inputs=_INPUTS,
        conclude=functools.partial(
            findings.conclude, {"thresholds": thresholds, "feasibility": feasibility}
        ),
    )


@dataclass(frozen=True)
class _Findings:
    cases: Sequence[Case]
    species: pd.DataFrame
    mortality: float
    c: float

    def conclude(
        self, tables: Mapping[str, pd.DataFrame], tallies: Mapping[str, Sequence[Tally]]
    ) -> tuple[dict[str, pd.DataFrame], list[str]]:
        response = pd.concat(
            [table for case in self.cases for table in self._response(case, tallies[case.name])],
            ignore_index=True,
        )
        names = tables["feasibility"].query("not feasible").predator
        warnings = [f"J is outside its feasible range for {listing(names)}."] if len(names) else []
        return {"response": response, **tables}, warnings

    def _response(self, case: Case, tallies: Sequence[Tally]) -> Iterator[pd.DataFrame]:
        """The paper's measure: the final median over the unfished median of the last years."""
        names = [group for group, _ in case.first.layout.populations[1:]]
        animals = _animals(self.species.loc[names])
        reference = np.median(tallies[0].every("ending")[:, :, 1:], axis=0).mean(axis=0)
        unfished = replace(UNFISHED, rule=two_way.proportional)
        for scenario, tally in zip([unfished, *case.scenarios], tallies, strict=True):
            ending = tally.every("ending")
            median = float(np.median(ending[:, :, 0]))
            steady: tuple[Any, Any] = (median, predators.equilibrium(animals, median))
            if case.name != _ONE_WAY:
                steady = (math.nan, math.nan)
                if scenario.rule is two_way.proportional:
                    steady = two_way.equilibrium(animals, self.mortality, self.c, scenario.level)
            yield pd.DataFrame(
                {
                    "model": case.name.split()[0],
                    "predator": names,
                    "strategy": scenario.strategy,
                    "level": scenario.level,
                    "median_krill": median,
                    "deterministic_krill": steady[0],
                    "deterministic": steady[1],
                    "stochastic": divide(np.median(ending[:, -1, 1:], axis=0), reference),
                    "reference": reference,
                }
            )
