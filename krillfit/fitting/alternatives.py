"""Repeat a fit under other assumptions, to show how much the estimates owe to them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.progress import Progress
from krillfit.core.wording import listing, number
from krillfit.fitting.problem import Changes, Problem
from krillfit.fitting.tabulate import limits_table
from krillfit.inference.estimate import Estimate, ProfilePlan, fit_objective
from krillfit.inference.search.starts import anchor_levels, known_starts, starting_points
from krillfit.inputs.config import Alternative

_STARTS = 3  # besides the fit's own estimates
# A parameter mirrors an assumption when it moves by this share of the way to its profile limit.
_NOTABLE_SHIFT = 0.5


@dataclass(frozen=True)
class Alternatives:
    problems: dict[str, Problem] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def _repeats(problem: Problem) -> pd.Series:
    """The number of rows in each statement that has more than one."""
    sizes = problem.observed[problem.observed.statement != ""].groupby("statement").size()
    return sizes[sizes > 1]


def _other_replicates(problem: Problem) -> Alternative:
    mode = "separate" if problem.settings["replicates"] == "pooled" else "pooled"
    return Alternative(name=f"replicates = {mode}", set={"replicates": mode})


def prepare(problem: Problem) -> Alternatives:
    """The TOML's alternatives, and the other way of counting rows that repeat a statement."""
    wanted = [_other_replicates(problem)] if len(_repeats(problem)) else []
    prepared = Alternatives()
    for alternative in [*wanted, *problem.config.alternatives]:
        try:
            other = problem.changed(Changes(alternative.set, alternative.free))
        except InputError as error:
            # Another change may have removed what it names, which should not stop the fit itself.
            prepared.notes.append(f"The alternative '{alternative.name}' was not run: {error}")
        else:
            if other.config != problem.config:
                prepared.problems[alternative.name] = other
                prepared.notes.extend(note for note in other.notes if note not in problem.notes)
    return prepared


def compile_all(others: Alternatives) -> None:
    """Call once each function that their fits will need."""
    for other in others.problems.values():
        objective = other.objective
        point = objective.local(other.space.start)
        if objective.anchors.places:
            objective.landed(point.x, anchor_levels(objective, point))


def compare(
    problem: Problem,
    found: Estimate,
    others: Alternatives,
    starts: int,
    seed: int,
    progress: Progress,
) -> pd.DataFrame:
    """Under each alternative, the estimates and limits of the fit's own free parameters."""
    advance, tables = progress("Alternatives", len(others.problems)), []
    estimates = problem.space.values(found.best.x)
    for name, other in others.problems.items():
        objective, space = other.objective, other.space
        shared = [n for n in space.free_names if n in problem.space.free_names]
        nearby = space.vector(space.values(space.start) | {n: estimates[n] for n in shared})
        quantities = [objective.index.named(n) for n in shared]
        # Where hops or random effects are needed, a whole fit would double the wait.
        is_brief = other.config.hops or other.model.random
        more = (
            known_starts(objective)
            if is_brief
            else starting_points(objective, min(starts, _STARTS), seed)
        )
        own = ProfilePlan(found.level, () if is_brief else quantities, seed=seed)
        refit = fit_objective(objective, [nearby, *more], own)
        table = limits_table(other, quantities, refit)
        table.insert(0, "alternative", name)
        tables.append(table.assign(nll=refit.best.nll, converged=refit.verdict.converged))
        advance()
    return pd.concat(tables, ignore_index=True)


def remarks(problem: Problem, estimates: pd.DataFrame, compared: pd.DataFrame) -> Iterator[str]:
    for name, table in compared.groupby("alternative", sort=False):
        both = table.merge(estimates, on="name", suffixes=("", "_fit"))
        if not both.converged.all():
            yield f"With {name}, the fit does not converge."
        elif name == _other_replicates(problem).name:
            yield _replicates_remark(problem, both)
        else:
            yield _shift_remark(str(name), both)


def _replicates_remark(problem: Problem, both: pd.DataFrame) -> str:
    repeats = _repeats(problem)
    ratio = (both.upper - both.lower) / (both.upper_fit - both.lower_fit)
    row = both.loc[np.abs(np.log(ratio)).fillna(0).idxmax()]
    other = f"{number(row.lower, 3)}–{number(row.upper, 3)}"
    own = f"{number(row.lower_fit, 3)}–{number(row.upper_fit, 3)}"
    separate, pooled = (other, own) if problem.settings["replicates"] == "pooled" else (own, other)
    return (
        f"{repeats.sum()} observations repeat only {len(repeats)} statements, so counting each "
        f"row overstates precision. The interval of {row['name']} is {separate} with every row "
        f"counted, and {pooled} with each statement counted once (replicates = pooled)."
    )


def _shift_remark(name: str, both: pd.DataFrame) -> str:
    shift = both.estimate - both.estimate_fit
    room = np.where(shift > 0, both.upper_fit, both.lower_fit) - both.estimate_fit
    informed = (both.lower_status_fit != "open") | (both.upper_status_fit != "open")
    moved = both[informed & (shift.abs() > _NOTABLE_SHIFT * room.abs())]
    fit = f"With {name}, −lnL is {number(both.nll.iloc[0], 5)}"
    if moved.empty:
        return f"{fit}, and no informed estimate moves even half way to its limit."
    moves = (
        f"{row.name} moves from {number(row.estimate_fit, 3)} to {number(row.estimate, 3)}"
        for row in moved.itertuples()
    )
    return f"{fit}. The estimates depend on this assumption: {listing(moves, most=4)}."
