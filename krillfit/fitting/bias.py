"""Bias correction of derived quantities, by the epsilon method (Thorson and Kristensen 2016).

A quantity φ that is not linear in the random effects u has a mean that differs from its value at
their mode û. The method adds ε·φ to the joint −ln density, and takes the slope of Laplace's −lnL
in ε at zero, with the parameters held. With H = L·Lᵀ as in `effects.marginal`, that slope is

    φ(û) + ∇φ·s + ½ tr(H⁻¹·∇²φ),   where s = −H⁻¹·∇(½ ln det H).

s is the shift from the effects' mode to their mean. The trace is the sum of φ's second derivatives
along the columns of L⁻ᵀ. Central differences give both, for all quantities at once.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from krillfit.core.model import Floats
from krillfit.core.progress import Progress
from krillfit.fitting import tabulate
from krillfit.fitting.problem import Problem
from krillfit.inference.evaluation.point import Point
from krillfit.inference.evaluation.reader import Reader

COLUMN = "bias_corrected"
_STEP = 1e-2  # standard errors. The differences are then right to about 1e-5 of the correction


def with_corrections(
    problem: Problem, best: Point, tables: Mapping[str, pd.DataFrame], progress: Progress
) -> dict[str, pd.DataFrame]:
    """The tables of derived quantities, trajectories and totals, each with the new column."""
    size = len(best.quantities)
    labels, of_series = tabulate.series_points(problem, size)
    readers = [Reader.of(problem.derived_quantities, size), of_series]
    means = _means(problem, best, readers, progress)
    derived, series = np.split(means, [len(problem.derived_quantities)])
    by_year = labels.assign(**{COLUMN: series})
    found = {name: tables[name].merge(by_year, how="left") for name in ("trajectories", "totals")}
    return found | {"derived": tables["derived"].assign(**{COLUMN: derived})}


def _means(problem: Problem, best: Point, readers: list[Reader], progress: Progress) -> Floats:
    effects = problem.objective.effects
    if effects is None:
        return np.concatenate([reader.values(best) for reader in readers])
    mode, skew = effects.mode(best.x), effects.marginal(best.x)[1].skew

    def at(noise: Floats) -> Floats:
        quantities = effects.run_with(best.x, mode.drawn(noise)).quantities[:, np.newaxis]
        return np.concatenate([reader.values_of(quantities)[:, 0] for reader in readers])

    centre = at(np.zeros(effects.size))
    means = centre + (at(-_STEP * skew) - at(_STEP * skew)) / (2 * _STEP)
    advance = progress("Bias correction", effects.size)
    for column in range(effects.size):
        step = _STEP * np.eye(1, effects.size, column)[0]
        means += (at(step) - 2 * centre + at(-step)) / (2 * _STEP**2)
        advance()
    return means
