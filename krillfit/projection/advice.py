"""What a projection says to a manager: the largest catch, and a table to decide by."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.model import Flags, Floats
from krillfit.projection import largest_catch
from krillfit.projection.risk_tables import Outcome
from krillfit.projection.study import Scenario
from krillfit.projection.tally import Places, Tally, divide
from krillfit.projection.trial_runs import Runner

_MOST_ROUNDS = 15
_ENOUGH_FAILURES = 10  # trials that are depleted at the largest catch


def check_trials(outcome: Outcome, risk: float) -> list[str]:
    """Refuse a risk that the independent trials cannot show, and warn of one that they barely do.

    The largest catch is where trial k + 1 is first depleted, where k is risk × trials rounded
    down. On average the true risk there is (k + 1)/(trials + 1).
    """
    unfished = outcome.tallies[0]
    if not any(
        np.ptp(tally.every("abundance"), axis=0).any()
        for tally in outcome.tallies
        if "abundance" in tally.kept
    ):
        return []  # with no randomness, one trial shows all
    trials = round(len(unfished.every("catch")) / unfished.repeats)
    failures, enough = math.floor(risk * trials + 1e-9), math.ceil(_ENOUGH_FAILURES / risk)
    remedy = f"Give --trials {enough} or more, and as many of any --draws."
    if failures == 0:
        raise InputError(f"{trials:,} trials cannot show a risk as small as {risk:g}. {remedy}")
    if failures >= _ENOUGH_FAILURES:
        return []
    return [
        f"At a risk of {risk:g}, only {failures} of {trials:,} trials may be depleted. So the "
        "largest catch is uncertain, and its true risk averages "
        f"{(failures + 1) / (trials + 1):.2g}. {remedy}"
    ]


def ladder(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """The levels that the search runs first, on either side of each strategy's main one."""
    known = {(scenario.strategy, scenario.level) for scenario in scenarios}
    rungs = [
        dataclasses.replace(main, level=_rounded(main.level * multiple), is_main=False)
        for main in scenarios
        if main.is_main
        for multiple in largest_catch.LADDER
    ]
    return [rung for rung in rungs if (rung.strategy, rung.level) not in known]


def _rounded(level: float) -> float:
    return float(f"{level:.4g}")


def _guarded(outcome: Outcome) -> tuple[Flags, list[str]]:
    """Each predator stock, and the fished stock as a whole."""
    layout = outcome.case.first.layout
    places = Places(layout)
    chosen = places.is_predator_stock.copy()
    chosen[places.wholes[layout.fished]] = True
    return chosen, [f"{group}[{area}]" for group, area in np.array(places.labels)[chosen]]


def _by_strategy(outcome: Outcome) -> Iterator[tuple[Scenario, dict[float, Tally]]]:
    pairs = list(zip(outcome.case.scenarios, outcome.tallies[1:], strict=True))
    for main in (scenario for scenario, _ in pairs if scenario.is_main):
        own = [(s.level, tally) for s, tally in pairs if s.strategy == main.strategy]
        yield main, dict(sorted(own, key=lambda pair: pair[0]))


def _crossings(outcome: Outcome, tallies: Mapping[float, Tally], depletion: float) -> Floats:
    chosen = _guarded(outcome)[0]
    relative = {level: tally.every("relative")[:, chosen] for level, tally in tallies.items()}
    return largest_catch.crossings(relative, depletion)


def search_levels(runner: Runner, risk: float, depletion: float) -> None:
    """Run a ladder, then levels around the answer so far, until two close ones hold it."""

    def run(choose: Callable[[float, Collection[float]], Iterable[float]]) -> bool:
        outcome, scenarios = runner.outcomes[0], []
        for main, tallies in _by_strategy(outcome):
            found = largest_catch.largest(_crossings(outcome, tallies, depletion), risk).level
            wanted = filter(math.isfinite, choose(found, tallies.keys()))
            fresh = sorted(set(map(_rounded, wanted)) - tallies.keys())
            scenarios += [dataclasses.replace(main, level=x, is_main=False) for x in fresh]
        runner.run(scenarios)
        return bool(scenarios)

    runner.run(ladder(runner.experiment.cases[0].scenarios))
    for width in largest_catch.NARROWING:
        run(functools.partial(_around, width))
    for _ in range(_MOST_ROUNDS):
        if not run(largest_catch.between):
            return
    raise InputError("no catch, however small, meets that risk. Try another --risk or depletion.")


def _around(width: float, found: float, _tried: object) -> list[float]:
    return [found * (1 - width), found * (1 + width)]


def largest_catches(outcome: Outcome, risk: float, depletion: float) -> pd.DataFrame:
    rows, names = [], _guarded(outcome)[1]
    for main, tallies in _by_strategy(outcome):
        crossed, highest = _crossings(outcome, tallies, depletion), max(tallies)
        level, first = largest_catch.largest(crossed, risk)
        taken = [0, *(tally.estimate("catch")[0][-1] for tally in tallies.values())]
        row: dict[str, Any] = {"case": outcome.name, "strategy": main.strategy, "risk": risk}
        row |= {"level": min(level, highest), "level_se": math.nan, "limited_by": ""}
        if is_reached := math.isfinite(level):
            error = largest_catch.error(crossed, risk, highest, tallies[highest].repeats)
            row |= {"level_se": error, "limited_by": names[first]}
        catch = np.interp(row["level"], [0, *tallies], taken)
        rows.append(row | {"catch": catch, "is_reached": is_reached})
    return pd.DataFrame(rows)


def decisions(
    outcomes: Sequence[Outcome], members: Mapping[str, Mapping[int, str]], depletion: float
) -> pd.DataFrame:
    """For each member of a reference set and each strategy, at its main level."""
    rows = []
    for outcome in outcomes:
        chosen, names = _guarded(outcome)
        is_predator = Places(outcome.case.first.layout).is_predator_stock[chosen]
        for main, tallies in _by_strategy(outcome) if members.get(outcome.name) else ():
            catch, relative = (tallies[main.level].every(k) for k in ("catch", "relative"))
            numbers = np.array(outcome.case.numbers(len(catch)))
            for number, assumptions in members[outcome.name].items():
                own = relative[numbers == number][:, chosen]
                depleted, scored = np.sum(own < depletion, axis=0), np.sum(~np.isnan(own), axis=0)
                risks = np.nan_to_num(divide(depleted, scored))
                rows.append(
                    {
                        "case": outcome.name,
                        "member": number,
                        "assumptions": assumptions,
                        "strategy": main.strategy,
                        "level": main.level,
                        "trials": len(own),
                        "catch": catch[numbers == number].mean(),
                        "stocks_depleted": float(
                            divide(depleted[is_predator].sum(), scored[is_predator].sum())
                        ),
                        "highest_risk": risks.max() if scored.any() else math.nan,
                        "stocks_unscored": int(np.sum(scored == 0)),
                        "highest_for": names[np.argmax(risks)] if risks.any() else "",
                    }
                )
    return pd.DataFrame(rows)
