"""The study of Butterworth and Thomson (1995): its settings and its cases."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.future import Future
from krillfit.core.labels import ALL_AREAS
from krillfit.core.model import Floats, Model
from krillfit.core.rules import Rule, fixed
from krillfit.core.study import Case, Request, Scenario, Study
from krillfit.models.predator_response import one_way, predators, two_way
from krillfit.models.predator_response.predators import Predators
from krillfit.models.predator_response.response import ONE_WAY, Response, last_years

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

_RATES, _MAIN_RATE = (0.01, 0.02, 0.04, 0.05, 0.07, 0.1), 0.02
_SAMPLE_YEARS, _SAMPLE_RUNS = 200, 5000  # of unfished krill, for its median and quantiles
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
    animals = Predators.of(species)
    least, most = predators.feasible_range(animals, species.rho.to_numpy())
    beta = predators.crowding(animals)
    table = pd.DataFrame(
        {"predator": species.index, "A": animals.A, "J": animals.J, "lower": least, "upper": most}
    )
    return table.assign(
        feasible=(least < animals.J) & (most > animals.J),
        beta=beta,
        b_at_extinction=[
            predators.extinction_level(Predators.of(species.loc[[name]])) if own > 0 else math.nan
            for name, own in zip(species.index, beta, strict=True)
        ],
    )


def _model(species: pd.DataFrame, data: Mapping[str, Any], *, is_one_way: bool) -> Model:
    """Krill and the predators are measured against their unfished levels, so all start at 1."""
    groups = ["krill", *species.index]
    data = {
        **data,
        **Predators.of(species)._asdict(),
        "predators": tuple(species.index),
        "oldest": int(species["T"].max()),
    }
    if is_one_way:
        future = Future(
            one_way.step,
            lambda _p, _past: one_way.start(data),
            noise={"krill": 1},
            shares=one_way.surveyed_stock,
            burn_in=one_way.burn_in,
            burn_in_noise=len(one_way.AGES) + 2,
        )
    else:
        future = Future(two_way.step, lambda _p, _past: two_way.start(data), noise={"krill": 1})
    return Model(
        dynamics=lambda _p, _data: dict.fromkeys(groups, np.ones((1, 1))),
        parameters=[],
        populations={group: [ALL_AREAS] for group in groups},
        years=[1],
        data=data,
        future=future,
        labels=_labels(),
    )


def _labels() -> dict[str, str]:
    names = {"adelie": "Adélie penguin", "fur_seal": "Antarctic fur seal"}
    names |= {"crabeater": "crabeater seal", "albatross": "black-browed albatross"}
    variants = {"": "", "_floor": ", survival floor", "_high_J": ", high J"}
    names = {
        name + key: text + more for name, text in names.items() for key, more in variants.items()
    }
    return (
        names
        | {f"two-way {name}": f"Two-way: {text}" for name, text in names.items()}
        | {ONE_WAY: "One-way"}
    )


def _scenarios(request: Request, usual: Rule) -> list[Scenario]:
    known = {usual.__name__: usual, "fixed": fixed, "proportional": two_way.proportional}
    main_rate = request.gammas[0] if request.gammas else _MAIN_RATE
    return [
        Scenario(name, rate, rule, is_rate=True, is_main=rate == main_rate)
        for name, rule in request.chosen_rules(known).items()
        for rate in sorted(request.gammas or _RATES)
    ]


def study(request: Request, inputs: Inputs) -> Study:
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
        **ages._asdict(),
        "surveyed": getattr(ages, survey),
        "survey_cv": inputs.setting("cv[survey]", 0.3, least=0, most=5),
        "sigma": sigma,
        "K": np.median(biomass),
        "P0": np.median(spawning),
    }
    by_case = {ONE_WAY: species}
    cases = [
        Case(ONE_WAY, _model(species, structured, is_one_way=True), _scenarios(request, fixed))
    ]
    for predator in species.index:
        name, own = f"two-way {predator}", species.loc[[predator]]
        model = _model(own, aggregate, is_one_way=False)
        cases.append(Case(name, model, _scenarios(request, two_way.proportional)))
        by_case[name] = own

    tables = {"thresholds": thresholds, "feasibility": feasibility}
    return Study(
        "Butterworth and Thomson (1995): how predators respond to krill fishing",
        trials=2000,
        years=200,
        catch_unit="unfished median biomass",
        level_label="Harvest rate: γ (one-way) or F (two-way)",
        cases=cases,
        takes=["gamma", "rule"],
        statistics=last_years,
        conclude=Response(by_case, mortality, aggregate["c"], tables).conclude,
        trials_at_once=500,
        inputs=_INPUTS,
    )
