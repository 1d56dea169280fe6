"""The largest catch of each strategy: the search for it, and the table that gives it."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError, unknown
from krillfit.core.findings import Finding, caution
from krillfit.core.model import Flags, Floats
from krillfit.core.names import Vocabulary
from krillfit.core.study import Request, Scenario
from krillfit.core.wording import listing
from krillfit.projection import largest_catch
from krillfit.projection.places import Places
from krillfit.projection.tally import Tally, quantiles
from krillfit.projection.trial_runs import Outcome

_LADDER = (0.25, 0.5, 2, 4, 8, 16, 32)  # multiples of the main level, which are run first
_NARROWING = (0.2, 0.05, 0.01)  # each later round runs this far on either side of the answer
_MOST_ROUNDS = 15
ENOUGH_FAILURES = 10  # trials that are depleted at the largest catch

# From the answer so far and the levels that have been run, the levels to run next.
Chooser = Callable[[float, Collection[float]], Iterable[float]]
# From one strategy's tallies at each level, the levels that are sought, as far as they are known.
Answers = Callable[[Outcome, Mapping[float, Tally]], Iterable[float]]


@dataclasses.dataclass(frozen=True)
class Goal:
    """No protected stock may have more than this risk of ending under `depletion` of its twin."""

    risk: float
    depletion: float
    groups: Sequence[str] = ()  # those that are protected; all, if empty


def goal_of(request: Request, places: Places, depletion: float) -> Goal | None:
    if request.risk is None:
        return None
    known, groups = Vocabulary(places.wholes), []
    for text in request.risk_groups:
        group = known.find(text)
        if group is None:
            raise InputError("--risk-groups: " + unknown("group", text, places.wholes))
        groups.append(group)
    return Goal(request.risk, depletion, list(dict.fromkeys(groups)))


def check_trials(outcome: Outcome, risk: float) -> list[Finding]:
    """Refuse a risk that the independent trials cannot show, and warn of one that they barely do.

    The largest catch is where trial k + 1 is first depleted, where k is risk × trials rounded
    down. On average the true risk there is (k + 1)/(trials + 1).
    """
    paths = (tally.every("abundance") for each, tally in outcome.scenarios() if each.is_main)
    if not any(np.ptp(abundance, axis=0).any() for abundance in paths):
        return []  # with no randomness, one trial shows all
    trials = round(outcome.unfished.trials / outcome.unfished.repeats)
    failures, enough = math.floor(risk * trials + 1e-9), math.ceil(ENOUGH_FAILURES / risk)
    remedy = f"Give --trials {enough} or more, and as many of any --draws."
    if failures == 0:
        raise InputError(f"{trials:,} trials cannot show a risk as small as {risk:g}. {remedy}")
    if failures >= ENOUGH_FAILURES:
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
    outcome: Outcome, run_more: Callable[[Sequence[Scenario]], Outcome], answers: Answers
) -> None:
    """Run a ladder, then levels around each answer so far, until two close ones hold it.

    `run_more` runs further scenarios, and returns the outcome of all that have been run.
    """
    outcome = run_more(ladder(outcome.ensemble.scenarios))
    for width in _NARROWING:
        choose = functools.partial(_either_side, width)
        outcome = run_more(_next_scenarios(outcome, choose, answers))
    for _ in range(_MOST_ROUNDS):
        scenarios = _next_scenarios(outcome, largest_catch.levels_around, answers)
        if not scenarios:
            return
        outcome = run_more(scenarios)
    raise InputError("no catch, however small, meets that risk. Try another --risk or depletion.")


def answers_to(goal: Goal, outcome: Outcome, tallies: Mapping[float, Tally]) -> list[float]:
    critical = critical_levels(outcome.ensemble.places, tallies, goal)
    return [largest_catch.largest(critical, goal.risk).level]


def _either_side(width: float, answer: float, _tried: object) -> list[float]:
    return [answer * (1 - width), answer * (1 + width)] if answer else []


def _next_scenarios(outcome: Outcome, choose: Chooser, answers: Answers) -> list[Scenario]:
    scenarios = []
    for main, tallies in by_strategy(outcome):
        levels = [level for each in answers(outcome, tallies) for level in choose(each, tallies)]
        scenarios += at_new_levels(main, levels, tallies)
    return scenarios


def at_new_levels(
    main: Scenario, levels: Iterable[float], tried: Collection[float]
) -> list[Scenario]:
    wanted = {_rounded(level) for level in levels if math.isfinite(level)}
    return [
        dataclasses.replace(main, level=level, is_main=False)
        for level in sorted(wanted.difference(tried))
    ]


def _rounded(level: float) -> float:
    return float(f"{level:.4g}")


def protected(places: Places, groups: Sequence[str] = ()) -> tuple[Flags, list[str]]:
    """The places whose risk limits the catch: each predator stock, and the whole fished stock."""
    chosen = places.is_predator_stock.copy()
    chosen[places.wholes[places.fished]] = True
    if groups:
        chosen &= [group in groups for group, _ in places.labels]
    return chosen, [f"{group}[{area}]" for group, area in np.array(places.labels)[chosen]]


def by_strategy(outcome: Outcome) -> Iterator[tuple[Scenario, dict[float, Tally]]]:
    """Each strategy's main scenario, with its tallies at all levels in rising order."""
    pairs = list(zip(outcome.ensemble.scenarios, outcome.fished, strict=True))
    for main in outcome.ensemble.scenarios:
        if main.is_main:
            own = {each.level: tally for each, tally in pairs if each.strategy == main.strategy}
            yield main, {level: own[level] for level in sorted(own)}


