"""The study of any model that has a `Future`: which strategies to run, and at which levels."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from krillfit.core.errors import InputError, unknown
from krillfit.core.names import Vocabulary
from krillfit.modelling.allocation import require_weights
from krillfit.modelling.plausible import START
from krillfit.projection import rules
from krillfit.projection.management import Fishery, whole_plan
from krillfit.projection.study import Case, Request, Scenario, Source, Strategy, Study
from krillfit.projection.trial_starts import Starter

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

TRIALS = 1000
_USUAL_INTERVAL = 5  # years between reassessments
_LADDER_TRIALS = 1000


@dataclass(frozen=True)
class Design:
    """What a model's study does unless it is asked for something else."""

    title: str = "Projection"
    catch_unit: str = ""  # if it is not the fished stock's own
    years: int = 30
    recovery: int = 0
    usual: Sequence[tuple[str, str]] = ()  # allocations, each with its rule
    numbers: Mapping[str, str] = field(default_factory=dict)  # other names of allocations
    ladder: Sequence[float] = ()  # multiples of one given catch, which fill in the curves of risk
    gammas: Sequence[float] = ()  # the main one first
    historical_needs: str = "a catch for every area"
    has_first_errors: bool = False
    is_collapse_lasting: bool = False
    reassesses_itself: bool = False  # within its step, where no strategy file is given
    inputs: Sequence[tuple[str, str]] = ()


def study(
    request: Request, inputs: Inputs, sources: Sequence[Source], design: Design | None = None
) -> Study:
    design = design or Design()
    if request.catches:
        request.refuse("A projection with --catch", gamma="each gives the size of the catch")
    if request.strategies:
        remedy = "each strategy in the file has its own"
        request.refuse(
            "A projection with --strategies", gamma=remedy, allocation=remedy, rule=remedy
        )
    years = request.years or design.years
    recovery = inputs.setting("recovery", design.recovery, least=0, most=200)
    interval = inputs.setting("reassess", 0, least=0, most=500)
    is_reassessed = interval > 0 and bool(request.strategies or not design.reassesses_itself)
    starter = Starter(
        inputs,
        years + recovery,
        design.has_first_errors and not request.strategies,
        is_reassessed,
        design.is_collapse_lasting,
    )
    begun = [{key: starter.start(one) for key, one in each.models.items()} for each in sources]
    first_set = next(iter(sources[0].models.values()))
    first, weights = next(iter(begun[0].values()))
    fishery = starter.fishery(first_set, list(weights))
    if request.strategies:
        chosen = request.strategies.resolved(fishery)
        if interval and all(each.rule is not rules.reassess for each in chosen):
            raise InputError('reassess would not act, as no strategy has rule = "reassess".')
    else:
        chosen = _from_options(request, fishery, design, is_reassessed=interval > 0)
    for allocation in dict.fromkeys(each.allocation for each in chosen):
        for _, own in (pair for each in begun for pair in each.values()):
            require_weights(allocation, own[allocation], design.historical_needs)

    is_rate = not (request.catches or request.strategies)
    scenarios = [
        Scenario(
            strategy.name,
            level,
            strategy.rule,
            {
                "allocation": fishery.allocations.index(strategy.allocation),
                "plan": strategy.plan,
                "is_rate": is_rate,
                "reassess": interval * (strategy.rule is rules.reassess),
            },
            level == next(iter(levels)),
            levels[level],
        )
        for strategy in chosen
        for levels in [_levels(request, design, strategy)]
        for level in sorted(levels)
    ]
    cases = [
        Case(
            source.name,
            {k: start for k, (start, _) in own.items()},
            scenarios,
            source.sets,
            source.is_one_set,
            stream,
        )
        for stream, (source, own) in enumerate(zip(sources, begun, strict=True))
    ]
    if any(case.first.layout != first.layout for case in cases):
        raise InputError(
            "these sources differ in their areas, stocks or last years, so they have no average."
        )
    model = first_set.model
    own_unit = model.units.get("catch", model.units.get(first.layout.fished, "units"))
    unit = design.catch_unit or own_unit
    sources_of_strategies = [
        (each.status or "not stated", f"{each.name}: {each.source}")
        for each in chosen
        if each.status or each.source
    ]
    caveats = [f"The strategy '{each.name}': {each.caveat}" for each in chosen if each.caveat]
    return Study(
        design.title,
        cases,
        years,
        recovery,
        "Harvest rate γ" if is_rate else f"Total catch limit ({unit} a year)",
        unit,
        model.units,
        [*design.inputs, *sources_of_strategies],
        warnings=[*caveats, *starter.warnings],
        omissions=[] if inputs.setting("noise", True) else ["all random variation (noise is off)"],
        runaways={each.of: each.upper for each in model.plausible if each.per == START},
        is_averaged=len(cases) > 1,
    )


def implied_settings(request: Request) -> dict[str, int]:
    named = request.strategies.rules if request.strategies else request.rules
    shipped = Vocabulary(rules.SHIPPED)
    is_asked = any(isinstance(rule, str) and shipped.find(rule) == "reassess" for rule in named)
    return {"reassess": _USUAL_INTERVAL} if is_asked else {}


def _from_options(
    request: Request, fishery: Fishery, design: Design, *, is_reassessed: bool
) -> list[Strategy]:
    """Each chosen allocation under each chosen rule."""
    vocabulary, allocations = Vocabulary(fishery.allocations, design.numbers), []
    for text in request.allocations or fishery.allocations[:1]:
        if (name := vocabulary.find(text)) is None:
            raise InputError(unknown("allocation", text, fishery.allocations))
        allocations.append(name)
    named = request.chosen_rules(rules.SHIPPED)
    pairs = [(name, label) for label in named for name in dict.fromkeys(allocations)]
    if design.usual and not (request.allocations or request.rules):
        named, pairs = dict(rules.SHIPPED), list(design.usual)
    if is_reassessed and all(label != "reassess" for _, label in pairs):
        if all(label != "fixed" for _, label in pairs):
            raise InputError("reassess is a rule of its own, so add --rule reassess beside yours.")
        named["fixed"] = rules.reassess
    return [
        Strategy(
            name if label == "fixed" else f"{name}, {label}",
            name,
            named[label],
            whole_plan(fishery),
        )
        for name, label in pairs
    ]


def _levels(request: Request, design: Design, strategy: Strategy) -> dict[float, float]:
    """The most trials at each level. The main one is first."""
    own = [] if strategy.total is None else [strategy.total]
    if not (given := request.catches or request.gammas or own or design.gammas) or (
        request.strategies and not (request.catches or own)
    ):
        more = f", or give '{strategy.name}' a total" if request.strategies else ""
        raise InputError(f"give the yearly catch in tonnes, as in --catch 620000{more}.")
    if request.risk and not given[0]:
        raise InputError("--risk searches from the first catch given, which cannot be zero.")
    levels = dict.fromkeys(given, math.inf)
    for multiple in (
        design.ladder if len(given) == 1 and not (request.strategies or request.risk) else ()
    ):
        levels.setdefault(given[0] * multiple, _LADDER_TRIALS)
    return levels
