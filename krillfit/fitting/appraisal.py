"""What a run of the model shows, whether it was fitted or only simulated."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from krillfit.core.errors import InputError
from krillfit.core.model import Commentary, Run
from krillfit.core.progress import Progress, no_progress
from krillfit.core.wording import counted, listing, number, year_spans
from krillfit.fitting import effects
from krillfit.fitting.problem import Problem
from krillfit.fitting.tabulate import residual_table
from krillfit.inference.effects.laplace import VOLUME
from krillfit.inference.estimate import Estimate
from krillfit.inference.objective.point import Point
from krillfit.likelihood.families import FAMILIES, Family
from krillfit.likelihood.residuals import LEAST_YEARS, streaks
from krillfit.modelling.plausible import Breach, breach_warnings, breaches

# A series misfits when its residuals are this many times its stated error, and not by chance.
_MISFIT_RATIO = 2
_MISFIT_CHANCE = 1e-3
_STREAK_CHANCE = 0.01  # for each of the two tests, over all of a series' places
_FAINT_CHANCE = 0.05  # series that fail only at this are named where any fails the other
_NO_SCATTER = 1e-3  # residuals this small come from data that were made without noise


class Streak(NamedTuple):
    """One place in a series, whose residuals fail the runs test or that of autocorrelation."""

    series: str
    place: str
    years: int
    runs: int
    autocorrelation: float


@dataclass(frozen=True)
class Appraisal:
    residuals: pd.DataFrame
    commentary: Commentary
    floored: Mapping[str, list[int]]  # the years in which the floor acted on each population
    misfit: Mapping[str, float]  # the root mean square residual of each series that misfits
    streaks: Sequence[Streak]
    faint_streaks: Sequence[str]  # the series
    remedies: Mapping[str, str]  # for each series that misfits
    breakdown: str  # where the model's output stops being usable
    idle: list[str]  # of values that the user set in vain
    broken: Sequence[str]  # assumed margins, in a simulation
    implausible: Sequence[Breach]
    effect_checks: effects.Checks

    def verdict(self) -> dict[str, Any]:
        """Its part of the verdict in fit.json."""
        return {
            "floored": self.floored,
            "misfit": self.misfit,
            "streaks": [streak._asdict() for streak in self.streaks],
            "implausible": [breach._asdict() for breach in self.implausible],
            "unsustainable": self.commentary.unsustainable,
            "collapsed": self.commentary.collapsed,
            "unchecked": self.effect_checks.are_postponed,
        }

    def warnings(self) -> Iterator[str]:
        if self.breakdown:
            yield self.breakdown
        yield from breach_warnings(self.implausible)
        if self.floored:
            places = (f"{name} in {year_spans(years)}" for name, years in self.floored.items())
            yield (
                "The floor acted, as more was taken than the stock could give: "
                f"{listing(places, most=20)}. The model's own equations do not hold there. Check "
                "the catches and the starting numbers."
            )
        yield from self.residual_warnings()
        if self.broken:
            yield f"A fit could not end here, as it would assume that {listing(self.broken)}."
        yield from self.effect_checks.warnings
        yield from self.idle
        yield from self.commentary.warnings

    def residual_warnings(self) -> Iterator[str]:
        for series, ratio in self.misfit.items():
            yield (
                f"The residuals of '{series}' are {number(ratio, 2)} times its stated error, so "
                "the intervals are too narrow. Check its units and the model's assumptions, or "
                f"{self.remedies[series]}."
            )
        for series in dict.fromkeys(streak.series for streak in self.streaks):
            tracks = (
                f"{each.runs} runs in {each.years} years and a lag-1 autocorrelation of "
                f"{each.autocorrelation:.2f} for {each.place}"
                for each in self.streaks
                if each.series == series
            )
            yield (
                f"The model does not follow '{series}': its residuals run in streaks, with "
                f"{listing(tracks, most=3)}. The trajectory misses a pattern in the data, and the "
                "intervals are too narrow. Look at the fit to this series before using any "
                "estimate."
            )
        if self.faint_streaks:
            yield (
                f"The residuals of {listing(map(repr, self.faint_streaks))} run in streaks too, "
                "but less clearly: they fail a test at 5%, as some sound series will."
            )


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
    checks = effects.Checks()
    if not breakdown:
        checks = effects.checks(problem, found, progress, at_any_size=at_any_size)
    if checks.one_step_residuals is not None:
        residuals = residuals.assign(
            residual=checks.one_step_residuals, conditional_residual=residuals.residual
        )
    is_fit = found.curvature is not None
    misfit = dict(_misfit(residuals)) if is_fit else {}
    streaky = list(_streaks(residuals, _STREAK_CHANCE)) if is_fit else []
    faint = {each.series for each in _streaks(residuals, _FAINT_CHANCE)} if streaky else set()
    families = residuals.groupby("series").family.first()
    remedies = {series: _remedy(series, FAMILIES[families[series]]) for series in misfit}
    idle = [] if breakdown else list(_idle(problem, best))
    broken = [] if breakdown else objective.broken_margins(best)
    floored = dict(_floored(problem, output))
    return Appraisal(
        residuals,
        commentary,
        floored,
        misfit,
        streaky,
        sorted(faint - {each.series for each in streaky}),
        remedies,
        breakdown,
        idle,
        broken,
        list(breaches(problem.model, output)),
        checks,
    )


def _idle(problem: Problem, point: Point) -> Iterator[str]:
    parameters = problem.space.parameters
    leaders = {p.tie for p in parameters}
    chosen = [p.name for p in parameters if p.source == "user" and not (p.free or p.tie)]
    if idle := [
        name
        for name in chosen
        if name not in leaders and not problem.objective.responds_to(name, point.x)
    ]:
        yield (
            f"No effect: nothing that the model gives depends on the value set for "
            f"{listing(idle)}. "
            "Another parameter or setting may have taken its place."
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


def _remedy(series: str, family: Family) -> str:
    if family.has_sigma:
        return f"estimate its error with --free 'extra_sigma[{series}]'"
    if family.dispersion is not None:
        return "leave its error blank, for it to be estimated"
    return "choose a family with a dispersion: negbin for counts, or beta for proportions"


def _streaks(residuals: pd.DataFrame, level: float) -> Iterator[Streak]:
    """Rows of one year are averaged, as they have no order."""
    usable = residuals[np.isfinite(residuals.residual) & (residuals.kind != "trend")]
    if usable.year.nunique() < LEAST_YEARS:
        return
    yearly = usable.groupby(["series", "group", "area", "year"]).residual.mean()
    tracks = [
        (key, rows.to_numpy())
        for key, rows in yearly.groupby(level=[0, 1, 2])
        if len(rows) >= LEAST_YEARS
    ]
    counts = Counter(series for (series, _, _), _ in tracks)
    for (series, group, area), values in tracks:
        found = streaks(values)
        chance = min(found.runs_chance, found.autocorrelation_chance)
        if chance < level / counts[series] and np.abs(values).max() > _NO_SCATTER:
            yield Streak(series, f"{group}[{area}]", len(values), found.runs, found.autocorrelation)


def _misfit(residuals: pd.DataFrame) -> Iterator[tuple[str, float]]:
    residuals = residuals[residuals.residual.notna()]
    codes, names = pd.factorize(residuals.series)
    weights, errors = (
        residuals.weight.to_numpy(),
        np.nan_to_num(residuals.residual.to_numpy(), posinf=1e100, neginf=1e100),
    )
    sums = np.bincount(codes, weights * errors**2), np.bincount(codes, weights)
    for series, squares, count in zip(names, *sums, strict=True):
        ratio = math.sqrt(squares / count)
        if ratio > _MISFIT_RATIO and chdtrc(count, squares) < _MISFIT_CHANCE:
            yield str(series), ratio


def _breakdown(problem: Problem, found: Estimate, residuals: pd.DataFrame) -> str:
    populations = problem.objective.labels
    states = found.best.quantities[: populations.size].reshape(len(populations.pairs), -1)
    broken = np.argwhere(~np.isfinite(states.T))
    if len(broken):
        (group, area), year = populations.pairs[broken[0, 1]], populations.years[broken[0, 0]]
        return f"The model gives no finite number for {group}[{area}] in {year}."
    broken_margins = problem.objective.broken_margins(found.best)
    if margins := [
        m for m in broken_margins if problem.keep_assumed or m not in problem.model.assumed
    ]:
        return f"These parameters are infeasible, as they break: {listing(margins)}."
    unmatched = residuals[~np.isfinite(residuals.residual)]
    if len(unmatched):
        row = unmatched.iloc[0]
        needed = "between 0 and 1" if FAMILIES[row.family].is_share else "positive"
        return (
            f"The model's {row.group}[{row.area}] is not {needed} in {row.year}, so it cannot be "
            f"set against {row.file}, row {row.row} ({counted(len(unmatched), 'such row')}). "
            "krillfit.floor keeps a stock positive."
        )
    terms = zip(problem.objective.terms, found.best.parts[len(residuals) :], strict=True)
    if names := [name for name, part in terms if not math.isfinite(part) and name != VOLUME]:
        return f"The term {listing(names)} is not a finite number at these parameters."
    if failure := problem.objective.failure(found.best.x):
        return failure
    if not math.isfinite(found.best.nll):
        return (
            "The model runs, but its derivatives are not finite. Look for a root or logarithm of "
            "zero, or a jnp.where whose unused branch is NaN."
        )
    return ""
