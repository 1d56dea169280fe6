"""CCAMLR's two-part decision rule (Constable et al. 2000, ICES Journal of Marine Science 57).

With SSB0 the median spawning stock before exploitation, a constant catch must meet both of these:

    gamma1   the chance that the spawning stock is under 20% of SSB0 in any year is at most 10%;
    gamma2   the median spawning stock in the last year is at least 75% of SSB0.

A median is at least some value when at most half of the trials are under it. So each criterion is a
risk, and its catch is found as in `largest_catch`. Each gamma is its catch over B0.
"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from krillfit.core.findings import Finding, caution
from krillfit.core.measures import RULE_ESCAPEMENT, RULE_LOW, RULE_RISK
from krillfit.core.model import Floats
from krillfit.core.study import Study
from krillfit.projection import advice, largest_catch
from krillfit.projection.tally import Tally
from krillfit.projection.trial_runs import Outcome

NAMES = ("decision_rule", "decision_rule_curves")


class _Criterion(NamedTuple):
    kept: str  # each trial's spawning stock over SSB0
    threshold: float
    risk: float


_CRITERIA = {
    "gamma1": _Criterion("lowest_spawning", RULE_LOW, RULE_RISK),
    "gamma2": _Criterion("last_spawning", RULE_ESCAPEMENT, 0.5),
}


def study_from(own: Study) -> Study:
    """The rule is for 20 years. A tenth of the trials must fail, so it needs many."""
    changes: dict[str, Any] = {"years": 20, "trials": 10_000, "trials_at_once": 1000, "recovery": 0}
    return dataclasses.replace(own, title="CCAMLR's decision rule", **changes)


def _critical(outcome: Outcome, tallies: Mapping[float, Tally], criterion: _Criterion) -> Floats:
    def column(tally: Tally) -> Floats:
        return tally.every(criterion.kept)[:, np.newaxis]

    relative = {level: column(tally) for level, tally in tallies.items()}
    return largest_catch.critical_levels(relative, criterion.threshold, column(outcome.unfished))


def _catch(outcome: Outcome, tallies: Mapping[float, Tally], criterion: _Criterion) -> float:
    return largest_catch.largest(_critical(outcome, tallies, criterion), criterion.risk).level


def answers(outcome: Outcome, tallies: Mapping[float, Tally]) -> list[float]:
    return [_catch(outcome, tallies, criterion) for criterion in _CRITERIA.values()]


def _error(
    outcome: Outcome, tallies: Mapping[float, Tally], criterion: _Criterion, of_ssb0: float
) -> float:
    """From the trials, and from the relative error of SSB0, which moves the threshold."""
    critical, highest = _critical(outcome, tallies, criterion), max(tallies)
    of_trials = largest_catch.standard_error(
        critical, criterion.risk, highest, tallies[highest].repeats
    )
    moved = criterion._replace(threshold=criterion.threshold * (1 + of_ssb0))
    return math.hypot(
        of_trials, _catch(outcome, tallies, criterion) - _catch(outcome, tallies, moved)
    )


def tables(outcome: Outcome) -> dict[str, pd.DataFrame]:
    """Where parameter sets differ, each trial has its own SSB0, and the table gives the median."""
    ensemble = outcome.ensemble
    by_trial = np.array(
        [ensemble.start_of(i)[1].unexploited for i in range(outcome.unfished.trials)]
    )
    ssb0, b0, error = np.median(by_trial, axis=0)
    error /= math.sqrt(len(np.unique(by_trial[:, 0])))
    rows, curves = [], []
    for main, tallies in advice.by_strategy(outcome):
        labels = {"case": outcome.name, "strategy": main.strategy}
        catches = dict(zip(_CRITERIA, answers(outcome, tallies), strict=True))
        for name, found in catches.items():
            catch, is_reached = min(found, max(tallies)), math.isfinite(found)
            rows.append(
                {
                    "criterion": name,
                    "catch": catch,
                    "se": _error(outcome, tallies, _CRITERIA[name], error)
                    if is_reached
                    else math.nan,
                    "gamma": catch / b0,
                    "binding": is_reached and found == min(catches.values()),
                    **labels,
                    "is_reached": is_reached,
                    "SSB0": ssb0,
                    "B0": b0,
                }
            )
        for level, tally in {0.0: outcome.unfished, **tallies}.items():
            risk = np.mean(tally.every("lowest_spawning") < RULE_LOW)
            escapement = np.median(tally.every("last_spawning"))
            curves.append(labels | {"catch": level, "risk": risk, "escapement": escapement})
    return dict(zip(NAMES, map(pd.DataFrame, (rows, curves)), strict=True))


def findings(table: pd.DataFrame) -> Iterator[Finding]:
    for row in table.drop_duplicates("criterion").query("catch == 0").itertuples():
        yield caution(
            "rule-not-met",
            f"The criterion {row.criterion} fails even with no catch, so the rule allows none.",
            [row.criterion],
        )
