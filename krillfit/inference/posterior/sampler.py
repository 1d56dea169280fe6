"""NUTS and its diagnostics. This is the only module that knows NumPyro and ArviZ."""

import functools
import math
import os
import threading
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpyro.infer import NUTS

from krillfit.core.compiling import jit
from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.progress import Progress
from krillfit.inference.objective.point import Point
from krillfit.inference.posterior.density import Density

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor once a day
    import arviz

_START_TRIES = 100
_INSET = 0.02  # chains start this share of the width inside a bound, where the logit is finite
_STATISTICS = {
    "diverging": lambda state: state.diverging,
    "energy": lambda state: state.energy,
    "lp": lambda state: -state.potential_energy,
    "acceptance_rate": lambda state: state.accept_prob,
    "n_steps": lambda state: state.num_steps,
    "step_size": lambda state: state.adapt_state.step_size,
}


@dataclass(frozen=True)
class Effort:
    chains: int
    warmup: int
    draws: int  # in each chain
    target_accept: float
    max_depth: int
    seed: int


@dataclass(frozen=True)
class Chains:
    x: Floats  # chain × draw × parameter
    statistics: dict[str, Floats]  # each chain × draw, under ArviZ's names


def run_chains(density: Density, best: Point, effort: Effort, progress: Progress) -> Chains:
    """Chains run in threads, which need no JAX device each, and which share one compilation."""
    kernel = NUTS(
        potential_fn=density.potential,
        target_accept_prob=effort.target_accept,
        max_tree_depth=effort.max_depth,
        dense_mass=density.is_anchored,
    )

    def compiled(function: Callable[..., Any], *example: Any) -> Callable[..., Any]:
        return jit(function).lower(*example).compile()

    def advance(state: Any) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        return state, (
            density.parameters(state.z),
            {name: read(state) for name, read in _STATISTICS.items()},
        )

    centre, key = density.coordinates(best, _INSET), jax.random.PRNGKey(effort.seed)
    begin = compiled(lambda key, u: kernel.init(key, effort.warmup, u, (), {}), key, centre)
    generator = np.random.default_rng(effort.seed)
    states = [
        _first_state(functools.partial(begin, chain), density, best, generator)
        for chain in jax.random.split(key, effort.chains)
    ]
    step = compiled(advance, states[0])
    tick = progress("Sampling", effort.chains * (effort.warmup + effort.draws))
    stop = threading.Event()

    def chain(state: Any) -> list[Any]:
        records = []
        for _ in range(effort.warmup + effort.draws):
            if stop.is_set():
                break
            state, record = step(state)
            records.append(jax.device_get(record))
            tick()
        return records[effort.warmup :]

    with ThreadPoolExecutor(min(effort.chains, os.cpu_count() or 1)) as pool:
        try:
            chains = list(pool.map(chain, states))
        finally:
            stop.set()  # so that Ctrl-C need not wait for the chains
    return Chains(
        np.array([[x for x, _ in records] for records in chains]),
        {
            name: np.array([[found[name] for _, found in records] for records in chains])
            for name in _STATISTICS
        },
    )


def _first_state(
    begin: Callable[[Floats], Any], density: Density, best: Point, generator: np.random.Generator
) -> Any:
    """Start well away from the best fit, so that R-hat has something to test; closer if need be."""
    for attempt in range(_START_TRIES):
        distance = 0.9**attempt
        u = density.coordinates(best, _INSET * distance)
        state = begin(u + distance * generator.uniform(-1, 1, len(u)))
        if math.isfinite(state.potential_energy) and np.all(np.isfinite(state.z_grad)):
            return state
    raise InputError(
        "no chain can start near this fit, as the posterior density there is zero or has no "
        "derivative. Check that the fit converged, and that the priors allow its estimates."
    )


def diagnostics(draws: Floats) -> tuple[float, float, float]:
    """Rank-normalised split R-hat, and bulk and tail ESS, of a chain × draw array."""
    with np.errstate(all="ignore"):
        tail = arviz.ess(draws, method="tail", prob=(0.05, 0.95))
        return float(arviz.rhat(draws)), float(arviz.ess(draws, method="bulk")), float(tail)
