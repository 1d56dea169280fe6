"""Advice from a reference set as a range: each member's risks, and its own largest catch."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.division import divide
from krillfit.core.findings import Finding, caution
from krillfit.core.model import Flags, Floats
from krillfit.core.names import split
from krillfit.core.study import Scenario
from krillfit.core.wording import listing
from krillfit.fitting.grid import Member
from krillfit.projection import advice, largest_catch
from krillfit.projection.advice import Goal
from krillfit.projection.places import Places
from krillfit.projection.trial_runs import Outcome

# Members share one grid of levels, each this many times the last, so the work does not grow with
# their number. Each trial is interpolated within a step.
_STEP = 1.1
_MOST_ROUNDS = 6

Members = Mapping[str, Sequence[Member]]  # of each case that is a reference set


def _trials_of(
    outcomes: Sequence[Outcome], members: Members
) -> Iterator[tuple[Outcome, Member, Flags]]:
    """Each member of each case, and which of the case's trials are its own."""
    for outcome in outcomes:
        if outcome.name in members:
            numbers = np.array(outcome.ensemble.numbers(outcome.unfished.trials))
            for member in members[outcome.name]:
                yield outcome, member, numbers == member.number


def _labels(outcome: Outcome, member: Member, main: Scenario) -> dict[str, Any]:
    return {
        "case": outcome.name,
        "member": member.number,
        "assumptions": ", ".join(f"{factor} = {level}" for factor, level in member.levels.items()),
        "strategy": main.strategy,
    }


def decisions(outcomes: Sequence[Outcome], members: Members, depletion: float) -> pd.DataFrame:
    """A row for each member and each strategy, at its main level."""
    rows = []
    for outcome, member, own in _trials_of(outcomes, members):
        for main, tallies in advice.by_strategy(outcome):
            tally = tallies[main.level]
            catch, relative = tally.every("catch")[own], tally.every("relative")[own]
            rows.append(
                _labels(outcome, member, main)
                | {"level": main.level, "trials": int(own.sum()), "catch": catch.mean()}
                | _risks(relative, outcome.ensemble.places, depletion)
            )
    return _by_strategy_first(rows)


