"""Chains by the mixture kernel: many walkers teach it the posterior, and a few then sample it."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from krillfit.core.progress import Progress
from krillfit.inference.posterior import mixture
from krillfit.inference.posterior.chains import (
    LEAST_ESS,
    MOST_RHAT,
    Chains,
    Effort,
    advanced,
    compiled,
    diagnostics,
    first_state,
)
from krillfit.inference.posterior.density import Density, Mode
from krillfit.inference.posterior.mixture_kernel import Guide, MixtureKernel, State

_WALKERS = 64
_LEAST_ROUNDS, _MOST_ROUNDS = 12, 26
_GROWTH = 1.24  # in the length of each further round
_MOST_TEACHING = 250  # draws of each walker
_ACCEPTANCE = 0.3
_KNOWN_MODES = 0.02  # of the mixture stays on them, so that a lost one can be found again
_MOST_BLOCKS = 22

Step = Callable[[State], tuple[State, Any]]


def run(density: Density, modes: Sequence[Mode], effort: Effort, progress: Progress) -> Chains:
    """Chains run on, thinned ever more, until they clearly pass or `_MOST_BLOCKS` is reached."""
    kernel, generator = MixtureKernel(density), np.random.default_rng(effort.seed)
    keys = jax.random.split(jax.random.PRNGKey(effort.seed), max(_WALKERS, effort.chains))
    begin = compiled(
        lambda key, guess, u: kernel.init(key, 0, (u, guess), (), {}),
        *(keys[0], modes[0].guess, modes[0].centre),
    )
    modes = [m for m in modes if m is modes[0] or _is_usable(begin(keys[0], m.guess, m.centre))]
    walkers = [
        first_state(functools.partial(begin, key, mode.guess), mode, generator)
        for key, mode in zip(keys, itertools.cycle(modes))
    ]

    def advance(guide: Guide, moves: int, state: State) -> tuple[State, Any]:
        state = jax.lax.fori_loop(0, moves, lambda _, now: kernel.sample(now, guide, {}), state)
        return state, (state.z, state.x, {"lp": -state.potential_energy})

    known = mixture.of_modes(modes)
    step = compiled(advance, Guide(_padded(known, known), np.float64(0.5)), 1, walkers[0])
    moves = max(len(modes[0].centre), 10)

    def guided(guide: Guide) -> Step:
        return functools.partial(step, jax.device_put(guide), moves)

    guide, walkers = _taught(guided, walkers, known, density, effort, generator, progress)
    chains = walkers[: effort.chains]
    u, x, statistics, blocks = _sampled(guided(guide), chains, effort.draws, progress)
    noise = generator.normal(size=(*u.shape[:2], density.effects))
    return Chains(u, x, statistics, noise, moves * blocks)


def _taught(
    guided: Callable[[Guide], Step],
    walkers: list[State],
    known: mixture.Mixture,
    density: Density,
    effort: Effort,
    generator: np.random.Generator,
    progress: Progress,
) -> tuple[Guide, list[State]]:
    """Rounds go on, and grow, until the walkers have seen enough to teach the mixture."""
    guide, learnt, history = Guide(_padded(known, known), np.float64(0.5)), known, []
    tick = progress("Warming up", _MOST_ROUNDS)
    for done in range(_MOST_ROUNDS):
        count = math.ceil(effort.warmup / 30 * _GROWTH ** max(done - _LEAST_ROUNDS, 0))
        walkers, (u, x, _) = advanced(guided(guide), walkers, count, lambda: None)
        history.append((u, x[..., density.anchored]))
        # The earlier rounds are forgotten, as the walkers were then still on their way.
        draws, solved = (np.hstack(part) for part in zip(*history[done // 2 :], strict=True))
        some = slice(None, None, math.ceil(draws.shape[1] / _MOST_TEACHING))
        learnt = mixture.fitted(
            draws[:, some], solved[:, some], learnt, generator, density.anchored
        )
        tried, accepted = np.sum([walker.steps for walker in walkers], axis=0)
        longest = guide.step * math.exp(2.5 * (accepted / max(tried, 1) - _ACCEPTANCE))
        guide = Guide(_padded(learnt, known), np.float64(min(longest, 2)))
        walkers = [w._replace(solved_by=np.array(-1), steps=np.zeros(2)) for w in walkers]
        tick()
        if done >= _LEAST_ROUNDS and min(b for _, b, _ in diagnostics(draws)) > 4 * LEAST_ESS:
            break
    return guide, walkers


def _is_usable(state: State) -> bool:
    return math.isfinite(state.potential_energy)


def _padded(learnt: mixture.Mixture, known: mixture.Mixture) -> mixture.Mixture:
    """Always of one size, so that the kernel compiles once."""
    size = max(mixture.MOST_COMPONENTS, len(known.means)) + len(known.means)
    return mixture.blended(learnt, known, _KNOWN_MODES, size)


def _sampled(step: Step, states: list[State], draws: int, progress: Progress) -> tuple[Any, ...]:
    blocks: list[Any] = []
    while True:
        label = "Sampling further" if blocks else "Sampling"
        states, records = advanced(step, states, draws, progress(label, len(states) * draws))
        blocks.append(records)
        u, x, statistics = jax.tree.map(lambda *parts: np.hstack(parts)[:, :: len(parts)], *blocks)
        rhat, *sizes = np.transpose(list(diagnostics(x)))
        is_clear = np.all(rhat <= MOST_RHAT) and np.min(sizes) >= 1.5 * LEAST_ESS
        if is_clear or len(blocks) == _MOST_BLOCKS:
            return u, x, statistics, len(blocks)
