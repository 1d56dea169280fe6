"""Quantile residuals and simulated data, and the tests of whether residuals run in streaks."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from krillfit.core.model import Floats
from krillfit.likelihood.observations import Comparison, Design, Observations

LEAST_YEARS = 8  # with fewer, no order of residuals is unlikely enough to tell


def uniforms(count: int) -> Floats:
    """Where each count lies within its step of probability. They are the same in every run."""
    return np.random.default_rng(0).uniform(size=count)


def quantile_residuals(observed: Observations, comparison: Comparison) -> Floats:
    design, observed = Design.of(observed), observed.with_shapes(comparison.shapes)
    arrays = (comparison.location, comparison.spread, uniforms(design.size))
    with np.errstate(all="ignore"):
        found = design.each("residual", observed.rows, *arrays, xp=np)
    return np.where(np.isfinite(comparison.location), found, np.nan)


def whiskers(observed: Observations, comparison: Comparison) -> tuple[Floats, Floats]:
    """One standard deviation of its error below each value, and one above it."""
    arrays = (comparison.location, comparison.dispersion)
    with np.errstate(all="ignore"):
        return Design.of(observed).each("whiskers", observed.rows, *arrays, xp=np)


def simulated(
    observed: Observations, comparison: Comparison, generator: np.random.Generator | None
) -> Observations:
    """What the model would have observed: with no generator, free of error."""
    design = Design.of(observed)
    if generator is None:
        rows = design.each("typical", observed.rows, comparison.expected, xp=np)
    else:
        arrays = (comparison.expected, comparison.dispersion, comparison.correlation)
        shaped = observed.with_shapes(comparison.shapes)
        rows = design.each("draw", shaped.rows, *arrays, xp=np, random=generator)
    return observed._replace(rows=rows).with_shapes(())


def new_observations(
    observed: Observations,
    like: int,
    expected: Floats,
    spread: Floats,
    shapes: tuple[Floats, ...],
    chances: Floats,
) -> Floats:
    """Quantiles of independent observations such as the row `like`, in the model's own units."""
    family = observed.families[observed.family[like]]
    rows = observed.rows.at(like)._replace(shapes=shapes)
    with np.errstate(all="ignore"):
        location = np.asarray(family.link(expected * observed.effort[like]))
        values = family.quantiles(rows, location, np.broadcast_to(spread, location.shape), chances)
        return values / (rows.trials * observed.effort[like])


class Streaks(NamedTuple):
    """Each chance is that of residuals so streaky, or more, if they were independent."""

    runs: int
    runs_chance: float
    autocorrelation: float
    autocorrelation_chance: float


def streaks(residuals: Floats) -> Streaks:
    """Of residuals in the order of their years."""
    count, signs = len(residuals), residuals > 0
    runs = 1 + int(np.sum(signs[1:] != signs[:-1]))
    centred = residuals - residuals.mean()
    correlation = float(centred[1:] @ centred[:-1] / max(centred @ centred, 1e-300))
    # The mean and variance of a lag-1 autocorrelation of normal noise (Dufour and Roy 1985).
    z = (correlation + 1 / count) * count * math.sqrt(count - 1) / (count - 2)
    return Streaks(
        runs, _chance_of_runs(runs, int(signs.sum()), count), correlation, float(special.ndtr(-z))
    )


def _chance_of_runs(runs: int, above: int, count: int) -> float:
    """Of so few or fewer, exactly (Wald and Wolfowitz 1940)."""
    below = count - above
    if not (above and below):
        return 2.0 ** (1 - count)

    def ways(first: int, second: int) -> int:
        return math.comb(above - 1, first - 1) * math.comb(below - 1, second - 1)

    orders = sum(ways(r // 2, r - r // 2) + ways(r - r // 2, r // 2) for r in range(2, runs + 1))
    return orders / math.comb(count, above)
