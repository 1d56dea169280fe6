"""The parameter sets that are projected: a best fit, a reference set's members, or draws."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.findings import Finding, caution, unusable
from krillfit.core.model import Floats, Model, Parameter
from krillfit.core.names import places_by_name
from krillfit.core.progress import Progress
from krillfit.core.records import as_fit, as_run
from krillfit.core.result import Result
from krillfit.core.study import Case
from krillfit.core.wording import listing
from krillfit.fitting.draws import parameter_draws
from krillfit.fitting.grid import Member, stored_members
from krillfit.fitting.plausibility import implausibilities
from krillfit.fitting.problem import Changes, Problem
from krillfit.modelling.loading import check_model
from krillfit.projection.last_states import LastState
from krillfit.projection.simulator import values_of

# These concern a fit's intervals or checks, which a projection does not use.
_OF_THE_FIT_ALONE = (
    *("profile-stopped", "bands-stopped", "refitted", "on-kink"),
    *("weak-autocorrelation", "no-residuals", "not-simulated"),
)
_MOST_STATES = 10_000  # each is held in memory; more trials than this share them
_STATE_STREAM = 2**31  # of random numbers, apart from the streams of the trials
_GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class ConditionedModel:
    """A model with one set of values."""

    model: Model
    parameters: Sequence[Parameter]  # as the fit has them
    indices: Mapping[str, Any]  # of each parameter among `values`, and of all `h[...]` under `h`
    values: Floats
    # Its random effects and the model's output. They are drawn and run only when asked for.
    run: Callable[[], tuple[Mapping[str, Floats], Mapping[str, Any]]]
    number: int  # of its member or draw
    is_foreign: bool  # whether the model is a user's


@dataclass(frozen=True)
class Source:
    """The parameter sets of one case, and what the user should know of them."""

    name: str
    sets: Mapping[int, ConditionedModel]
    order: Sequence[int]  # the key of each trial's set, repeated as often as needed
    is_one_set: bool
    distinct: int | None = None  # how many random sets the trials share, if the sets are random
    findings: Sequence[Finding] = ()
    omissions: Sequence[str] = ()
    members: Sequence[Member] = ()  # of a reference set, those that the trials reach

    @property
    def first(self) -> ConditionedModel:
        return next(iter(self.sets.values()))


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """How the trials take their parameters and their last states."""

    trials: int
    seed: int
    draws: int | None
    hessian: bool
    allow_unconverged: bool
    is_noisy: bool
    draws_last_state: bool  # if not, the random effects are at their mode
    position: int = 0  # of the source. Sources are averaged, so each has its own random numbers

    def seed_of(self, key: int) -> list[int] | None:
        """For drawing the random effects of one set. None means that they are not drawn."""
        return [self.seed, _STATE_STREAM, key, self.position] if self.draws_last_state else None


def deal(weights: Floats, trials: int) -> list[int]:
    """The index of each trial's member, so that members come up as their weights say.

    Multiples of the golden ratio fill the unit interval evenly, however many of them are taken.
    """
    points = (np.arange(trials) + 0.5) * _GOLDEN_RATIO % 1
    return np.searchsorted(np.cumsum(weights)[:-1] / np.sum(weights), points, "right").tolist()


def declared_source(case: Case, *, is_foreign: bool) -> Source:
    """A model at its declared values."""
    model = case.model
    check_model(model)
    if model.random:
        raise InputError(f"the case {case.name} has random effects, so it must be fitted first.")
    indices = places_by_name([parameter.name for parameter in model.parameters])
    values = np.array([parameter.start for parameter in model.parameters], float)

    def run() -> tuple[dict[str, Floats], Mapping[str, Any]]:
        p = values_of(indices, values, {}, len(model.years))
        return {}, jax.device_get(model.dynamics(p, model.data))

    one = ConditionedModel(model, model.parameters, indices, values, run, 1, is_foreign)
    return Source(case.name, {1: one}, [1], is_one_set=True)


def conditioned_source(
    name: str, problem: Problem, result: Result, uncertainty: Uncertainty, progress: Progress
) -> Source:
    kind = result.record["kind"]
    if kind != "fit" and uncertainty.draws is not None:
        raise InputError(f"draws come from a fit, and {name} holds a {kind}.")
    if kind == "reference-set":
        return _members(name, problem, result, uncertainty)
    return _one_run(name, problem, result, uncertainty, progress)


def _conditioned(
    state: LastState, number: int, seed: list[int] | None, x: Floats | None = None
) -> ConditionedModel:
    problem = state.problem
    values = problem.space.values(state.x if x is None else x)
    return ConditionedModel(
        model=problem.model,
        parameters=problem.space.parameters,
        indices=state.indices,
        values=np.array(list(values.values())),
        run=lambda: state.run(seed, x),
        number=number,
        is_foreign=problem.config.has_own_model,
    )


def _inherited(name: str, problem: Problem, result: Result) -> list[Finding]:
    """The warnings of the fit that affect its projection."""
    own = [*result.findings, *implausibilities(result, lambda: problem)]
    return [
        finding.within(f"In {name}")
        for finding in own
        if finding.severity != "note" and finding.code not in _OF_THE_FIT_ALONE
    ]


def _one_run(
    name: str, problem: Problem, result: Result, uncertainty: Uncertainty, progress: Progress
) -> Source:
    is_fit = result.record["kind"] == "fit"
    has_estimates = is_fit and not math.isnan(result.nll)
    if not (result.converged or (uncertainty.allow_unconverged and has_estimates)):
        remedy = " To project it all the same, add --allow-unconverged." if has_estimates else ""
        raise InputError(f"{name}: {result.headline}{remedy}")
    if is_fit:
        state = LastState(problem, problem.space.vector(as_run(result.record)["values"]))
        state.require_nll(result.nll)
    else:
        state = LastState(problem, problem.space.start)

    is_random = True
    if uncertainty.draws is not None:
        draws = _draws(state, result, uncertainty, progress)
        sets = {n: _conditioned(state, n, uncertainty.seed_of(n), x) for n, x in draws.items()}
    elif problem.model.random and uncertainty.draws_last_state:
        keys = range(min(uncertainty.trials, _MOST_STATES))
        sets = {key: _conditioned(state, 1, uncertainty.seed_of(key)) for key in keys}
    else:
        sets, is_random = {1: _conditioned(state, 1, None)}, False
    return Source(
        name,
        sets,
        order=list(sets),
        is_one_set=not is_random,
        distinct=len(sets) if is_random else None,
        findings=[*_inherited(name, problem, result), *_findings(name, result, uncertainty)],
        omissions=list(_omissions(result, uncertainty)),
    )


def _draws(
    state: LastState, result: Result, uncertainty: Uncertainty, progress: Progress
) -> dict[int, Floats]:
    """No more than there are trials, by their numbers."""
    generator = np.random.default_rng([uncertainty.seed, 0, 0, uncertainty.position])
    count = uncertainty.draws or 0
    draws = parameter_draws(
        state.problem,
        result,
        min(count, uncertainty.trials) if uncertainty.hessian else count,
        generator,
        hessian=uncertainty.hessian,
        allow_unconverged=uncertainty.allow_unconverged,
        progress=progress,
    )
    if uncertainty.hessian:
        return draws
    # A posterior's draws are in the order of its chains, so the first few would not be a sample.
    numbers = generator.permutation(list(draws))[: uncertainty.trials].tolist()
    return {number: draws[number] for number in numbers}


def _findings(name: str, result: Result, uncertainty: Uncertainty) -> Iterator[Finding]:
    trials, draws = uncertainty.trials, uncertainty.draws
    if not result.converged:
        text = f"{name} did not converge, so this projection is not for advice."
        yield unusable("source-not-converged", text, [name])
    if draws is not None:
        if draws < trials:
            yield caution(
                "few-draws",
                f"{trials:,} trials share {draws:,} draws, so the Monte Carlo errors are those of "
                f"{draws:,} trials. Give as many --draws as --trials.",
                [name],
            )
        if not (uncertainty.hessian or as_fit(result.record)["posterior"]["converged"]):
            text = f"The chains of {name} did not converge, so its draws are not a posterior."
            yield unusable("chains-not-converged", text, [name])
    elif result.record["kind"] == "fit":
        yield caution(
            "best-fit-only",
            f"{name} is one best fit, so these risks leave out parameter uncertainty. Add "
            "--hessian, project a reference set, or run `krillfit sample` and then give --draws.",
            [name],
        )
    else:
        text = f"{name} is projected as given, without being conditioned on data."
        yield caution("not-conditioned", text, [name])


def _omissions(result: Result, uncertainty: Uncertainty) -> Iterator[str]:
    if uncertainty.draws is None:
        yield "the uncertainty of the parameters"
        return
    yield "the uncertainty of the fixed parameters"
    if uncertainty.hessian:
        yield "any departure of the likelihood from a normal curve that is cut at the bounds"
        held = as_fit(result.record)["verdict"]["on_bound"]
        if held:
            yield f"the uncertainty of {listing(held)}, as an estimate on a bound is held there"


def _members(name: str, problem: Problem, result: Result, uncertainty: Uncertainty) -> Source:
    table = result.tables["members"]
    weighted = table[table.weight > 0].set_index("member")
    if weighted.empty:
        raise InputError(f"no member of {name} carries weight, so there is nothing to project.")
    numbers = weighted.index[deal(weighted.weight.to_numpy(), uncertainty.trials)].tolist()

    members, effects = stored_members(result), result.tables.get("member_effects")
    states = {}
    for number in dict.fromkeys(numbers):
        own, row = problem.changed(Changes(members[number - 1].settings)), weighted.loc[number]
        modes = None if effects is None else effects.estimate[effects.member == number].to_numpy()
        states[number] = LastState(own, own.space.vector(row), modes)
        states[number].require_nll(row.nll)

    is_random = bool(problem.model.random) and uncertainty.draws_last_state
    if is_random:  # each trial draws the last state of its member
        sets = {
            key: _conditioned(states[number], number, uncertainty.seed_of(key))
            for key, number in enumerate(numbers[:_MOST_STATES])
        }
    else:
        sets = {number: _conditioned(state, number, None) for number, state in states.items()}

    findings = _inherited(name, problem, result)
    if len(states) < len(weighted):
        text = (
            f"The trials reach {len(states):,} of the {len(weighted):,} members of {name} that "
            "carry weight."
        )
        findings.append(caution("members-not-reached", text, [name]))
    return Source(
        name,
        sets,
        order=list(sets) if is_random else numbers,
        is_one_set=len(weighted) == 1 and not is_random,
        distinct=len(sets) if is_random else None,
        findings=findings,
        omissions=["the uncertainty of the estimates within each member"],
        members=[members[number - 1] for number in sorted(states)],
    )
