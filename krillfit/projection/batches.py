"""Run trials a block at a time, so that memory does not grow with their number.

A trial's random numbers depend only on the seed and its own number. Blocks have a fixed width and
are added up in order, so no way of dividing the work can change a digit of the results.
"""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.measures import FAN_TRIALS
from krillfit.core.model import Floats
from krillfit.core.rules import Rule, fixed
from krillfit.core.study import Scenario
from krillfit.projection import trajectories
from krillfit.projection.ensembles import Ensemble
from krillfit.projection.scoring import score, seasonal_catches
from krillfit.projection.simulator import Path, Simulator, Start
from krillfit.projection.tally import Tally
from krillfit.projection.trial import Ran, compiled_trials

_ROUNDING = 1e-9  # of a population's first size, by which it may pass zero

Batch = tuple[int, range]  # the index of an ensemble, and the first trial of each of its blocks


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """All that a worker needs to run any of the trials."""

    ensembles: Sequence[Ensemble]
    trials: int
    seed: int
    fishing_years: int
    recovery_years: int
    depletion: float  # the share of its unfished size under which a population is depleted
    block_width: int
    keeps_paths: bool = False  # each trial's, for the user
    # A rule is traced anew in each experiment, as a user may have changed what it computes.
    _compiled: dict[object, Callable[..., Ran]] = field(default_factory=dict, compare=False)

    def compiled(self, simulator: Simulator, rule: Rule, *, is_shared: bool) -> Callable[..., Ran]:
        key = (simulator, id(rule), is_shared)
        if key not in self._compiled:
            self._compiled[key] = compiled_trials(simulator, rule, is_shared=is_shared)
        return self._compiled[key]

    def batches(self, size: int) -> list[Batch]:
        """The tasks for workers. Each has about `size` trials, in whole blocks."""
        firsts = range(0, self.trials, self.block_width)
        blocks = math.ceil(size / self.block_width)
        return [
            (index, firsts[block : block + blocks])
            for index in range(len(self.ensembles))
            for block in range(0, len(firsts), blocks)
        ]


def draw(
    simulator: Simulator, years: int, seed: Sequence[int], trials: range
) -> tuple[Floats, Floats]:
    """Each trial's standard normal numbers: those before its first year, and those of each year."""
    first, yearly = simulator.first_draws, simulator.yearly_draws
    generators = (np.random.default_rng([*seed, trial]) for trial in trials)
    numbers = np.array([each.standard_normal(first + years * yearly) for each in generators])
    return numbers[:, :first], numbers[:, first:].reshape(len(trials), years, yearly)


def run_batch(experiment: Experiment, batch: Batch) -> list[list[Tally]]:
    """For each block, a tally of the unfished trials and then one for each scenario."""
    index, firsts = batch
    return [
        _TrialBlock(experiment, experiment.ensembles[index], first).tallies() for first in firsts
    ]


