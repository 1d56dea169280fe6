"""The parameter sets in stored results, ready to be projected."""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.records import as_fit, as_run
from krillfit.core.result import Result
from krillfit.projection.batches import deal
from krillfit.projection.study import Conditioned, Source
from krillfit.workflows.grid import stored_members
from krillfit.workflows.problem import Changes, Problem
from krillfit.workflows.profiling import require_unchanged
from krillfit.workflows.records import reopen
from krillfit.workflows.sampling import chosen_draws


@dataclasses.dataclass(frozen=True)
class Choice:
    trials: int
    seed: int
    draws: int | None
    allow_unconverged: bool


def source_of(name: str, result: Result, choice: Choice) -> tuple[Source, list[str]]:
    """The best fit, a reference set's members or posterior draws; and what the user should know."""
    kind, problem = result.record["kind"], reopen(result, None)
    if kind != "fit" and choice.draws is not None:
        raise InputError(f"draws come from a fit, and {name} holds a {kind}.")
    if kind == "reference-set":
        return _members(name, problem, result, choice.trials)
    has_estimates = kind == "fit" and not math.isnan(result.nll)
    if not (result.converged or (choice.allow_unconverged and has_estimates)):
        remedy = " To project it all the same, add --allow-unconverged." if has_estimates else ""
        raise InputError(f"{name}: {result.headline}{remedy}")
    x = (
        _checked(problem, as_run(result.record)["values"], result.nll)
        if kind == "fit"
        else problem.space.start
    )
    if choice.draws is None:
        source = Source(name, {1: _conditioned(problem, x)}, [1], is_one_set=True)
        return source, list(_warnings(name, result, choice))

    generator = np.random.default_rng(choice.seed)
    draws = chosen_draws(
        result, choice.draws, generator, allow_unconverged=choice.allow_unconverged
    )
    numbers = generator.permutation(draws.index + 1)[: choice.trials].tolist()
    values = draws.rename(columns=lambda column: column.removeprefix("at "))
    models = {n: _conditioned(problem, problem.space.vector(values.loc[n - 1])) for n in numbers}
    return Source(name, models, numbers, is_one_set=False), list(_warnings(name, result, choice))


def _conditioned(problem: Problem, x: Floats) -> Conditioned:
    if problem.config.varying:
        raise InputError("a fit with [[varying]] parameters cannot be projected.")
    return Conditioned(problem.model, problem.space.by_stem(x), problem.settings)


def _checked(problem: Problem, values: Mapping[str, float], nll: float) -> Floats:
    x = problem.space.vector(values)
    require_unchanged(problem.objective.value(x), nll)
    return x


def _warnings(name: str, result: Result, choice: Choice) -> Iterator[str]:
    yield from (f"In {name}: {warning}" for warning in result.warnings)
    if not result.converged:
        yield f"{name} did not converge, so this projection is not for advice."
    if choice.draws is not None:
        if choice.draws < choice.trials:
            yield (
                f"{choice.trials:,} trials share {choice.draws:,} draws, so the Monte Carlo errors "
                f"are those of {choice.draws:,} trials. Give as many --draws as --trials."
            )
        if not as_fit(result.record)["posterior"]["converged"]:
            yield f"The chains of {name} did not converge, so its draws are not a posterior."
    elif result.record["kind"] == "fit":
        yield (
            f"{name} is one best fit, so these risks leave out parameter uncertainty. Project a "
            "reference set, or run `krillfit sample` and then give --draws."
        )
    else:
        yield f"{name} is projected as given, without being conditioned on data."


def _members(name: str, problem: Problem, result: Result, trials: int) -> tuple[Source, list[str]]:
    table = result.tables["members"]
    weighted = table[table.weight > 0].set_index("member")
    if weighted.empty:
        raise InputError(f"no member of {name} carries weight, so there is nothing to project.")
    members = stored_members(result)
    sets = weighted.index[deal(weighted.weight.to_numpy(), trials)].tolist()

    def model(row: pd.Series) -> Conditioned:
        own = problem.changed(Changes(members[row.name - 1].settings))
        return _conditioned(own, _checked(own, row, row.nll))

    models = {number: model(weighted.loc[number]) for number in dict.fromkeys(sets)}
    warnings = [f"In {name}: {warning}" for warning in result.warnings]
    if len(models) < len(weighted):
        warnings.append(
            f"The trials reach {len(models):,} of the {len(weighted):,} members of {name} that "
            "carry weight."
        )
    return Source(name, models, sets, is_one_set=len(weighted) == 1), warnings
