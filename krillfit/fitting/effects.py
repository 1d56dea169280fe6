"""What a fit says of its random effects, and of the approximation that integrates them out."""

import itertools
import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from krillfit.core import limits
from krillfit.core.findings import Finding, caution
from krillfit.core.interleaving import mapped
from krillfit.core.model import Flags, Floats
from krillfit.core.progress import Progress
from krillfit.core.wording import listing
from krillfit.fitting.problem import Problem
from krillfit.inference.effects import drawing, forward
from krillfit.inference.effects.accuracy import accuracy
from krillfit.inference.effects.inner import InnerFailure
from krillfit.inference.effects.laplace import Laplace
from krillfit.inference.effects.one_step import one_step_residuals
from krillfit.inference.estimate import Estimate
from krillfit.inference.evaluation.joint import Evaluation

_VANISHED = "vanished-variance"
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
    effects = problem.objective.effects
    if effects is None or not math.isfinite(found.best.nll):
        return {}
    modes, conditional, shifts = effects.estimates(found.best.x)
    errors = np.hypot(conditional, found.standard_errors(shifts, hold_bounds=True))
    table = labels(problem).assign(estimate=modes, se=errors, se_conditional=conditional)
    return {"effects": table}


def _is_density(problem: Problem) -> Flags:
    """For each term of the joint density, whether it is that of a random effect."""
    return np.isin(problem.objective.terms[:-1], problem.traced.densities)


def fresh_runs(problem: Problem, x: Floats, generator: np.random.Generator) -> Iterator[Evaluation]:
    """Endless runs of the model, each with any random effects drawn afresh."""
    effects = problem.objective.effects
    if effects is None:
        return itertools.repeat(problem.objective.details(x))
    if forward.suits(problem.model):
        values = np.array(list(problem.space.values(x).values()))
        modes = problem.objective.structure.unpacked(effects.likeliest(x))
        draws = forward.draws(problem.traced, values, modes, generator)
    else:
        draws = drawing.afresh(effects, x, _is_density(problem), generator)
    return (effects.run_with(x, drawn) for drawn in draws)


@dataclass(frozen=True)
class EffectChecks:
    """What was learnt of a run's random effects. Without effects, that is nothing."""

    one_step_residuals: Floats | None = None
    findings: Sequence[Finding] = ()
    remarks: Sequence[str] = ()

    @property
    def are_postponed(self) -> bool:
        return POSTPONED in self.findings

    @property
    def vanished(self) -> list[str]:
        """The standard deviations that are on their lower bounds."""
        return [name for each in self.findings if each.code == _VANISHED for name in each.subject]


POSTPONED = caution(
    "not-checked",
    "The residuals and Laplace's approximation have not been checked. With more than "
    f"{limits.CHECKED_EFFECTS:,} random effects or {limits.CHECKED_ROWS:,} observations, those "
    "checks take longer than the fit. Run `krillfit diagnose DIR effects` before using the "
    "results.",
)


def checks(
    problem: Problem, found: Estimate, progress: Progress, *, at_any_size: bool
) -> EffectChecks:
    """One-step residuals; and for a fit that converged, the error of Laplace's approximation."""
    effects, x = problem.objective.effects, found.best.x
    if effects is None:
        return EffectChecks()
    is_fit = found.curvature is not None
    is_sound_fit = is_fit and found.verdict.converged
    findings = list(_other_peaks(found))
    if is_sound_fit:
        findings += _vanished_variances(problem, effects, found)
    remarks = list(_route_remark(effects))

    is_large = effects.size > limits.CHECKED_EFFECTS or len(problem.observed) > limits.CHECKED_ROWS
    if is_large and not at_any_size:
        unknown = np.full(len(problem.observed), np.nan)
        return EffectChecks(unknown, [*findings, POSTPONED] if is_fit else findings, remarks)

    def residuals() -> Floats:
        advance = progress("One-step residuals", len(set(problem.last_years)))
        return one_step_residuals(effects, x, problem.last_years, advance)

    def approximation() -> tuple[list[Finding], list[str]]:
        return _approximation(effects, found, progress) if is_sound_fit else ([], [])

    ahead, (doubts, errors) = mapped(operator.call, [residuals, approximation], effects.threads)
    return EffectChecks(ahead, findings + doubts, errors + remarks)


