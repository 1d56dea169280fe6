"""Run a study's trials a block at a time, so that memory does not grow with their number.

A trial's random numbers depend only on the seed and its own number. Blocks have a fixed width and
are added up in order, so no way of dividing the work can change a digit of the results.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.measures import FAN_TRIALS
from krillfit.core.model import Floats
from krillfit.projection.rules import Rule
from krillfit.projection.study import UNFISHED, Case, Scenario, Start
from krillfit.projection.tally import Places, Scoring, Tally, catches, score
from krillfit.projection.trial import Path, World, compiled_trials

_GOLDEN_RATIO = (5**0.5 - 1) / 2
_ROUNDING = 1e-9  # of a population's first size, by which it may pass zero


@dataclass(frozen=True)
class Experiment:
    cases: Sequence[Case]
    trials: int
    seed: int
    fishing_years: int
    recovery_years: int
    depletion: float
    # A rule is traced once in each experiment, as what it computes may change between them.
    _trials: dict[Any, Callable[..., Path]] = field(default_factory=dict, compare=False)

    def trials_of(self, world: World, rule: Rule, *, is_shared: bool) -> Callable[..., Path]:
        key = (world, id(rule), is_shared)
        if key not in self._trials:
            self._trials[key] = compiled_trials(world, rule, is_shared=is_shared)
        return self._trials[key]

    def batches(self, size: int) -> list[tuple[int, range]]:
        """Each batch's case, and the first trial of each of its blocks."""
        batches = []
        for index, case in enumerate(self.cases):
            firsts = range(0, self.trials, case.first.world.lanes)
            blocks = -(-size // firsts.step)
            batches += [(index, firsts[i : i + blocks]) for i in range(0, len(firsts), blocks)]
        return batches


def deal(weights: Floats, trials: int) -> list[int]:
    """The parameter set of each trial. However many are run, sets come up as their weights say."""
    places = (np.arange(trials) + 0.5) * _GOLDEN_RATIO % 1
    return np.searchsorted(np.cumsum(weights)[:-1] / np.sum(weights), places, "right").tolist()


def draw(world: World, years: int, seed: Sequence[int], trials: range) -> tuple[Floats, Floats]:
    size = world.first_draws + years * world.yearly_draws
    numbers = np.array([np.random.default_rng([*seed, t]).standard_normal(size) for t in trials])
    yearly = numbers[:, world.first_draws :].reshape(len(trials), years, world.yearly_draws)
    return numbers[:, : world.first_draws], yearly


def run_batch(experiment: Experiment, batch: tuple[int, range]) -> list[list[Tally]]:
    """For each block, a tally of the unfished trials and then one for each scenario."""
    return [_run_block(experiment, experiment.cases[batch[0]], first) for first in batch[1]]


def _run_block(experiment: Experiment, case: Case, first: int) -> list[Tally]:
    block = _Block(experiment, case, first)
    scoring = Scoring(Places(case.first.layout), experiment.fishing_years, experiment.depletion)
    before = np.array([start.krill_before for start in block.starts])
    collapsed = np.array([start.collapsed for start in block.starts])
    no_fishing = replace(UNFISHED, controls=case.scenarios[0].controls)
    scenarios = [no_fishing, *case.scenarios]
    tallies, unfished = [Tally() for _ in scenarios], None
    due = [i for i, scenario in enumerate(scenarios) if first < scenario.most_trials]
    # JAX runs in the background, so the next scenario is under way while this one is scored.
    launched = itertools.chain((block.launch(scenarios[i]) for i in due), [[]])
    for i, (running, _) in zip(due, itertools.pairwise(launched), strict=True):
        scenario, path = scenarios[i], block.collect(running)
        unfished = unfished or path
        if scenario.level == 0 and not path.limits.any():
            path = unfished  # exactly, where another rule's program could round otherwise
        count = int(min(experiment.trials, scenario.most_trials)) - first
        used = jax.tree.map(lambda rows, n=count: rows[:n], (path, unfished, before, collapsed))
        _check(used[0], scenario, case.name, first)
        tallies[i] = score(scoring, (FAN_TRIALS - first) * scenario.is_main, *used)
        if scenario.is_main and i and path.years.by_season is not None:
            tallies[i].add(catches(scoring, used[0]))
    return tallies


class _Block:
    """Trials that run side by side, with the same random numbers under every scenario."""

    def __init__(self, experiment: Experiment, case: Case, first: int) -> None:
        trials = range(first, first + case.first.world.lanes)
        years = experiment.fishing_years + experiment.recovery_years
        self.starts = [case.starts[case.sets[trial % len(case.sets)]] for trial in trials]
        self._is_fishing = np.arange(years) < experiment.fishing_years
        self._experiment, self._is_shared = experiment, case.is_shared
        # Members of a reference set may differ in what is compiled in, and then take turns.
        self._worlds = {
            world: jax.device_put(
                (self._data(example), draw(world, years, [experiment.seed, case.stream], trials))
            )
            for world, example in {start.world: start for start in self.starts}.items()
        }

    def _data(self, example: Start) -> Any:
        if self._is_shared:
            return example.data
        sets = [(s if s.world == example.world else example).data for s in self.starts]
        return jax.tree.map(lambda *values: np.stack(values), *sets)

    def launch(self, scenario: Scenario) -> list[Path]:
        given = {**scenario.controls, "level": scenario.level}
        controls = jax.tree.map(lambda value: np.asarray(value, float), given)
        return [
            self._experiment.trials_of(world, scenario.rule, is_shared=self._is_shared)(
                data, controls, noise, self._is_fishing
            )
            for world, (data, noise) in self._worlds.items()
        ]

    def collect(self, running: list[Path]) -> Path:
        paths = jax.device_get(running)
        if len(paths) == 1:
            return paths[0]
        own = [list(self._worlds).index(start.world) for start in self.starts]
        return jax.tree.map(lambda *each: np.stack(each)[own, range(len(own))], *paths)


def _check(path: Path, scenario: Scenario, case: str, first: int) -> None:
    """Name whichever went wrong first: the rule, or the model."""
    is_bad_limit = ~np.all(np.isfinite(path.limits) & (path.limits >= 0), axis=2)
    is_broken = ~np.all(np.isfinite(path.abundance[:, 1:]), axis=2)
    first_sizes = path.abundance[:, :1]
    is_under_zero = (first_sizes >= 0) & (path.abundance[:, 1:] < -_ROUNDING * first_sizes)
    is_negative = np.any(is_under_zero, axis=2)
    for trial, year in np.argwhere(is_bad_limit | is_broken | is_negative):
        where = f"in year {year + 1} of trial {first + trial + 1} ({case}; {scenario.strategy})"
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
