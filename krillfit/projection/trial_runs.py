"""Share a study's trials among workers, and gather their tallies."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.progress import Progress
from krillfit.core.workers import Workers
from krillfit.projection.batches import Experiment, run_batch
from krillfit.projection.risk_tables import AVERAGE, Outcome
from krillfit.projection.study import Scenario, Study
from krillfit.projection.tally import Tally, pooled


@dataclass
class Runner:
    study: Study
    experiment: Experiment
    batch: int
    workers: Workers
    progress: Progress
    distinct: Mapping[str, int]  # how many random starts the trials of a case share
    tallies: dict[str, list[Tally]] = field(default_factory=dict)  # by case, unfished first

    def run(self, more: Sequence[Scenario] | None = None) -> None:
        """The study's own scenarios; or more of them, in every case."""
        cases = self.experiment.cases
        if more is None:
            self.tallies = self._tallied(self.experiment)
        elif more:
            found, joined = self._tallied(self._with_only(more)), []
            for case in cases:
                unfished, *tallies = self.tallies[case.name] + found[case.name][1:]
                scenarios = [*case.scenarios, *more]
                names = [scenario.strategy for scenario in scenarios]
                keys = [(names.index(s.strategy), s.level) for s in scenarios]
                order = sorted(range(len(keys)), key=keys.__getitem__)
                self.tallies[case.name] = [unfished, *(tallies[i] for i in order)]
                joined.append(replace(case, scenarios=[scenarios[i] for i in order]))
            self.experiment = replace(self.experiment, cases=joined)

    def require_room(self, more: Sequence[Scenario]) -> None:
        """Refuse now a later run of these scenarios that would be too large."""
        _check_size(self._with_only(more))

    def _with_only(self, scenarios: Sequence[Scenario]) -> Experiment:
        cases = [replace(case, scenarios=scenarios) for case in self.experiment.cases]
        return replace(self.experiment, cases=cases)

    @property
    def outcomes(self) -> list[Outcome]:
        """Any average comes first."""
        cases = self.experiment.cases
        outcomes = [Outcome(case.name, case, self.tallies[case.name]) for case in cases]
        if self.study.is_averaged:
            average = [pooled(each) for each in zip(*self.tallies.values(), strict=True)]
            outcomes.insert(0, Outcome(AVERAGE, cases[0], average))
        return outcomes

    def _tallied(self, experiment: Experiment) -> dict[str, list[Tally]]:
        _check_size(experiment)
        batches = experiment.batches(self.batch)
        advance = self.progress("Batches of trials", len(batches))
        tallies = {c.name: [Tally() for _ in range(len(c.scenarios) + 1)] for c in experiment.cases}
        with contextlib.closing(self.workers.in_order(run_batch, experiment, batches)) as done:
            for (index, _), blocks in zip(batches, done, strict=True):
                for block in blocks:
                    for tally, more in zip(
                        tallies[experiment.cases[index].name], block, strict=True
                    ):
                        tally.add(more)
                advance()
        for name, count in self.distinct.items():
            for tally in tallies[name]:
                tally.repeats = max(len(tally.every("catch")) / count, 1)
        return tallies


def _check_size(experiment: Experiment) -> None:
    runs = sum(
        min(scenario.most_trials, experiment.trials)
        for case in experiment.cases
        for scenario in case.scenarios
    )
    if runs > limits.RUNS:
        raise InputError(
            f"these scenarios and trials make {runs:,.0f} runs, over the limit of {limits.RUNS:,}."
        )
    for case in experiment.cases:
        if any(start.layout != case.first.layout for start in case.starts.values()):
            raise InputError(f"the members of {case.name} differ in their areas, stocks or years.")
