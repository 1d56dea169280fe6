"""Chains by the mixture kernel. Many walkers teach it the posterior, and then all sample it.

The mixture is fixed once sampling begins. A chain is the draws of its own share of the walkers,
laid end to end. One stuck walker would hardly show in such a chain, so the walkers are also
compared one by one.
"""

import functools
import math
import os
from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from krillfit.compiling.jit import jit
from krillfit.core.model import Floats
from krillfit.core.progress import Progress
from krillfit.inference.posterior import mixture
from krillfit.inference.posterior.chains import (
    LEAST_ESS,
    MOST_RHAT,
    Chains,
    SamplerOptions,
    diagnostics,
    first_places,
    walkers_disagree,
)
from krillfit.inference.posterior.density import TEAM, Density, PosteriorMode
from krillfit.inference.posterior.mixture_kernel import Guide, Walkers, moved

_WALKERS = 64
_LEAST_ROUNDS, _MOST_ROUNDS = 12, 26
_GROWTH = 1.24  # in the length of each further round
_MOST_TEACHING = 250  # draws of each walker
_ACCEPTANCE = 0.3
_KNOWN_MODES = 0.02  # of the mixture stays on them, so that a lost one can be found again
_MOST_BLOCKS = 22
_LEAST_BLOCK = 20  # draws of each walker, with which the walkers can be compared


def run(
    density: Density, modes: Sequence[PosteriorMode], effort: SamplerOptions, progress: Progress
) -> Chains:
    generator = np.random.default_rng(effort.seed)
    count = TEAM * math.ceil(max(_WALKERS, effort.chains) / TEAM)
    with ThreadPoolExecutor(min(count // TEAM, os.cpu_count() or 1)) as threads:
        modes, u, guesses = first_places(density, modes, count, generator)
        energy, solved = density.evaluate_all(u, guesses)
        keys = np.asarray(jax.random.split(jax.random.PRNGKey(effort.seed), count))
        walkers = Walkers(u, energy, solved.x, solved.solution, np.zeros((count, 2)), keys)
        walk = _Walk(density, mixture.of_modes(modes), walkers, threads)
        _warm_up(walk, density, effort, generator, progress)
        draws, blocks = _sampled(walk, effort, progress)

    u, x, energy = (_chained(each, effort) for each in (draws.u, draws.x, draws.energy))
    noise = generator.normal(size=(*u.shape[:2], density.effects))
    return Chains(u, x, {"lp": -energy}, noise, walk.moves * blocks, walkers_disagree(draws.x))


class _Walk:
    """The walkers and their guide. Each team of walkers moves in a thread of its own."""

    def __init__(
        self, density: Density, known: mixture.Mixture, walkers: Walkers, threads: Executor
    ) -> None:
        self.known, self.walkers, self._threads = known, walkers, threads
        self.moves = max(walkers.u.shape[1], 10)  # for each draw
        self.guide_by(known, step=0.5)

        def draw(guide: Guide, team: Walkers) -> Walkers:
            return jax.lax.fori_loop(0, self.moves, lambda _, now: moved(density, guide, now), team)

        self._draw = jit(draw, vectorised=True).lower(self.guide, self._teams()[0]).compile()

    def guide_by(self, learnt: mixture.Mixture, step: float) -> None:
        """The mixture is always of one size, so that the kernel compiles once."""
        size = max(mixture.MOST_COMPONENTS, len(self.known.means)) + len(self.known.means)
        self.guide = Guide(
            mixture.blended(learnt, self.known, _KNOWN_MODES, size), np.float64(step)
        )

    def _teams(self) -> list[Walkers]:
        firsts = range(0, len(self.walkers.u), TEAM)
        return [Walkers(*(array[i : i + TEAM] for array in self.walkers)) for i in firsts]

    def draws(self, count: int, advance: Any) -> Walkers:
        """Move on by `count` draws, and return them all, as walker × draw."""
        draw, records = functools.partial(self._draw, jax.device_put(self.guide)), []
        for _ in range(count):
            teams = self._threads.map(lambda team: jax.device_get(draw(team)), self._teams())
            self.walkers = jax.tree.map(lambda *parts: np.concatenate(parts), *teams)
            records.append(self.walkers)
            advance()
        return jax.tree.map(lambda *each: np.stack(each, axis=1), *records)


def _warm_up(
    walk: _Walk,
    density: Density,
    effort: SamplerOptions,
    generator: np.random.Generator,
    progress: Progress,
) -> None:
    """Rounds go on, and grow, until the walkers have seen enough to teach the mixture."""
    growths = _GROWTH ** np.maximum(np.arange(_MOST_ROUNDS) - _LEAST_ROUNDS, 0)
    lengths = np.ceil(effort.warmup / 30 * growths).astype(int).tolist()
    advance = progress("Warming up (it may end early)", sum(lengths))
    learnt, history = walk.known, []
    for done, length in enumerate(lengths):
        seen = walk.draws(length, advance)
        history.append((seen.u, seen.solution))
        # The earlier rounds are forgotten, as the walkers were then still on their way.
        u, solutions = (np.hstack(part) for part in zip(*history[done // 2 :], strict=True))
        some = slice(None, None, math.ceil(u.shape[1] / _MOST_TEACHING))
        learnt = mixture.fitted(u[:, some], solutions[:, some], learnt, generator, density.anchored)

        tried, accepted = walk.walkers.steps.sum(axis=0)
        step = walk.guide.step * math.exp(2.5 * (accepted / max(tried, 1) - _ACCEPTANCE))
        walk.guide_by(learnt, min(step, 2))
        walk.walkers = walk.walkers._replace(steps=np.zeros_like(walk.walkers.steps))
        if done >= _LEAST_ROUNDS and min(bulk for _, bulk, _ in diagnostics(u)) > 2 * LEAST_ESS:
            break


def _sampled(walk: _Walk, effort: SamplerOptions, progress: Progress) -> tuple[Walkers, int]:
    """Blocks of draws are added, and thinned to the length of one, until they clearly pass."""
    share = len(walk.walkers.u) // effort.chains
    length, blocks = max(math.ceil(effort.draws / share), _LEAST_BLOCK), []
    advance = progress("Sampling (it may end early)", _MOST_BLOCKS * length)
    while True:
        blocks.append(walk.draws(length, advance))
        draws = jax.tree.map(lambda *parts: np.hstack(parts)[:, :: len(parts)], *blocks)
        rhat, *sizes = np.transpose(list(diagnostics(_chained(draws.x, effort))))
        is_clear = np.all(rhat <= MOST_RHAT) and np.min(sizes) >= 1.5 * LEAST_ESS
        if (is_clear and not walkers_disagree(draws.x).any()) or len(blocks) == _MOST_BLOCKS:
            return draws, len(blocks)


def _chained(draws: Floats, effort: SamplerOptions) -> Floats:
    """From walker × draw to chain × draw."""
    used = draws[: len(draws) - len(draws) % effort.chains]
    return used.reshape(effort.chains, -1, *draws.shape[2:])[:, : effort.draws]