class _TrialBlock:
    """Trials that run side by side, with the same random numbers under every scenario."""

    def __init__(self, experiment: Experiment, ensemble: Ensemble, first: int) -> None:
        self._experiment, self._ensemble, self._first = experiment, ensemble, first
        trials = range(first, first + experiment.block_width)
        years = experiment.fishing_years + experiment.recovery_years
        self._is_fishing = np.arange(years) < experiment.fishing_years
        self._simulators, self._starts = zip(*map(ensemble.start_of, trials), strict=True)

        # Members of a reference set may differ in what is compiled in. Each simulator then runs
        # the whole block, and each trial's path is taken from its own.
        self._arguments = {}
        for simulator in dict.fromkeys(self._simulators):
            noise = draw(simulator, years, [experiment.seed, ensemble.stream], trials)
            self._arguments[simulator] = jax.device_put((self._starts_for(simulator), noise))

    def _starts_for(self, simulator: Simulator) -> Start:
        """One start if all trials share it, and otherwise all of them, stacked."""
        example = self._starts[self._simulators.index(simulator)]
        if self._ensemble.is_shared:
            return example
        pairs = zip(self._simulators, self._starts, strict=True)
        starts = [start if own is simulator else example for own, start in pairs]
        return jax.tree.map(lambda *values: np.stack(values), *starts)

    def tallies(self) -> list[Tally]:
        fished = self._ensemble.scenarios
        unfished = replace(fished[0], level=0.0, rule=fixed, is_main=True, most_trials=math.inf)
        scenarios = [unfished, *fished]
        due = [i for i, scenario in enumerate(scenarios) if self._first < scenario.most_trials]
        tallies = [Tally() for _ in scenarios]

        # Compiled code leaves Python's lock free, so the next scenario runs while this is scored.
        with ThreadPoolExecutor(1) as background:
            running = background.submit(self._run, unfished)
            for index, following in zip(due, [*due[1:], None], strict=True):
                ran = running.result()
                if following is not None:
                    running = background.submit(self._run, scenarios[following])
                if index == 0:
                    twin = ran
                elif scenarios[index].level == 0 and not ran[0].limits.any():
                    ran = twin  # exactly, where another rule's program could round otherwise
                tallies[index] = self._score(scenarios[index], ran, twin[0], is_unfished=index == 0)
        return tallies

    def _run(self, scenario: Scenario) -> Ran:
        controls, is_shared = self._ensemble.controls(scenario), self._ensemble.is_shared
        finished = []
        for simulator, (starts, noise) in self._arguments.items():
            trials = self._experiment.compiled(simulator, scenario.rule, is_shared=is_shared)
            finished.append(jax.device_get(trials(starts, controls, noise, self._is_fishing)))
        if len(finished) == 1:
            return finished[0]
        own = [list(self._arguments).index(simulator) for simulator in self._simulators]
        return jax.tree.map(lambda *each: np.stack(each)[own, range(len(own))], *finished)

    def _score(self, scenario: Scenario, ran: Ran, twin: Path, *, is_unfished: bool) -> Tally:
        experiment, places = self._experiment, self._ensemble.places
        count = int(min(experiment.trials, scenario.most_trials)) - self._first
        (path, statistics), twin = jax.tree.map(lambda rows: rows[:count], (ran, twin))
        starts = self._starts[:count]
        label = f"{self._ensemble.name}; {'unfished' if is_unfished else scenario.strategy}"
        _require_sound(path, label, self._first)

        tally = score(
            path,
            twin,
            places=places,
            stock_before=np.array([start.stock_before for start in starts]),
            collapsed=np.array([start.collapsed for start in starts]),
            fishing_years=experiment.fishing_years,
            depletion=experiment.depletion,
            fans=FAN_TRIALS - self._first if scenario.is_main else 0,
        )
        tally.statistics = {name: [np.array(values)] for name, values in statistics.items()}
        years = experiment.fishing_years
        if path.spawning is not None:
            relative = path.spawning[:, :years] / np.array([[s.unexploited[0]] for s in starts])
            tally.kept |= {
                "lowest_spawning": [relative.min(axis=1)],
                "last_spawning": [relative[:, -1]],
            }
        if experiment.keeps_paths:
            tally.kept["paths"] = [trajectories.of(path)]
        if scenario.is_main and not is_unfished:
            tally.add(seasonal_catches(path, places, experiment.fishing_years))
        return tally


def _require_sound(path: Path, label: str, first: int) -> None:
    """Name whichever went wrong first: the rule, or the model."""
    if all(each.min() >= 0 and each.max() < np.inf for each in (path.limits, path.abundance)):
        return  # the usual case, which needs no search
    first_sizes, later_sizes = path.abundance[:, :1], path.abundance[:, 1:]
    is_bad_limit = ~np.all(np.isfinite(path.limits) & (path.limits >= 0), axis=2)
    is_broken = ~np.all(np.isfinite(later_sizes), axis=2)
    is_negative = np.any((first_sizes >= 0) & (later_sizes < -_ROUNDING * first_sizes), axis=2)
    for trial, year in np.argwhere(is_bad_limit | is_broken | is_negative):
        where = f"in year {year + 1} of trial {first + trial + 1} ({label})"
        if is_bad_limit[trial, year]:
            raise InputError(
                f"the catch rule gave a limit that is negative or not a number, {where}. An index "
                "is NaN wherever nothing has been observed."
            )
        if is_broken[trial, year]:
            raise InputError(f"the model gave a population that is not a finite number, {where}.")
        raise InputError(
            f"the model gave a negative population, {where}. Its step must take no more catch than "
            "the stock can give, as with jnp.minimum(catch, stock), and return what it took."
        )
