"""All 432 limits of the reference set against a slow profile: python benchmarks/reference_limits.py

The slow profile shares only the model with krillfit's. It walks a grid outwards from the estimate,
with SciPy estimating all other parameters at each value, and ends with Brent's method.
"""

import itertools

import numpy as np
from limits import least_nll
from scipy.optimize import brentq
from scipy.stats import chi2
from threadpoolctl import threadpool_limits

import krillfit
from krillfit.fitting.grid import members_of
from krillfit.fitting.opening import open_fit
from krillfit.fitting.problem import Changes
from krillfit.inference.objective import Objective

GRID = 20


def slow_limit(objective: Objective, best: np.ndarray, i: int, bound: float) -> np.ndarray:
    """The best fit, with parameter i at its limit towards `bound`."""
    ceiling, x = objective.local(best).nll + chi2.ppf(0.95, 1) / 2, best.copy()

    def excess(value: float) -> float:
        x[i] = value
        return least_nll(objective, x, i) - ceiling

    grid = np.linspace(best[i], bound, GRID + 1)
    for inner, outer in itertools.pairwise(grid):
        if excess(outer) > 0:
            x[i] = brentq(excess, inner, outer, xtol=1e-10)
            break
    return x


def main() -> None:
    whole, errors = open_fit("smom"), []
    estimates = krillfit.reference_set("smom").tables["member_estimates"]
    for member in members_of(whole.config.reference_set):
        problem = whole.changed(Changes(member.settings))
        space, own = problem.space, estimates[estimates.member == member.number]
        best = space.vector(dict(zip(own.name, own.estimate, strict=True)))
        for i, row in enumerate(own.itertuples()):
            for limit, bound in ((row.lower, space.lower[i]), (row.upper, space.upper[i])):
                slow = space.natural(slow_limit(problem.objective, best, i, bound))[i]
                errors.append(abs(limit / slow - 1))
    print(f"{len(errors)} limits: the largest relative difference is {max(errors):.1e}")
    if max(errors) > 1e-3:
        raise SystemExit(1)


if __name__ == "__main__":
    with threadpool_limits(1, user_api="blas"):
        main()
