"""What a fit says of its random effects, and of the approximation that integrates them out."""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from krillfit.core import limits
from krillfit.core.interleaving import mapped
from krillfit.core.model import Floats
from krillfit.core.progress import Progress
from krillfit.core.wording import listing, number
from krillfit.fitting.problem import Problem
from krillfit.inference.effects import drawing
from krillfit.inference.effects.accuracy import accuracy
from krillfit.inference.effects.inner import InnerFailure
from krillfit.inference.effects.laplace import LaplaceObjective
from krillfit.inference.effects.one_step import one_step_residuals
from krillfit.inference.estimate import Estimate
from krillfit.inference.objective.joint import Evaluation

_NOTABLE_SHIFT = 0.3  # standard errors, beyond Monte Carlo doubt
_GROWTH = 1.2  # of an effect's standard error, when a standard deviation is doubled


def labels(problem: Problem) -> pd.DataFrame:
    rows = [
        (f"{effect.name}[{','.join(place)}]", effect.name, ",".join(place[:-1]), place[-1])
        for effect in problem.model.random
        for place in itertools.product(*effect.axes)
    ]
    return pd.DataFrame(rows, columns=["name", "effect", "row", "label"])


def tables(problem: Problem, found: Estimate) -> dict[str, pd.DataFrame]:
    objective = problem.objective
    if not (isinstance(objective, LaplaceObjective) and math.isfinite(found.best.nll)):
        return {}
    modes, conditional, shifts = objective.effects(found.best.x)
    errors = np.hypot(conditional, found.standard_errors(shifts, hold_bounds=True))
    return {
        "effects": labels(problem).assign(estimate=modes, se=errors, se_conditional=conditional)
    }


def several_modes(nll: float, others: Sequence[float]) -> Iterator[str]:
    if rises := [f"{other - nll:.2f}" for other in others]:
        yield (
            "The random effects have more than one peak, so the data allow other histories. This "
            f"fit is on the best that was found. Others are {listing(rises)} "
            "higher in −lnL, and the standard errors and limits leave them out."
        )


def fresh_runs(problem: Problem, x: Floats, generator: np.random.Generator) -> Iterator[Evaluation]:
    """Endless runs of the model, each with any random effects drawn afresh."""
    objective = problem.objective
    if not isinstance(objective, LaplaceObjective):
        return itertools.repeat(objective.details(x))
    draws = drawing.afresh(objective, x, problem.traced.densities, generator)
    return (objective.at(x, effects) for effects in draws)


@dataclass(frozen=True)
class Checks:
    """What was learnt of a run's random effects. Without effects, that is nothing."""

    one_step_residuals: Floats | None = None
    warnings: Sequence[str] = ()
    findings: Sequence[str] = ()
    are_postponed: bool = False


POSTPONED = (
    "The residuals and Laplace's approximation have not been checked. With more than "
    f"{limits.CHECKED_EFFECTS:,} random effects or {limits.CHECKED_ROWS:,} observations, those "
    "checks take longer than the fit. Run `krillfit diagnose DIR effects` before using the results."
)


def checks(problem: Problem, found: Estimate, progress: Progress, *, at_any_size: bool) -> Checks:
    """One-step residuals; and for a fit that converged, the error of Laplace's approximation."""
    objective, x = problem.objective, found.best.x
    if not isinstance(objective, LaplaceObjective):
        return Checks()
    is_sound_fit = found.curvature is not None and found.verdict.converged
    warnings = list(_variances_on_bounds(problem, objective, found)) if is_sound_fit else []
    findings = list(_route_note(objective))
    is_large = (
        len(objective.arguments.effects) > limits.CHECKED_EFFECTS
        or len(problem.observed) > limits.CHECKED_ROWS
    )
    if is_large and not at_any_size:
        unknown = np.full(len(problem.observed), np.nan)
        notes = [POSTPONED] if found.curvature is not None else []
        return Checks(unknown, warnings + notes, findings, are_postponed=bool(notes))

    def residuals() -> Floats:
        advance = progress("One-step residuals", len(set(problem.last_years)))
        return one_step_residuals(objective, x, problem.last_years, advance)

    def approximation() -> tuple[list[str], list[str]]:
        return _approximation(objective, found, progress) if is_sound_fit else ([], [])

    ahead, (doubts, notes) = mapped(operator.call, [residuals, approximation], objective.lanes)
    return Checks(ahead, warnings + doubts, notes + findings)


