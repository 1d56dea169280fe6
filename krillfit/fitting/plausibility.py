"""What was implausible in stored results, for whatever is made from them."""

from collections.abc import Callable

from krillfit.core.records import as_conditioned
from krillfit.core.result import Result
from krillfit.fitting.grid import stored_members
from krillfit.fitting.problem import Changes, Problem
from krillfit.modelling.plausible import LEAD, breach_warnings, breaches
from krillfit.storage.stored_config import stored_config


def implausibilities(result: Result, reopen: Callable[[], Problem]) -> list[str]:
    """Release 0.1.0 checked no ranges, so its fits of shipped models are run again."""
    record = as_conditioned(result.record)
    is_checked = stored_config(result).has_own_model
    if record["kind"] != "reference-set":
        if is_checked or "implausible" in record["verdict"]:
            return [text for text in result.warnings if text.startswith(LEAD)]
        return _checked(reopen(), record["values"])
    table = result.tables["members"]
    rows = table[table.weight > 0].to_dict("records")
    if is_checked or "implausible" in table:
        found = [[t for t in row["warnings"].split("\n") if t.startswith(LEAD)] for row in rows]
    else:
        problem, members = reopen(), stored_members(result)
        changes = (Changes(members[row["member"] - 1].settings) for row in rows)
        found = list(map(_checked, map(problem.changed, changes), rows))
    texts = [
        f"Member {row['member']}: {text}"
        for row, own in zip(rows, found, strict=True)
        for text in own
    ]
    return texts[:10] + [f"{LEAD}: {len(texts) - 10:,} more, in members.csv."] * (len(texts) > 10)


def _checked(problem: Problem, values: dict[str, float]) -> list[str]:
    output = problem.objective.details(problem.space.vector(values)).output
    return list(breach_warnings(list(breaches(problem.model, output))))
