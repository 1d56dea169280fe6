"""The tables that a manager reads, and the warnings that belong beside them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from krillfit.core.findings import Finding
from krillfit.projection import advice, evidence, member_advice
from krillfit.projection.advice import Goal
from krillfit.projection.member_advice import Members
from krillfit.projection.sources import Subject
from krillfit.projection.trial_runs import Outcome

NAMES = ("largest_catch", "decisions", "member_largest_catch", "assumption_effects")


def advise(
    outcomes: Sequence[Outcome],
    subject: Subject,
    members: Members,
    goal: Goal | None,
    depletion: float,
) -> tuple[dict[str, pd.DataFrame], list[Finding]]:
    tables: dict[str, pd.DataFrame] = {}
    found: list[Finding] = []
    # A simulation was not fitted at all, and has a warning of its own.
    fits = (name for name, each in subject.results.items() if each.record["kind"] != "simulation")
    problem = subject.problems.get(next(fits, ""))

    if goal is not None:
        largest = tables["largest_catch"] = advice.largest_catches(outcomes[0], goal)
        if problem is not None:
            known = {s: evidence.evidence_for(problem, s) for s in largest.limited_by if s}
            largest["has_data"] = [known[s].has_data if s else None for s in largest.limited_by]
            largest["fixed_values"] = [
                "; ".join(known[s].fixed) if s else "" for s in largest.limited_by
            ]
            for each in known.values():
                found += evidence.findings(each, "limits the largest catch")
        found += advice.local_findings(largest, outcomes[0].ensemble.places)
    elif problem is not None:
        stock = _most_at_risk(outcomes[0])
        known_of_it = evidence.evidence_for(problem, stock) if stock else None
        if known_of_it and not known_of_it.has_data:
            found += evidence.findings(known_of_it, "has the highest risk of depletion")

    if members:
        tables["decisions"] = member_advice.decisions(outcomes, members, depletion)
    if members and goal is not None:
        by_member = member_advice.largest_catches(outcomes, members, goal)
        tables["member_largest_catch"] = by_member
        tables["assumption_effects"] = member_advice.assumption_effects(by_member, members)
    return tables, found


def _most_at_risk(outcome: Outcome) -> str:
    """Under any strategy at its main level; or nothing, if no trial was depleted."""
    chosen, names = advice.protected(outcome.ensemble.places)
    risks = [
        np.nan_to_num(tallies[main.level].estimate("depletion").value[chosen])
        for main, tallies in advice.by_strategy(outcome)
    ]
    highest = np.max(risks, axis=0)
    return names[np.argmax(highest)] if highest.any() else ""
