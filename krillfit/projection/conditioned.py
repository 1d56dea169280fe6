"""The parameter sets in stored results, ready to be projected."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit, as_run, as_set
from krillfit.core.result import Result
from krillfit.core.wording import listing
from krillfit.fitting.draws import hessian_draws
from krillfit.fitting.grid import stored_members
from krillfit.fitting.plausibility import implausibilities
from krillfit.fitting.problem import Changes, Problem
from krillfit.fitting.records import reopen
from krillfit.fitting.sampling import chosen_draws
from krillfit.projection.batches import deal
from krillfit.projection.last_states import LastState
from krillfit.projection.study import Conditioned, Source

_MOST_STATES = 10_000  # each is held in memory; more trials than this share them
_STATE_STREAM = 2**31  # apart from the streams of the trials


@dataclass(frozen=True)
class Choice:
    trials: int
    seed: int
    draws: int | None
    allow_unconverged: bool
    hessian: bool
    model: Path | None
    is_noisy: bool
    progress: Progress

    def seed_of(self, key: int) -> list[int] | None:
        return [self.seed, _STATE_STREAM, key] if self.is_noisy else None


@dataclass
class Opened:
    source: Source
    code: list[str]  # the paths of a user's model
    distinct: int | None = None  # how many random starts the trials share
    warnings: list[str] = field(default_factory=list)
    omissions: list[str] = field(default_factory=list)
    members: Mapping[int, str] = field(default_factory=dict)  # what sets each apart


def source_of(name: str, result: Result, choice: Choice) -> Opened:
    """The best fit, a reference set's members, or draws; and what the user should know."""
    kind, problem = result.record["kind"], reopen(result, choice.model)
    if kind != "fit" and choice.draws is not None:
        raise InputError(f"draws come from a fit, and {name} holds a {kind}.")
    if problem.model.future is None:
        raise InputError(
            f"{name} cannot be projected. Give its Model a future=krillfit.Future(...)."
        )
    opened = (_members if kind == "reference-set" else _one_run)(name, problem, result, choice)
    known = dict.fromkeys([*result.warnings, *implausibilities(result, lambda: problem)])
    opened.warnings[:0] = [f"In {name}: {warning}" for warning in known]
    return opened


def _code(problem: Problem) -> list[str]:
    return problem.files.script(problem.config.model).paths if problem.config.has_own_model else []


def _one_run(name: str, problem: Problem, result: Result, choice: Choice) -> Opened:
    is_fit = result.record["kind"] == "fit"
    has_estimates = is_fit and not math.isnan(result.nll)
    if not (result.converged or (choice.allow_unconverged and has_estimates)):
        remedy = " To project it all the same, add --allow-unconverged." if has_estimates else ""
        raise InputError(f"{name}: {result.headline}{remedy}")
    x = problem.space.vector(as_run(result.record)["values"]) if is_fit else problem.space.start
    state = LastState(problem, x)
    state = state.checked(result.nll) if is_fit else state

    count = None
    if choice.draws is not None:
        draws = _draws(problem, result, x, choice)
        models = {n: state.conditioned(n, choice.seed_of(n), at) for n, at in draws.items()}
        count = len(models)
    elif problem.model.random and choice.is_noisy:
        count = min(choice.trials, _MOST_STATES)
        models = {key: state.conditioned(1, choice.seed_of(key)) for key in range(count)}
    else:
        models = {1: state.conditioned(1, None)}
    source = Source(name, models, list(models), is_one_set=count is None)
    warnings, omissions = _warnings(name, result, choice), _omissions(result, choice)
    return Opened(source, _code(problem), count, list(warnings), list(omissions))


def _draws(problem: Problem, result: Result, x: Floats, choice: Choice) -> dict[int, Floats]:
    generator, count = np.random.default_rng(choice.seed), choice.draws or 0
    if choice.hessian:
        best, count = problem.objective.local(x), min(count, choice.trials)
        drawn = hessian_draws(
            problem, best, count, generator, hold_bounds=True, progress=choice.progress
        )
        return dict(enumerate(drawn, 1))
    draws = chosen_draws(result, count, generator, allow_unconverged=choice.allow_unconverged)
    numbers = generator.permutation(draws.index + 1)[: choice.trials].tolist()
    if problem.model.random:
        problem.objective.local(x)  # its slopes give each draw a first guess at the effects
    values = draws.rename(columns=lambda column: column.removeprefix("at "))
    return {n: problem.space.vector(values.loc[n - 1]) for n in numbers}


def _warnings(name: str, result: Result, choice: Choice) -> Iterator[str]:
    if not result.converged:
        yield f"{name} did not converge, so this projection is not for advice."
    if choice.draws is not None:
        if choice.draws < choice.trials:
            yield (
                f"{choice.trials:,} trials share {choice.draws:,} draws, so the Monte Carlo errors "
                f"are those of {choice.draws:,} trials. Give as many --draws as --trials."
            )
        if not (choice.hessian or as_fit(result.record)["posterior"]["converged"]):
            yield f"The chains of {name} did not converge, so its draws are not a posterior."
    elif result.record["kind"] == "fit":
        yield (
            f"{name} is one best fit, so these risks leave out parameter uncertainty. Add "
            "--hessian, project a reference set, or run `krillfit sample` and then give --draws."
        )
    else:
        yield f"{name} is projected as given, without being conditioned on data."


def _omissions(result: Result, choice: Choice) -> Iterator[str]:
    if choice.draws is None:
        yield "the uncertainty of the parameters"
        return
    yield "the uncertainty of the fixed parameters"
    if choice.hessian:
        yield "any departure of the likelihood from a normal curve that is cut at the bounds"
        estimates = result.tables["estimates"]
        held = estimates.name[estimates.name.isin(as_fit(result.record)["verdict"]["on_bound"])]
        if len(held):
            yield f"the uncertainty of {listing(held)}, as an estimate on a bound is held there"


def _members(name: str, problem: Problem, result: Result, choice: Choice) -> Opened:
    table = result.tables["members"]
    weighted = table[table.weight > 0].set_index("member")
    if weighted.empty:
        raise InputError(f"no member of {name} carries weight, so there is nothing to project.")
    members, effects, states = stored_members(result), result.tables.get("member_effects"), {}
    numbers = weighted.index[deal(weighted.weight.to_numpy(), choice.trials)].tolist()
    for number in dict.fromkeys(numbers):
        own, row = problem.changed(Changes(members[number - 1].settings)), weighted.loc[number]
        modes = None if effects is None else effects.estimate[effects.member == number].to_numpy()
        states[number] = LastState(own, own.space.vector(row), modes).checked(row.nll)

    models: dict[int, Conditioned]
    if is_drawn := bool(problem.model.random) and choice.is_noisy:
        dealt = enumerate(numbers[:_MOST_STATES])
        models = {key: states[n].conditioned(n, choice.seed_of(key)) for key, n in dealt}
    else:
        models = {number: state.conditioned(number, None) for number, state in states.items()}
    sets = list(models) if is_drawn else numbers
    opened = Opened(
        Source(name, models, sets, is_one_set=len(weighted) == 1 and not is_drawn),
        _code(problem),
        len(models) if is_drawn else None,
        omissions=["the uncertainty of the estimates within each member"],
        members={
            n: ", ".join(f"{k} = {weighted.loc[n, k]}" for k in as_set(result.record)["factors"])
            for n in sorted(states)
        },
    )
    if len(states) < len(weighted):
        opened.warnings.append(
            f"The trials reach {len(states):,} of the {len(weighted):,} members of {name} that "
            "carry weight."
        )
    return opened