def _route_note(objective: LaplaceObjective) -> Iterator[str]:
    inner = objective.inner
    if inner.wants_tape and inner.why_untaped:
        yield (
            f"The model could not be recorded as a tape, because {inner.why_untaped}. Its "
            "derivatives were compiled instead. That gives the same results, but may be slow."
        )


def _approximation(
    objective: LaplaceObjective, found: Estimate, progress: Progress
) -> tuple[list[str], list[str]]:
    """Warnings, and findings."""
    assert found.curvature is not None
    warnings, names, spread = [], objective.space.free_names, found.curvature.spread
    advance = progress("Checking Laplace's approximation", spread.shape[1])
    try:
        checked = accuracy(objective, found.best.x, spread, advance)
    except InnerFailure as failure:
        return [f"Laplace's approximation could not be checked: near the fit, {failure}."], []
    if checked is None:
        return [
            "Laplace's approximation could not be checked by importance sampling, as the effects "
            "are far from jointly normal. `krillfit diagnose DIR self-test` shows any bias.",
        ], []
    sizes = np.abs(checked.shifts)
    if poor := [
        f"{names[i]} {'up' if checked.shifts[i] > 0 else 'down'} by {sizes[i]:.1f}"
        for i in np.argsort(-sizes)
        if sizes[i] - 2 * checked.shift_errors[i] > _NOTABLE_SHIFT
    ]:
        warnings.append(
            f"Laplace's approximation is poor here. The exact likelihood would move "
            f"{listing(poor, most=4)} standard errors, roughly. Use `krillfit sample`, which does "
            "not rest on it."
        )
    method = "the moments of importance weights" if checked.is_expanded else "importance sampling"
    finding = (
        f"By {method}, the exact −lnL differs from Laplace's by {number(checked.correction, 2)}"
    )
    if sizes.any():
        i = int(np.argmax(sizes))
        finding += (
            f", and the estimate that would move most is {names[i]}, by {sizes[i]:.2f} ± "
            f"{checked.shift_errors[i]:.2f} of its standard error"
        )
    return warnings, [f"{finding}."]


def _variances_on_bounds(
    problem: Problem, objective: LaplaceObjective, found: Estimate
) -> Iterator[str]:
    """A parameter is known for a standard deviation by what it does, whatever its name.

    It is an observation's dispersion or acts on the density of the effects; and doubling it makes
    some effects less certain.
    """
    space, x = objective.space, found.best.x
    rows = pd.Series([effect.name for effect in objective.model.random]).repeat(
        [math.prod(effect.shape) for effect in objective.model.random]
    )
    places = np.union1d(objective.observations.dispersion, objective.observations.extra_sigma)
    dispersions = {space.names[i] for i in places if i >= 0}
    is_density = np.isin(objective.terms[:-1], problem.traced.densities)
    for name, side in found.verdict.on_bound.items():
        i = space.free_names.index(name)
        if side != "lower" or space.free[i].lower < 0:
            continue
        moved = x.copy()
        moved[i] = space.vector({**space.values(x), name: 2 * space.free[i].lower or 1e-6})[i]
        try:
            modes = objective.likeliest(x)
            before, after = (objective.at(each, modes).terms[is_density] for each in (x, moved))
            if name not in dispersions and np.array_equal(before, after):
                continue
            growth = objective.effects(moved)[1] / objective.effects(x)[1]
        except InnerFailure:
            continue
        if not len(affected := rows[growth > _GROWTH].unique()):
            continue
        meaning = (
            "The data cannot tell observation error from changes in the population, so the "
            "trajectory runs through every observation. Fix it at a value known from elsewhere."
            if name in dispersions
            else f"The data show no sign of that variation in {listing(affected)}, so this is in "
            "effect a fit without it. Its upper limit says how much there could be."
        )
        yield f"A variance has vanished: {name} is on its lower bound. {meaning}"
