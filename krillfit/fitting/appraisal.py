"""What a run of the model shows, whether it was fitted or only simulated."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError
from krillfit.core.findings import Finding, caution, model_warnings, note, unusable
from krillfit.core.model import Commentary, Run
from krillfit.core.progress import Progress, no_progress
from krillfit.core.wording import counted, listing, year_spans
from krillfit.fitting import effects, index_scales, prior_checks
from krillfit.fitting.problem import Problem
from krillfit.fitting.residual_checks import ResidualChecks, check_residuals
from krillfit.fitting.tabulate import residual_table
from krillfit.inference.effects.laplace import VOLUME
from krillfit.inference.estimate import Estimate
from krillfit.inference.evaluation.point import Point
from krillfit.modelling.plausible import breach_findings, breaches


@dataclass(frozen=True)
class Appraisal:
    residuals: pd.DataFrame
    scales: pd.DataFrame  # of the indices
    commentary: Commentary
    residual_checks: ResidualChecks
    effect_checks: effects.EffectChecks
    verdict: dict[str, Any]  # its part of the verdict in fit.json
    findings: Sequence[Finding]  # with those of the fit's own verdict

    @property
    def is_usable(self) -> bool:
        return all(finding.severity != "unusable" for finding in self.findings)


def commentary_on(problem: Problem, found: Estimate, output: Mapping[str, Any]) -> Commentary:
    if problem.model.commentary is None:
        return Commentary()
    run = Run(
        problem.space.values(found.best.x),
        output,
        frozenset(problem.space.free_names),
        frozenset(found.verdict.no_data),
        {name: interval[:2] for name, interval in found.intervals.items()},
    )
    return problem.model.commentary(run)


def appraise(
    problem: Problem,
    found: Estimate,
    progress: Progress = no_progress,
    *,
    at_any_size: bool = False,
) -> Appraisal:
    """A large model's random effects are checked only if that is asked for `at_any_size`."""
    objective, best = problem.objective, found.best
    details = objective.details(best.x)
    output, residuals = details.output, residual_table(problem, details.comparison)
    commentary = commentary_on(problem, found, output)
    breakdown = commentary.breakdown or _breakdown(problem, found, residuals)
    checks = effects.EffectChecks()
    if not breakdown:
        checks = effects.checks(problem, found, progress, at_any_size=at_any_size)
    if checks.one_step_residuals is not None:
        # A composition's residuals stay as they are: given the effects, and its lower bins.
        ahead = residuals.residual.where(problem.observed.n.notna(), checks.one_step_residuals)
        residuals = residuals.assign(residual=ahead, conditional_residual=residuals.residual)
    is_fit = found.curvature is not None
    of_residuals = check_residuals(residuals) if is_fit else ResidualChecks()
    floored, implausible = dict(_floored(problem, output)), list(breaches(problem.model, output))

    if breakdown:  # that is why the search failed, if it did
        search = f" Not converged: {found.verdict.failure}" if found.verdict.failure else ""
        findings = [unusable("breakdown", breakdown + search)]
    else:
        findings = list(found.verdict.findings(explained=checks.vanished))
    findings += [*breach_findings(implausible), *_floor_findings(floored), *of_residuals.findings]
    findings += [*checks.findings, *_without_residuals(problem)]
    scales = pd.DataFrame()
    if not breakdown:
        scales = index_scales.scale_table(problem, found)
        findings += [*index_scales.findings(scales), *_assumptions(problem, best)]
        findings += _idle(problem, best)
    findings += model_warnings(commentary.warnings)
    if is_fit:
        findings += prior_checks.conflicts_in_fit(problem, best.x)

    verdict = {
        "floored": floored,
        "misfit": of_residuals.misfit,
        "streaks": [streak._asdict() for streak in of_residuals.streaks],
        "implausible": [breach._asdict() for breach in implausible],
        "unsustainable": commentary.unsustainable,
        "collapsed": commentary.collapsed,
        "unchecked": checks.are_postponed,
    }
    return Appraisal(residuals, scales, commentary, of_residuals, checks, verdict, findings)


def _without_residuals(problem: Problem) -> Iterator[Finding]:
    names = {each.name: None for each in problem.observed.errors if not each.has_residuals}
    if names:
        text = f"The family {listing(names)} has no cdf or draw, so its fit could not be checked."
        yield caution("no-residuals", text, names)


def _floor_findings(floored: Mapping[str, list[int]]) -> Iterator[Finding]:
    if floored:
        places = (f"{name} in {year_spans(years)}" for name, years in floored.items())
        yield caution(
            "floor",
            "The floor acted, as more was taken than the stock could give: "
            f"{listing(places, most=20)}. The model's own equations do not hold there. Check the "
            "catches and the starting numbers.",
            floored,
        )


