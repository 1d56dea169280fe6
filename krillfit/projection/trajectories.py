"""Each trial's trajectory, for a user's own criterion."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.projection.simulator import Path, Simulator

if TYPE_CHECKING:
    from krillfit.projection.batches import Experiment
    from krillfit.projection.trial_runs import Outcome

TABLE = "trial_trajectories"


def _columns(simulator: Simulator) -> list[str]:
    populations = [f"{group}[{area}]" for group, area in simulator.places.populations]
    catches = [f"catch[{area}]" for area in simulator.areas]
    return [*populations, *catches, *(["spawning_stock"] if simulator.spawning else [])]


def require_room(experiment: Experiment) -> None:
    years = experiment.fishing_years + experiment.recovery_years + 1
    count = 0.0
    for ensemble in experiment.ensembles:
        runs = [
            experiment.trials,
            *(min(s.most_trials, experiment.trials) for s in ensemble.scenarios),
        ]
        count += sum(runs) * years * len(_columns(ensemble.start_of(0)[0]))
    if count > limits.PATH_VALUES:
        raise InputError(
            f"the trajectories of these trials have {count:,.0f} values, over the limit of "
            f"{limits.PATH_VALUES:,}. Give fewer --trials, --years, catches or strategies."
        )


def of(path: Path) -> Floats:
    """Trials × years × columns. The first year has only the populations."""
    flows = path.catch if path.spawning is None else np.dstack([path.catch, path.spawning])
    return np.dstack(
        [path.abundance, np.pad(flows, [(0, 0), (1, 0), (0, 0)], constant_values=np.nan)]
    )


def table(cases: Sequence[Outcome]) -> pd.DataFrame:
    parts = []
    for outcome in cases:
        simulator, _ = outcome.ensemble.start_of(0)
        places = simulator.places
        for scenario, tally in outcome.scenarios():
            if "paths" not in tally.kept:  # the levels of a search keep none
                continue
            values = tally.every("paths")
            if not places.catch_lag:  # a year's catch is taken from that year's populations
                first_flow = len(places.populations)
                values[:, :, first_flow:] = np.roll(values[:, :, first_flow:], -1, axis=1)
            trial, year = np.indices(values.shape[:2]).reshape(2, -1)
            labels = {"case": outcome.name, "strategy": scenario.strategy, "level": scenario.level}
            labels |= {"trial": trial + 1, "year": places.first_year + year}
            columns = dict(zip(_columns(simulator), values.reshape(len(year), -1).T, strict=True))
            parts.append(pd.DataFrame(labels | columns))
    return pd.concat(parts, ignore_index=True)