def critical_levels(places: Places, tallies: Mapping[float, Tally], goal: Goal) -> Floats:
    """Trials × protected places: the level at which each is first depleted."""
    chosen, _ = protected(places, goal.groups)
    relative = {level: tally.every("relative")[:, chosen] for level, tally in tallies.items()}
    return largest_catch.critical_levels(relative, goal.depletion)


def largest_catches(outcome: Outcome, goal: Goal) -> pd.DataFrame:
    rows = [
        {"case": outcome.name, "strategy": main.strategy}
        | largest_of(outcome.ensemble.places, tallies, goal)
        for main, tallies in by_strategy(outcome)
    ]
    return pd.DataFrame(rows)


def largest_of(
    places: Places, tallies: Mapping[float, Tally], goal: Goal, trials: Flags | slice = slice(None)
) -> dict[str, Any]:
    """One strategy's largest catch, from these of its trials."""
    critical, highest = critical_levels(places, tallies, goal)[trials], max(tallies)
    level, limiting = largest_catch.largest(critical, goal.risk)
    is_reached, error = math.isfinite(level), math.nan
    if is_reached:
        error = largest_catch.standard_error(critical, goal.risk, highest, tallies[highest].repeats)
    level = min(level, highest)
    taken = [tally.every("catch")[trials].mean() for tally in tallies.values()]
    return {
        "risk": goal.risk,
        "level": level,
        "level_se": error,
        "limited_by": protected(places, goal.groups)[1][limiting] if is_reached else "",
        "catch": np.interp(level, [0, *tallies], [0, *taken]),
        "is_reached": is_reached,
        **_local_depletion(places, tallies, level, trials, goal.depletion),
    }


def _local_depletion(
    places: Places,
    tallies: Mapping[float, Tally],
    level: float,
    trials: Flags | slice,
    depletion: float,
) -> dict[str, Any]:
    """The area in which the fished stock is lowest at this level, which its total could hide."""
    count = len(places.fished_areas)
    sizes = [tally.every("relative")[trials, :count] for tally in tallies.values()]
    # Each trial is interpolated between the two levels on either side.
    weights = [np.interp(level, [0, *tallies], unit) for unit in np.eye(len(tallies) + 1)]
    relative = weights[0] + np.tensordot(weights[1:], sizes, axes=1)
    medians = quantiles(relative, {"median": 0.5})["median"]
    if np.isnan(medians).all():
        return {"lowest_area": "", "lowest_relative": math.nan, "lowest_risk": math.nan}
    area = int(np.nanargmin(medians))
    scored = relative[~np.isnan(relative[:, area]), area]
    return {
        "lowest_area": places.fished_areas[area],
        "lowest_relative": medians[area],
        "lowest_risk": np.mean(scored < depletion),
    }


def local_findings(largest: pd.DataFrame, places: Places) -> Iterator[Finding]:
    rows = largest[largest.lowest_risk > largest.risk]
    if len(rows) and len(places.fished_areas) > 1:
        texts = (
            f"{row.lowest_relative:.0%} in {row.lowest_area} under '{row.strategy}'"
            for row in rows.itertuples()
        )
        yield caution(
            "local-depletion",
            f"The largest catch depletes {places.fished} locally, as the stated risk is only for "
            "its total. Relative to no fishing, the median stock that is left is "
            f"{listing(texts)}.",
            rows.lowest_area.unique(),
        )