def _assumptions(problem: Problem, point: Point) -> Iterator[Finding]:
    """A simulation may break the margins that a fit assumes."""
    broken = problem.objective.broken_margins(point)
    if broken:
        text = f"A fit could not end here, as it would assume that {listing(broken)}."
        yield caution("assumption-broken", text, broken)


def _idle(problem: Problem, point: Point) -> Iterator[Finding]:
    """Values that the user set in vain."""
    parameters = problem.space.parameters
    leaders = {p.tie for p in parameters}
    chosen = [p.name for p in parameters if p.source == "user" and not (p.free or p.tie)]
    idle = [
        name
        for name in chosen
        if name not in leaders and not problem.objective.responds_to(name, point.x)
    ]
    if idle:
        yield note(
            "no-effect",
            "No effect: nothing that the model gives depends on the value set for "
            f"{listing(idle)}. Another parameter or setting may have taken its place.",
            idle,
        )


def final_state(problem: Problem, point: Point, commentary: Commentary) -> pd.DataFrame:
    """Each population in the last year, and in earlier years whose young are yet to recruit."""
    populations, young = problem.objective.labels, commentary.young
    rows = []
    for group, area, lag in sorted(
        [*((*pair, 0) for pair in populations.populations), *young],
        key=lambda key: (populations.pairs.index(key[:2]), key[2]),
    ):
        year = populations.years[-1] - lag
        value = (
            point.quantities[populations.cells(group, area, year)[0]]
            if year in populations.years
            else math.nan
        )
        rows.append((group, area, lag, year, value, young.get((group, area, lag), math.nan)))
    return pd.DataFrame(rows, columns=["group", "area", "lag", "year", "value", "young"])


def _floored(problem: Problem, output: Mapping[str, Any]) -> Iterator[tuple[str, list[int]]]:
    years = np.array(problem.model.years)
    flags = output.get("floored", {})
    shapes = {group: (len(areas), len(years)) for group, areas in problem.model.populations.items()}
    if not isinstance(flags, Mapping) or any(
        np.atleast_2d(f).shape != shapes.get(g) for g, f in flags.items()
    ):
        raise InputError("the model's 'floored' must be a dict of areas × years arrays, by group.")
    for group, areas in problem.model.populations.items():
        for area, acted in zip(areas, np.atleast_2d(flags.get(group, [])), strict=False):
            if acted.any():
                yield f"{group}[{area}]", years[acted.astype(bool)].tolist()


def _breakdown(problem: Problem, found: Estimate, residuals: pd.DataFrame) -> str:
    """Where the model's output stops being usable, if it does."""
    populations = problem.objective.labels
    states = found.best.quantities[: populations.unbinned_size].reshape(len(populations.pairs), -1)
    broken = np.argwhere(~np.isfinite(states.T))
    if len(broken):
        (group, area), year = populations.pairs[broken[0, 1]], populations.years[broken[0, 0]]
        return f"The model gives no finite number for {group}[{area}] in {year}."
    broken_margins = problem.objective.broken_margins(found.best)
    margins = [m for m in broken_margins if problem.keep_assumed or m not in problem.model.assumed]
    if margins:
        return f"These parameters are infeasible, as they break: {listing(margins)}."
    # The last bin of a composition has no residual, and a user's family may have none at all.
    may_lack = [each.is_composition or not each.has_residuals for each in problem.observed.errors]
    unmatched = residuals[
        ~np.isfinite(residuals.nll.where(np.array(may_lack, bool), residuals.residual))
    ]
    if len(unmatched):
        row, family = unmatched.iloc[0], problem.observed.errors[unmatched.index[0]]
        needed = "between 0 and 1" if family.is_share and not family.is_composition else "positive"
        return (
            f"The model's {row.group}[{row.area}] is not {needed} in {row.year}, so it cannot be "
            f"set against {row.file}, row {row.row} ({counted(len(unmatched), 'such row')}). "
            "krillfit.floor keeps a stock positive."
        )
    terms = zip(problem.objective.terms, found.best.parts[len(residuals) :], strict=True)
    names = [name for name, part in terms if not math.isfinite(part) and name != VOLUME]
    if names:
        return f"The term {listing(names)} is not a finite number at these parameters."
    if math.isfinite(found.best.nll):
        return ""
    failure = problem.objective.effects and problem.objective.effects.failure(found.best.x)
    return failure or (
        "The model runs, but its derivatives are not finite. Look for a root or logarithm of zero, "
        "or a jnp.where whose unused branch is NaN."
    )
