"""What a projection says to a manager: the largest catch, and a table to decide by."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.division import divide
from krillfit.core.errors import InputError
from krillfit.core.findings import Finding, caution
from krillfit.core.model import Flags, Floats
from krillfit.core.study import Scenario
from krillfit.projection import largest_catch
from krillfit.projection.places import Places
from krillfit.projection.tally import Tally
from krillfit.projection.trial_runs import Outcome

_LADDER = (0.25, 0.5, 2, 4, 8, 16, 32)  # multiples of the main level, which are run first
_NARROWING = (0.2, 0.05, 0.01)  # each later round runs this far on either side of the answer
_MOST_ROUNDS = 15
_ENOUGH_FAILURES = 10  # trials that are depleted at the largest catch

# From the answer so far and the levels that have been run, the levels to run next.
Chooser = Callable[[float, Collection[float]], Iterable[float]]


def check_trials(outcome: Outcome, risk: float) -> list[Finding]:
    """Refuse a risk that the independent trials cannot show, and warn of one that they barely do.

    The largest catch is where trial k + 1 is first depleted, where k is risk × trials rounded
    down. On average the true risk there is (k + 1)/(trials + 1).
    """
    paths = (tally.every("abundance") for each, tally in outcome.scenarios() if each.is_main)
    if not any(np.ptp(abundance, axis=0).any() for abundance in paths):
        return []  # with no randomness, one trial shows all
    trials = round(outcome.unfished.trials / outcome.unfished.repeats)
    failures, enough = math.floor(risk * trials + 1e-9), math.ceil(_ENOUGH_FAILURES / risk)
    remedy = f"Give --trials {enough} or more, and as many of any --draws."
    if failures == 0:
        raise InputError(f"{trials:,} trials cannot show a risk as small as {risk:g}. {remedy}")
    if failures >= _ENOUGH_FAILURES:
        return []
    text = (
        f"At a risk of {risk:g}, only {failures} of {trials:,} trials may be depleted. So the "
        "largest catch is uncertain, and its true risk averages "
        f"{(failures + 1) / (trials + 1):.2g}. {remedy}"
    )
    return [caution("few-trials", text)]


def ladder(scenarios: Sequence[Scenario]) -> list[Scenario]:
    """The levels that the search runs first, on either side of each strategy's main one."""
    known = {(scenario.strategy, scenario.level) for scenario in scenarios}
    rungs = [
        dataclasses.replace(main, level=_rounded(main.level * multiple), is_main=False)
        for main in scenarios
        if main.is_main
        for multiple in _LADDER
    ]
    return [rung for rung in rungs if (rung.strategy, rung.level) not in known]


def search_levels(
    outcome: Outcome,
    run_more: Callable[[Sequence[Scenario]], Outcome],
    risk: float,
    depletion: float,
) -> None:
    """Run a ladder, then levels around the answer so far, until two close ones hold it.

    `run_more` runs further scenarios, and returns the outcome of all that have been run.
    """
    outcome = run_more(ladder(outcome.ensemble.scenarios))
    for width in _NARROWING:
        choose = functools.partial(_either_side, width)
        outcome = run_more(_next_scenarios(outcome, choose, risk, depletion))
    for _ in range(_MOST_ROUNDS):
        scenarios = _next_scenarios(outcome, largest_catch.levels_around, risk, depletion)
        if not scenarios:
            return
        outcome = run_more(scenarios)
    raise InputError("no catch, however small, meets that risk. Try another --risk or depletion.")


def _either_side(width: float, answer: float, _tried: object) -> list[float]:
    return [answer * (1 - width), answer * (1 + width)]


def _next_scenarios(
    outcome: Outcome, choose: Chooser, risk: float, depletion: float
) -> list[Scenario]:
    scenarios = []
    for main, tallies in _by_strategy(outcome):
        answer = largest_catch.largest(_critical_levels(outcome, tallies, depletion), risk).level
        wanted = {_rounded(level) for level in choose(answer, tallies) if math.isfinite(level)}
        for level in sorted(wanted - tallies.keys()):
            scenarios.append(dataclasses.replace(main, level=level, is_main=False))
    return scenarios