def _by_strategy_first(rows: Sequence[Mapping[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    order = table.groupby(["case", "strategy"], sort=False).ngroup()
    return table.iloc[np.argsort(order, kind="stable")].reset_index(drop=True)


def _risks(relative: Floats, places: Places, depletion: float) -> dict[str, Any]:
    chosen, names = advice.protected(places)
    relative, is_predator = relative[:, chosen], places.is_predator_stock[chosen]
    depleted, scored = np.sum(relative < depletion, axis=0), np.sum(~np.isnan(relative), axis=0)
    risks = np.nan_to_num(divide(depleted, scored))
    return {
        "stocks_depleted": float(divide(depleted[is_predator].sum(), scored[is_predator].sum())),
        "highest_risk": risks.max() if scored.any() else math.nan,
        "stocks_unscored": int(np.sum(scored == 0)),
        "highest_for": names[np.argmax(risks)] if risks.any() else "",
    }


def _failures(outcome: Outcome, own: Flags, risk: float) -> float:
    """How many of these trials may be depleted. With no randomness, one trial shows all."""
    is_random = any(
        np.nan_to_num(np.ptp(tally.every("relative")[own], axis=0)).any()
        for tally in outcome.fished
    )
    return math.floor(risk * own.sum() / outcome.unfished.repeats + 1e-9) if is_random else math.inf


def search_levels(
    outcomes: Sequence[Outcome],
    run_more: Callable[[Sequence[Scenario]], Sequence[Outcome]],
    members: Members,
    goal: Goal,
) -> None:
    """Run further levels, until each member's largest catch lies between two close ones."""
    for _ in range(_MOST_ROUNDS):
        wanted: dict[tuple[str, float], Scenario] = {}
        for outcome, _, own in _trials_of(outcomes, members):
            if _failures(outcome, own, goal.risk) == 0:
                continue
            for main, tallies in advice.by_strategy(outcome):
                critical = advice.critical_levels(outcome.ensemble.places, tallies, goal)[own]
                answer = largest_catch.largest(critical, goal.risk).level
                for each in advice.at_new_levels(main, _steps_around(answer, main.level), tallies):
                    wanted[each.strategy, each.level] = each
        if not wanted:
            return
        outcomes = run_more(list(wanted.values()))


def _steps_around(level: float, main: float) -> list[float]:
    if not 0 < level < math.inf:
        return []
    below = math.floor(math.log(level / main, _STEP))
    return [main * _STEP**below, main * _STEP ** (below + 1)]


def largest_catches(outcomes: Sequence[Outcome], members: Members, goal: Goal) -> pd.DataFrame:
    """A member with too few trials to show the risk has no level."""
    rows = []
    for outcome, member, own in _trials_of(outcomes, members):
        can_show = _failures(outcome, own, goal.risk) > 0
        for main, tallies in advice.by_strategy(outcome):
            row = _labels(outcome, member, main) | {"trials": int(own.sum()), "risk": goal.risk}
            if can_show:
                row |= advice.largest_of(outcome.ensemble.places, tallies, goal, own)
            else:
                row |= {"level": math.nan, "level_se": math.nan, "is_reached": False}
            rows.append(row)
    return _by_strategy_first(rows)


def check_trials(outcomes: Sequence[Outcome], members: Members, risk: float) -> Iterator[Finding]:
    counts = [
        (own.sum(), _failures(outcome, own, risk))
        for outcome, _, own in _trials_of(outcomes, members)
    ]
    few = [(trials, failures) for trials, failures in counts if failures < advice.ENOUGH_FAILURES]
    if few:
        trials, failures = min(few)
        enough = math.ceil(outcomes[-1].unfished.trials * advice.ENOUGH_FAILURES / (risk * trials))
        result = "its own largest catch is uncertain" if failures else "it has no largest catch"
        yield caution(
            "few-member-trials",
            f"One member has only {trials:,} trials, so at a risk of {risk:g} {result}. Give "
            f"--trials {math.ceil(enough / 100) * 100} or more.",
        )


def assumption_effects(largest: pd.DataFrame, members: Members) -> pd.DataFrame:
    """For each choice of each assumption, the weighted mean of its members' largest catches."""
    rows = []
    for (case, strategy), own in largest.groupby(["case", "strategy"], sort=False):
        found = own.dropna(subset="level").set_index("member")
        for assumption, choices in _assumptions(members[str(case)]).items():
            for choice, chosen in choices.items():
                weights = {
                    each.number: each.weight for each in chosen if each.number in found.index
                }
                if weights:
                    taken = found.loc[list(weights)]
                    level = np.average(taken.level, weights=list(weights.values()))
                    rows.append((case, strategy, assumption, choice, level, taken.is_reached.all()))
    columns = ["case", "strategy", "assumption", "choice", "level", "is_reached"]
    return pd.DataFrame(rows, columns=columns)


def _assumptions(members: Sequence[Member]) -> dict[str, dict[str, list[Member]]]:
    """The members under each choice of each assumption.

    A factor is usually one assumption. But one with a level that sets nothing is a list of changes
    to a base case. Then each set of names that its levels change is an assumption of its own.
    """
    found: dict[str, dict[str, list[Member]]] = {}
    for factor in members[0].levels:
        by_level: dict[str, list[Member]] = {}
        for member in members:
            by_level.setdefault(str(member.levels[factor]), []).append(member)
        changes = {level: own[0].names_set[factor] for level, own in by_level.items()}
        bases = {level: by_level[level] for level, names in changes.items() if not names}
        if not bases:
            found[factor] = by_level
            continue
        for level, names in changes.items():
            if names:
                found.setdefault(_name_of(names), dict(bases))[level] = by_level[level]
    return found


def _name_of(names: Sequence[str]) -> str:
    """Several names with one stem, such as every h[...], go by that stem."""
    stems = [split(name)[0] for name in names]
    pairs = zip(names, stems, strict=True)
    return listing(dict.fromkeys(stem if stems.count(stem) > 1 else name for name, stem in pairs))
