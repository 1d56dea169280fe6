"""Fit Mori–Butterworth from random feasible starts: python benchmarks/mori_butterworth_starts.py

The starts are uniform between the bounds on the natural scale, and infeasible ones are rejected.
Each is one start of a fit, with the hops that the shipped fit gives it.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from threadpoolctl import threadpool_limits

from krillfit.inference.estimate import search
from krillfit.inference.objective.objective import Objective
from krillfit.workflows.opening import open_fit

BATCH = 20_000


def feasible_starts(objective: Objective, count: int) -> list[np.ndarray]:
    space, generator = objective.space, np.random.default_rng(2006)
    is_feasible = jax.jit(
        jax.vmap(lambda x: jnp.all(objective.trace(x).quantities[objective.margins] >= 0))
    )
    starts: list[np.ndarray] = []
    while len(starts) < count:
        bounds = space.natural(space.lower), space.natural(space.upper)
        drawn = np.log(generator.uniform(*bounds, size=(BATCH, len(space.free))))
        starts += list(drawn[np.asarray(is_feasible(drawn))])
    return starts[:count]


if __name__ == "__main__":
    problem = open_fit("mori-butterworth")
    ends = []
    with threadpool_limits(1, user_api="blas"):
        for seed, start in enumerate(
            feasible_starts(problem.objective, int(sys.argv[1]) if sys.argv[1:] else 20)
        ):
            ends.append(search(problem.objective, [start], problem.config.hops, seed)[0].nll)
            print(f"{ends[-1]:.4f}", end=" ", flush=True)
    print(f"\n{np.sum(np.array(ends) <= 5.33)} of {len(ends)} ended at −lnL ≤ 5.33")
