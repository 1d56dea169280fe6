"""Draw the random effects from the density exp(−f), either given the data or without them.

Write u = û + L⁻ᵀ·w, where L·Lᵀ = H. If f is quadratic, w is standard normal, and the draws are
exact and independent. Otherwise f = |w|²/2 + g(w), and the draws come from split Hamiltonian Monte
Carlo (Shahbaba et al. 2014, Statistics and Computing 24: 339–349). Each of its steps follows the
normal part exactly, which is a rotation of w and the momentum, between two half kicks from g.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Flags, Floats
from krillfit.inference.effects.inner import InnerFailure
from krillfit.inference.effects.laplace import Laplace
from krillfit.inference.effects.marginal import Mode

_MOVES = 20  # for each draw
_MOST_REFUSED = _MOVES / 5
_MOST_STEPS = 256  # in a move
_NORMAL = 1e-6  # a gradient of g that is this small is only rounding


class _Position(NamedTuple):
    w: Floats
    energy: float  # f
    force: Floats  # the gradient of g
    effects: Floats


def afresh(
    laplace: Laplace, x: Floats, is_density: Flags, random: np.random.Generator
) -> Iterator[Floats]:
    """Endless draws from those of the model's terms that are densities, with no data."""
    no_weights = np.zeros(len(laplace.arguments.observations.weight))
    try:
        return draws(laplace, laplace.mode(x, laplace.weighted(no_weights, is_density)), random)
    except InnerFailure:
        raise InputError(
            "the random effects cannot be drawn afresh, as without the data their density has no "
            "peak. Give each a proper density, in its first year too."
        ) from None


def draws(laplace: Laplace, around: Mode, random: np.random.Generator) -> Iterator[Floats]:
    """Endless draws from the density that has this mode."""

    def at(w: Floats) -> _Position:
        effects = around.drawn(w)
        energy, gradient = laplace.inner.route.slope(around.outer, effects)
        return _Position(w, energy, around.whitened(gradient) - w, effects)

    while True:
        here = at(random.normal(size=laplace.size))
        if not np.abs(here.force).max() < _NORMAL:
            break
        yield here.effects

    # The density is not normal. Double the steps in a move until few moves are refused.
    here, steps = at(np.zeros(laplace.size)), 2
    while True:
        here, refused = _moves(at, here, steps, random)
        if refused <= _MOST_REFUSED:
            break
        steps *= 2
        if steps > _MOST_STEPS:
            raise InputError("the random effects cannot be drawn: their density is too rough.")
    while True:
        here, _ = _moves(at, here, steps, random)
        yield here.effects


def _moves(
    at: Callable[[Floats], _Position], here: _Position, steps: int, random: np.random.Generator
) -> tuple[_Position, int]:
    """Where `_MOVES` moves end, and how many of them were refused."""
    refused = 0
    for _ in range(_MOVES):
        momentum = random.normal(size=len(here.w))
        angle = random.uniform(1, 2) / steps  # about a quarter of a turn in all
        cos, sin = math.cos(angle), math.sin(angle)
        before, there = here.energy + momentum @ momentum / 2, here
        with np.errstate(all="ignore"):
            for _ in range(steps):
                momentum = momentum - angle / 2 * there.force
                w, momentum = cos * there.w + sin * momentum, cos * momentum - sin * there.w
                there = at(w)
                momentum = momentum - angle / 2 * there.force
            rise = there.energy + momentum @ momentum / 2 - before
        if rise < random.exponential():  # Metropolis's test
            here = there
        else:
            refused += 1
    return here, refused
