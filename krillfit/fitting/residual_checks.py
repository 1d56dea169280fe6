"""Whether a fit's residuals are as large as stated, and independent from year to year."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from krillfit.core.findings import Finding, caution
from krillfit.core.wording import listing, number
from krillfit.likelihood.families import FAMILIES, ErrorFamily
from krillfit.likelihood.residuals import LEAST_YEARS, streaks

AUTOCORRELATED = "autocorrelated-residuals"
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
class ResidualChecks:
    misfit: Mapping[str, float] = field(default_factory=dict)  # each root mean square residual
    streaks: Sequence[Streak] = ()
    findings: Sequence[Finding] = ()


def check_residuals(residuals: pd.DataFrame) -> ResidualChecks:
    """A series gets one finding. If the model misses its pattern, that explains any misfit too."""
    misfit, streaky = dict(_misfit(residuals)), list(_streaks(residuals, _STREAK_CHANCE))
    missed = list(dict.fromkeys(streak.series for streak in streaky))
    families = residuals.groupby("series").family.first()

    found = []
    for series, ratio in misfit.items():
        if series not in missed:
            text = (
                f"The residuals of '{series}' are {number(ratio, 2)} times its stated error, so "
                "the intervals are too narrow. Check its units and the model's assumptions, or "
                f"{_remedy(series, FAMILIES.get(families[series]))}."
            )
            found.append(caution("large-residuals", text, [series]))
    for series in missed:
        own = [streak for streak in streaky if streak.series == series]
        found.append(caution(AUTOCORRELATED, _missed_pattern(own, misfit.get(series)), [series]))

    faint = {streak.series for streak in _streaks(residuals, _FAINT_CHANCE)} if missed else set()
    others = sorted(faint.difference(missed))
    if others:
        text = (
            f"The residuals of {listing(map(repr, others))} may also be autocorrelated. They "
            "fail a test at the 5% level, which can happen by chance."
        )
        found.append(caution("weak-autocorrelation", text, others))
    return ResidualChecks(misfit, streaky, found)


def _missed_pattern(own: Sequence[Streak], ratio: float | None) -> str:
    places = (
        f"{each.autocorrelation:.2f} for {each.place}, with {each.runs} runs of one sign in "
        f"{each.years} years"
        for each in own
    )
    size = f" They are also {number(ratio, 2)} times its stated error." if ratio else ""
    return (
        f"The model does not follow '{own[0].series}': its residuals are autocorrelated. Their "
        f"lag-1 autocorrelation is {listing(places, most=3)}.{size} The trajectory misses a "
        "pattern in the data, so the intervals are too narrow. Look at the figure of this series "
        "before you use any estimate."
    )


def _remedy(series: str, family: ErrorFamily | None) -> str:
    if family is None:
        return "free a parameter of its family"
    if family.is_composition and family.dispersion is None:
        return "give it a smaller n, or the family dirichlet_multinomial"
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
    if "bin" in usable:  # each bin is a track of its own
        usable = usable.assign(area=usable.area + ("," + usable.bin).where(usable.bin != "", ""))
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