def _rounded(level: float) -> float:
    return float(f"{level:.4g}")


def _protected(places: Places) -> tuple[Flags, list[str]]:
    """The places whose risk limits the catch: each predator stock, and the whole fished stock."""
    chosen = places.is_predator_stock.copy()
    chosen[places.wholes[places.fished]] = True
    return chosen, [f"{group}[{area}]" for group, area in np.array(places.labels)[chosen]]


def _by_strategy(outcome: Outcome) -> Iterator[tuple[Scenario, dict[float, Tally]]]:
    """Each strategy's main scenario, with its tallies at all levels in rising order."""
    pairs = list(zip(outcome.ensemble.scenarios, outcome.fished, strict=True))
    for main in outcome.ensemble.scenarios:
        if main.is_main:
            own = {each.level: tally for each, tally in pairs if each.strategy == main.strategy}
            yield main, {level: own[level] for level in sorted(own)}


def _critical_levels(outcome: Outcome, tallies: Mapping[float, Tally], depletion: float) -> Floats:
    chosen, _ = _protected(outcome.ensemble.places)
    relative = {level: tally.every("relative")[:, chosen] for level, tally in tallies.items()}
    return largest_catch.critical_levels(relative, depletion)


def largest_catches(outcome: Outcome, risk: float, depletion: float) -> pd.DataFrame:
    _, names = _protected(outcome.ensemble.places)
    rows = []
    for main, tallies in _by_strategy(outcome):
        critical, highest = _critical_levels(outcome, tallies, depletion), max(tallies)
        level, limiting = largest_catch.largest(critical, risk)
        is_reached, error = math.isfinite(level), math.nan
        if is_reached:
            error = largest_catch.standard_error(critical, risk, highest, tallies[highest].repeats)
        level = min(level, highest)
        taken = [tally.estimate("catch").value[-1] for tally in tallies.values()]
        rows.append(
            {
                "case": outcome.name,
                "strategy": main.strategy,
                "risk": risk,
                "level": level,
                "level_se": error,
                "limited_by": names[limiting] if is_reached else "",
                "catch": np.interp(level, [0, *tallies], [0, *taken]),
                "is_reached": is_reached,
            }
        )
    return pd.DataFrame(rows)


def decisions(
    outcomes: Sequence[Outcome], members: Mapping[str, Mapping[int, str]], depletion: float
) -> pd.DataFrame:
    """A row for each member of a reference set and each strategy, at its main level.

    `members` has, for each case that is a reference set, the assumptions of each member.
    """
    rows = []
    for outcome in outcomes:
        if outcome.name not in members:
            continue
        for main, tallies in _by_strategy(outcome):
            tally = tallies[main.level]
            catch, relative = tally.every("catch"), tally.every("relative")
            member_of_trial = np.array(outcome.ensemble.numbers(tally.trials))
            for number, assumptions in members[outcome.name].items():
                own = member_of_trial == number
                rows.append(
                    {
                        "case": outcome.name,
                        "member": number,
                        "assumptions": assumptions,
                        "strategy": main.strategy,
                        "level": main.level,
                        "trials": int(own.sum()),
                        "catch": catch[own].mean(),
                        **_member_risks(relative[own], outcome.ensemble.places, depletion),
                    }
                )
    return pd.DataFrame(rows)


def _member_risks(relative: Floats, places: Places, depletion: float) -> dict[str, Any]:
    chosen, names = _protected(places)
    relative, is_predator = relative[:, chosen], places.is_predator_stock[chosen]
    depleted, scored = np.sum(relative < depletion, axis=0), np.sum(~np.isnan(relative), axis=0)
    risks = np.nan_to_num(divide(depleted, scored))
    return {
        "stocks_depleted": float(divide(depleted[is_predator].sum(), scored[is_predator].sum())),
        "highest_risk": risks.max() if scored.any() else math.nan,
        "stocks_unscored": int(np.sum(scored == 0)),
        "highest_for": names[np.argmax(risks)] if risks.any() else "",
    }
