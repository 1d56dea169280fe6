"""Join each source's starts to the scenarios that they will be run under."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import jax
import numpy as np

from krillfit.core import rules
from krillfit.core.errors import InputError
from krillfit.core.study import Request, Scenario, Study
from krillfit.modelling.allocation import require_weights
from krillfit.projection import scenarios as design
from krillfit.projection.management import Fishery, Plan, whole_plan
from krillfit.projection.parameter_sets import Source
from krillfit.projection.places import Places
from krillfit.projection.scenarios import Strategy
from krillfit.projection.simulator import Controls, Simulator, Start

if TYPE_CHECKING:
    from krillfit.projection.starts import Starter
    from krillfit.projection.strategies import StrategyFile

_FIRST_GAMMA = 0.1  # where the decision rule's search starts, if no catch is given


@dataclass(frozen=True, kw_only=True)
class Ensemble:
    """The trials of one case. Each takes one of `starts`, and their results are pooled."""

    name: str
    starts: Mapping[int, tuple[Simulator, Start]]
    order: Sequence[int]  # the key of each trial's start, repeated as often as needed
    is_shared: bool  # whether all trials take the same start
    distinct: int | None  # how many random starts the trials share, if the starts are random
    stream: int  # ensembles of one stream have the same random numbers
    fishery: Fishery
    scenarios: Sequence[Scenario]
    plans: Mapping[str, Plan]  # of each strategy

    @property
    def places(self) -> Places:
        simulator, _ = next(iter(self.starts.values()))
        return simulator.places

    def start_of(self, trial: int) -> tuple[Simulator, Start]:
        return self.starts[self.order[trial % len(self.order)]]

    def numbers(self, trials: int) -> list[int]:
        """The number of the member or draw in each trial."""
        return [self.start_of(trial)[1].number for trial in range(trials)]

    def controls(self, scenario: Scenario) -> Controls:
        controls = Controls(
            level=scenario.level,
            is_rate=scenario.is_rate,
            allocation=self.fishery.allocations.index(scenario.allocation),
            plan=self.plans[scenario.strategy],
            others=dict(scenario.controls),
        )
        return jax.tree.map(lambda value: np.asarray(value, float), controls)


def assemble(
    sources: Sequence[Source],
    request: Request,
    strategy_file: StrategyFile | None,
    starter: Starter,
    interval: int,
) -> tuple[list[Ensemble], list[Strategy]]:
    """With the strategies that options or a file gave. `interval` is that of reassessment, or 0."""
    study, ensembles = starter.study, []
    strategies: list[Strategy] = []
    for position, source in enumerate(sources):
        started = {key: starter.start(one) for key, one in source.sets.items()}
        weights = [own for _, _, own in started.values()]
        fishery = starter.fishery(source.first, list(weights[0]))

        if request.decision_rule and not (request.catches or request.strategies):
            stock = next(iter(started.values()))[1].unexploited[1]
            request = replace(request, catches=[float(f"{_FIRST_GAMMA * stock:.2g}")])
        if study.has_own_scenarios:
            own = study.cases[position].scenarios if study.cases else ()
            scenarios = design.checked(own or study.scenarios, study, fishery)
            plans = {each.strategy: _whole_plan(each, study, fishery) for each in scenarios}
        else:
            strategies = strategies or _strategies(request, strategy_file, study, fishery, interval)
            scenarios = [
                scenario
                for strategy in strategies
                for scenario in design.at_levels(request, study, strategy, interval)
            ]
            plans = {strategy.name: strategy.plan for strategy in strategies}
        for allocation in dict.fromkeys(scenario.allocation for scenario in scenarios):
            for each in weights:
                require_weights(allocation, each[allocation], study.historical_needs)

        ensemble = Ensemble(
            name=source.name,
            starts={key: (simulator, start) for key, (simulator, start, _) in started.items()},
            order=source.order,
            is_shared=source.is_one_set,
            distinct=source.distinct,
            # Fits are averaged, so they need independent trials. A study's cases are compared.
            stream=0 if study.cases else position,
            fishery=fishery,
            scenarios=scenarios,
            plans=plans,
        )
        ensembles.append(ensemble)
        _require_same_places(ensemble, None if study.cases else ensembles[0])
    return ensembles, strategies


def _whole_plan(scenario: Scenario, study: Study, fishery: Fishery) -> Plan:
    return whole_plan(fishery)._replace(is_divided=scenario.allocation not in study.undivided)


def _strategies(
    request: Request, file: StrategyFile | None, study: Study, fishery: Fishery, interval: int
) -> list[Strategy]:
    if file is None:
        return design.from_options(request, study, fishery, interval)
    strategies = file.resolved(fishery, study)
    if interval and all(each.rule is not rules.reassess for each in strategies):
        raise InputError('reassess would not act, as no strategy has rule = "reassess".')
    return strategies


def _require_same_places(ensemble: Ensemble, averaged_with: Ensemble | None) -> None:
    if any(simulator.places != ensemble.places for simulator, _ in ensemble.starts.values()):
        raise InputError(f"the members of {ensemble.name} differ in their areas, stocks or years.")
    if averaged_with and averaged_with.places != ensemble.places:
        raise InputError(
            "these sources differ in their areas, stocks or last years, so they have no average."
        )
