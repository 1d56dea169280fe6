"""Share the trials among workers, and gather their tallies."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.measures import UNFISHED_STRATEGY
from krillfit.core.progress import Progress
from krillfit.core.study import Scenario
from krillfit.core.workers import Workers
from krillfit.projection.batches import Experiment, run_batch
from krillfit.projection.ensembles import Ensemble
from krillfit.projection.tally import Tally, pooled

AVERAGE = "average"
UNFISHED = Scenario(UNFISHED_STRATEGY, 0.0, is_main=True)


@dataclass(frozen=True)
class Outcome:
    """The finished trials of one case."""

    ensemble: Ensemble
    unfished: Tally
    fished: Sequence[Tally]  # one for each of the ensemble's scenarios

    @property
    def name(self) -> str:
        return self.ensemble.name

    def scenarios(self) -> Iterator[tuple[Scenario, Tally]]:
        """The unfished one is first."""
        yield UNFISHED, self.unfished
        yield from zip(self.ensemble.scenarios, self.fished, strict=True)


def run(experiment: Experiment, batch: int, workers: Workers, progress: Progress) -> list[Outcome]:
    ensembles = experiment.ensembles
    require_room(experiment)
    batches = experiment.batches(batch)
    advance = progress("Batches of trials", len(batches))
    tallies = [[Tally() for _ in range(1 + len(each.scenarios))] for each in ensembles]
    with contextlib.closing(workers.in_order(run_batch, experiment, batches)) as finished:
        for (index, _), blocks in zip(batches, finished, strict=True):
            for block in blocks:
                for tally, more in zip(tallies[index], block, strict=True):
                    tally.add(more)
            advance()

    outcomes = []
    for ensemble, own in zip(ensembles, tallies, strict=True):
        if ensemble.distinct:
            for tally in own:
                tally.repeats = max(tally.trials / ensemble.distinct, 1)
        outcomes.append(Outcome(ensemble, own[0], own[1:]))
    return outcomes


def with_scenarios(experiment: Experiment, scenarios: Sequence[Scenario]) -> Experiment:
    """The same trials under other scenarios."""
    ensembles = [replace(each, scenarios=scenarios) for each in experiment.ensembles]
    return replace(experiment, ensembles=ensembles, keeps_paths=False)


def merged(first: Outcome, second: Outcome) -> Outcome:
    """Two runs of the same trials as one, with each strategy's levels in rising order."""
    scenarios = [*first.ensemble.scenarios, *second.ensemble.scenarios]
    names = [scenario.strategy for scenario in scenarios]
    pairs = sorted(
        zip(scenarios, [*first.fished, *second.fished], strict=True),
        key=lambda pair: (names.index(pair[0].strategy), pair[0].level),
    )
    ensemble = replace(first.ensemble, scenarios=[scenario for scenario, _ in pairs])
    return Outcome(ensemble, first.unfished, [tally for _, tally in pairs])


def average(outcomes: Sequence[Outcome]) -> Outcome:
    """All cases pooled, with equal weights."""
    by_scenario = zip(*(outcome.fished for outcome in outcomes), strict=True)
    return Outcome(
        replace(outcomes[0].ensemble, name=AVERAGE),
        pooled([outcome.unfished for outcome in outcomes]),
        [pooled(tallies) for tallies in by_scenario],
    )


def require_room(experiment: Experiment) -> None:
    runs = sum(
        min(scenario.most_trials, experiment.trials)
        for ensemble in experiment.ensembles
        for scenario in ensemble.scenarios
    )
    if runs > limits.RUNS:
        raise InputError(
            f"these scenarios and trials make {runs:,.0f} runs, over the limit of {limits.RUNS:,}."
        )
