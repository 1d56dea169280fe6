"""What was implausible in stored results, for whatever is made from them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from krillfit.core import findings
from krillfit.core.findings import Finding
from krillfit.core.records import as_conditioned, as_set
from krillfit.core.result import Result
from krillfit.fitting.grid import stored_members
from krillfit.fitting.problem import Changes, Problem
from krillfit.modelling.plausible import IMPLAUSIBLE, breach_findings, breaches
from krillfit.storage.stored_config import stored_config

_MOST_TOLD = 10  # of a reference set's


def implausibilities(result: Result, reopen: Callable[[], Problem]) -> list[Finding]:
    """Release 0.1.0 checked no ranges, so its fits of shipped models are run again."""
    record = as_conditioned(result.record)
    is_own_model = stored_config(result).has_own_model
    if record["kind"] != "reference-set":
        if is_own_model or "implausible" in record["verdict"]:
            return _implausible(result.findings)
        return _checked(reopen(), record["values"])

    table = result.tables["members"]
    rows = table[table.weight > 0].to_dict("records")
    if is_own_model or "implausible" in table:
        by_member = [_implausible(_member_findings(result, row)) for row in rows]
    else:
        problem, members = reopen(), stored_members(result)
        problems = (problem.changed(Changes(members[row["member"] - 1].settings)) for row in rows)
        by_member = list(map(_checked, problems, rows))
    found = [
        finding.within(f"Member {row['member']}")
        for row, own in zip(rows, by_member, strict=True)
        for finding in own
    ]
    if len(found) > _MOST_TOLD:
        text = f"Implausible: {len(found) - _MOST_TOLD:,} more, in members.csv."
        found[_MOST_TOLD:] = [findings.caution(IMPLAUSIBLE, text)]
    return found


def _implausible(found: Iterable[Finding]) -> list[Finding]:
    return [finding for finding in found if finding.code == IMPLAUSIBLE]


def _member_findings(result: Result, row: Mapping[str, Any]) -> list[Finding]:
    stored = as_set(result.record).get("member_findings")
    if stored is None:
        return findings.from_texts(row["warnings"].splitlines())
    return findings.from_entries(stored[str(row["member"])])


def _checked(problem: Problem, values: dict[str, float]) -> list[Finding]:
    output = problem.objective.details(problem.space.vector(values)).output
    return list(breach_findings(list(breaches(problem.model, output))))
