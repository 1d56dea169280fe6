"""Tell the user what a robustness test changed, and which of its changes did nothing."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from krillfit.core.findings import Finding, caution
from krillfit.core.model import Floats
from krillfit.core.wording import listing
from krillfit.projection.batches import Experiment, draw
from krillfit.projection.parameter_sets import ConditionedModel
from krillfit.projection.starts import Starter


def findings(experiment: Experiment, starter: Starter, one: ConditionedModel) -> Iterator[Finding]:
    """`one` is a parameter set of the first case."""
    if not starter.changes:
        return
    yield caution(
        "future-changed",
        "This is a robustness test. For the future alone, "
        f"{listing(starter.changes.values(), 20)}. "
        "The model was not fitted again, so its past and its last state are as they were.",
        starter.changes,
    )
    with_all = _one_trial(experiment, starter, one, left_out="")
    idle = [
        name
        for name in starter.changes
        if np.array_equal(with_all, _one_trial(experiment, starter, one, left_out=name))
    ]
    if idle:
        yield caution(
            "change-has-no-effect",
            f"The change to {listing(idle)} made no difference to a trial of the first strategy. "
            "The future may not depend on it, or it may be the value that the fit has.",
            idle,
        )


def _one_trial(
    experiment: Experiment, starter: Starter, one: ConditionedModel, *, left_out: str
) -> Floats:
    """The populations and catches of the first main scenario, with all changes but one."""
    others = {name: value for name, value in starter.unread().items() if name != left_out}
    simulator, start, _ = dataclasses.replace(starter, unread=lambda: others, changes={}).start(one)
    ensemble, years = experiment.ensembles[0], experiment.fishing_years
    scenario = next(each for each in ensemble.scenarios if each.is_main)
    trials = experiment.compiled(simulator, scenario.rule, is_shared=True)
    noise = draw(simulator, years, [experiment.seed], range(1))
    path, _ = trials(start, ensemble.controls(scenario), noise, np.ones(years, bool))
    return np.append(path.abundance, path.catch)