def _other_peaks(found: Estimate) -> Iterator[Finding]:
    if found.other_peaks:
        rises = listing(f"{nll - found.best.nll:.2f}" for nll in found.other_peaks)
        yield caution(
            "several-peaks",
            "The random effects have more than one peak, so other trajectories also fit the data. "
            f"This fit is on the best peak. Others are {rises} higher in −lnL, and the "
            "standard errors and limits leave them out.",
        )


def _route_remark(effects: Laplace) -> Iterator[str]:
    inner = effects.inner
    if inner.wants_tape and inner.why_untaped:
        yield (
            f"The model could not be recorded as a tape, because {inner.why_untaped}. Its "
            "derivatives were compiled instead. That gives the same results, but may be slow."
        )


def _approximation(
    effects: Laplace, found: Estimate, progress: Progress
) -> tuple[list[Finding], list[str]]:
    """Findings, and a remark that gives the size of the error."""
    assert found.curvature is not None
    names, spread = effects.space.free_names, found.curvature.spread
    advance = progress("Checking Laplace's approximation", spread.shape[1])
    try:
        checked = accuracy(effects, found.best.x, spread, advance)
    except InnerFailure as failure:
        text = f"Laplace's approximation could not be checked: near the fit, {failure}."
        return [caution("laplace-not-checked", text)], []
    if checked is None:
        text = (
            "Laplace's approximation could not be checked by importance sampling, as the effects "
            "are far from jointly normal. `krillfit diagnose DIR self-test` shows any bias."
        )
        return [caution("laplace-not-checked", text)], []

    findings, sizes = [], np.abs(checked.shifts)
    is_notable = sizes - 2 * checked.shift_errors > _NOTABLE_SHIFT
    poor = [i for i in np.argsort(-sizes) if is_notable[i]]
    if poor:
        moves = (
            f"{names[i]} {'up' if checked.shifts[i] > 0 else 'down'} by {sizes[i]:.1f}"
            for i in poor
        )
        text = (
            "Laplace's approximation is poor here. The exact likelihood would move "
            f"{listing(moves, most=4)} standard errors, roughly. Use `krillfit sample --method "
            "nuts`, which does not use that approximation."
        )
        findings.append(caution("laplace-poor", text, [names[i] for i in poor]))

    method = "the moments of importance weights" if checked.is_expanded else "importance sampling"
    remark = f"Laplace's approximation was checked by {method}"
    remark += ", and is adequate. " if not findings else ". "
    remark += f"The exact −lnL differs from Laplace's by about {abs(checked.correction):.2f}"
    if sizes.any():
        i = int(np.argmax(sizes))
        remark += (
            f". The estimate that would move most is {names[i]}, by {sizes[i]:.2f} ± "
            f"{checked.shift_errors[i]:.2f} of its standard error"
        )
    return findings, [f"{remark}."]


def _vanished_variances(problem: Problem, effects: Laplace, found: Estimate) -> Iterator[Finding]:
    """A parameter is known for a standard deviation by what it does, whatever its name.

    It is an observation's dispersion or acts on the density of the effects; and doubling it makes
    some effects less certain.
    """
    space, x, observed = problem.space, found.best.x, problem.objective.observations
    effect_of, is_density = labels(problem).effect, _is_density(problem)
    places = np.union1d(observed.dispersion, observed.extra_sigma)
    dispersions = {space.names[i] for i in places if i >= 0}
    for name, side in found.verdict.on_bound.items():
        i = space.free_names.index(name)
        if side != "lower" or space.free[i].lower < 0:
            continue
        doubled = x.copy()
        doubled[i] = space.vector({**space.values(x), name: 2 * space.free[i].lower or 1e-6})[i]
        try:
            modes = effects.likeliest(x)
            before, after = (effects.run_with(at, modes).terms[is_density] for at in (x, doubled))
            if name not in dispersions and np.array_equal(before, after):
                continue
            growth = effects.estimates(doubled)[1] / effects.estimates(x)[1]
        except InnerFailure:
            continue
        affected = effect_of[growth > _GROWTH].unique()
        if not len(affected):
            continue
        meaning = (
            "The data cannot tell observation error from changes in the population, so the "
            "trajectory runs through every observation. Fix it at a value known from elsewhere."
            if name in dispersions
            else f"The data show no sign of that variation in {listing(affected)}, so this is in "
            "effect a fit without it. Its upper limit says how much there could be."
        )
        text = f"A variance has vanished: {name} is on its lower bound. {meaning}"
        yield caution(_VANISHED, text, [name])
