"""Choose a sampler that can serve this posterior, and run it. This needs the mcmc extra."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax
import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.progress import Progress
from krillfit.inference.evaluation.point import Point
from krillfit.inference.objective import Objective
from krillfit.inference.posterior import modes, nuts, walkers
from krillfit.inference.posterior.anchor_pool import links_at
from krillfit.inference.posterior.chains import Chains, SamplerOptions
from krillfit.inference.posterior.density import Density, PosteriorMode

_SAMPLERS = {"nuts": nuts.run, "mixture": walkers.run}
_MOST_MODES = 24
_CHECKED_DRAWS = 200
# With more dense effects than this, finding their mode at every step of a chain takes minutes.
_FEW_EFFECTS = 24
_NO_GRADIENT = "the model has a while_loop, which gives no gradient in reverse mode"


@dataclass(frozen=True)
class Posterior:
    chains: Chains
    method: str
    reason: str  # why it was chosen
    density: Density
    missed: list[tuple[PosteriorMode, float, float]]


def sample(
    objective: Objective,
    minima: Sequence[Point],
    method: str,
    effort: SamplerOptions,
    progress: Progress,
) -> Posterior:
    """`minima` begin with the best fit. `method` is one of `_SAMPLERS`, or "auto"."""
    is_linear = method != "mixture" and _has_costly_effects(objective)
    density = Density(objective, *minima, is_linear=is_linear)
    known = modes.distinct([density.outline(point) for point in minima])[:_MOST_MODES]
    if is_linear:
        # This density cannot weigh the modes. Chains start from each, so R-hat shows any barrier.
        chains = nuts.run(density, known, effort, progress)
        return Posterior(chains, "nuts", "the model has many dense random effects", density, [])
    reason = ""
    if len(objective.margins) and method != "nuts":
        reason = "the model has margins, which NUTS cannot handle"
    elif not _has_gradient(density, known[0]):
        reason = _NO_GRADIENT
        if method == "nuts":
            raise InputError(f"NUTS cannot be used, as {reason}. Leave out --method.")
    elif len(known) > 1 and not len(objective.margins):
        known = modes.with_mass(density, known)
        if len(known) > 1:
            reason = f"the posterior has {len(known)} modes, which NUTS could not move between"
    if method == "auto":
        method = "mixture" if reason else "nuts"
    else:
        reason = "it was asked for"
    if method == "mixture" and density.effects:
        reason += ". It takes the random effects from Laplace's approximation"
    chains = _SAMPLERS[method](density, known, effort, progress)
    if len(density.anchored) > 1:
        # Anchors that are apart at every minimum may be linked elsewhere. Then the slopes that
        # solved for them were wrong there, and the sampling is repeated.
        draws = chains.x.reshape(-1, chains.x.shape[2])
        visited = [objective.local(x) for x in draws[:: math.ceil(len(draws) / _CHECKED_DRAWS)]]
        if np.any(links_at(objective, visited) & ~density.links):
            density = Density(objective, *minima, *visited)
            chains = _SAMPLERS[method](density, known, effort, progress)
    generator = np.random.default_rng([effort.seed, 1])
    return Posterior(
        chains, method, reason, density, list(modes.missed(density, known, chains, generator))
    )


def _has_costly_effects(objective: Objective) -> bool:
    """A model with margins needs the mixture sampler, and so Laplace's approximation itself."""
    is_costly = objective.effects is not None and objective.effects.inner.dense_size > _FEW_EFFECTS
    return is_costly and not len(objective.margins)


def _has_gradient(density: Density, mode: PosteriorMode) -> bool:
    try:
        jax.eval_shape(jax.grad(density.potential), mode.centre)
    except ValueError:
        return False
    return True
