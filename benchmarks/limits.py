"""Check a fit's profile limits with another optimiser: python benchmarks/limits.py [FIT]

At each closed limit, SciPy's least_squares estimates the other parameters again from several
starts. The least −lnL that it finds should be the best fit's plus the cut-off. The trajectory bands
are set against limits that are solved for exactly.
"""

import sys

import numpy as np
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

import krillfit
from krillfit.core.intervals import cutoff
from krillfit.fitting.opening import open_fit
from krillfit.inference.estimate import ProfilePlan, estimate
from krillfit.inference.objective import Objective

STARTS = 3
BAND_SAMPLE = 150


def least_nll(objective: Objective, start: np.ndarray, held: int) -> float:
    space, others = objective.space, np.arange(len(start)) != held

    def at(free: np.ndarray):
        x = start.copy()
        x[others] = free
        return objective.local(x)

    return least_squares(
        lambda free: at(free).scores,
        start[others],
        lambda free: at(free).root[:, others],
        bounds=(space.lower[others], space.upper[others]),
        x_scale="jac",
        ftol=1e-12,
        max_nfev=300,
    ).cost


def main(fit: str = "smom-transport") -> None:
    result, objective = krillfit.fit(fit), open_fit(fit).objective
    space, values = objective.space, result.record["values"]
    generator, errors = np.random.default_rng(0), []
    for i, row in enumerate(result.estimates.itertuples()):
        for limit, status in ((row.lower, row.lower_status), (row.upper, row.upper_status)):
            if status == "closed":
                near = space.vector(values | {row.name: limit})
                starts = near + 0.05 * space.width * generator.normal(size=(STARTS, len(near)))
                starts[0], starts[:, i] = near, near[i]
                nll = min(least_nll(objective, x, i) for x in starts.clip(space.lower, space.upper))
                errors.append(nll - result.nll - cutoff(0.95))
    print(
        f"{len(errors)} closed limits: rise less cut-off from {min(errors):.1e} to "
        f"{max(errors):.1e}"
    )

    sample = result.trajectories.query("upper > 1.001 * lower").sample(BAND_SAMPLE, random_state=0)
    every = objective.index.trajectories()
    plan = ProfilePlan(limits=[every[i] for i in sample.index])
    exact = estimate(objective, [objective.local(space.vector(values))], plan).intervals
    limits = np.array([interval[:2] for interval in exact.values()])
    misses = np.abs(sample[["lower", "upper"]].to_numpy() - limits) / np.diff(limits)
    print(
        f"{misses.size} band limits: error over width, median {np.median(misses):.2%}, most "
        f"{misses.max():.2%}"
    )


if __name__ == "__main__":
    with threadpool_limits(1, user_api="blas"):
        main(*sys.argv[1:])
