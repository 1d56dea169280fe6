"""Chains by NumPyro's No-U-Turn sampler."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS

from krillfit.core.progress import Progress
from krillfit.inference.posterior.chains import (
    Chains,
    SamplerOptions,
    advanced,
    compiled,
    first_state,
)
from krillfit.inference.posterior.density import Density, PosteriorMode

_STATISTICS = {
    "diverging": lambda state: state.diverging,
    "energy": lambda state: state.energy,
    "lp": lambda state: -state.potential_energy,
    "acceptance_rate": lambda state: state.accept_prob,
    "n_steps": lambda state: state.num_steps,
    "step_size": lambda state: state.adapt_state.step_size,
}


def run(
    density: Density, modes: Sequence[PosteriorMode], effort: SamplerOptions, progress: Progress
) -> Chains:
    # NumPyro's tuning expects coordinates of about unit size, which a wide bound would deny it.
    centre, root = modes[0].centre, modes[0].root
    scale = np.linalg.norm(root, axis=1)

    def parted(z: jax.Array) -> tuple[Any, jax.Array]:
        own, noise = z[: len(centre)], z[len(centre) :]
        # Where every step is slow, the fit's correlations are taken out too, so fewer are needed.
        return centre + (root @ own if density.is_linear else scale * own), noise

    def standardised(u: jax.Array) -> Any:
        return np.linalg.inv(root) @ (u - centre) if density.is_linear else (u - centre) / scale

    kernel = NUTS(
        potential_fn=lambda z: density.potential(*parted(z)),
        target_accept_prob=effort.target_accept,
        max_tree_depth=effort.max_depth,
        dense_mass=len(density.anchored) > 0,
    )

    def start(key: jax.Array, u: jax.Array) -> Any:
        noise = jax.random.normal(jax.random.fold_in(key, 1), (density.effects,))
        return kernel.init(key, effort.warmup, jnp.append(standardised(u), noise), (), {})

    def advance(state: Any) -> tuple[Any, Any]:
        state = kernel.sample(state, (), {})
        u, noise = parted(state.z)
        statistics = {name: read(state) for name, read in _STATISTICS.items()}
        return state, (u, density.parameters(u, density.guess), statistics, noise)

    keys = jax.random.split(jax.random.PRNGKey(effort.seed), effort.chains)
    begin, generator = compiled(start, keys[0], centre), np.random.default_rng(effort.seed)
    states = [
        first_state(functools.partial(begin, key), mode, generator)
        for key, mode in zip(keys, itertools.cycle(modes))
    ]
    step, count = compiled(advance, states[0]), effort.warmup + effort.draws
    _, records = advanced(step, states, count, progress("Sampling", effort.chains * count))
    return Chains(*jax.tree.map(lambda values: values[:, effort.warmup :], records))
