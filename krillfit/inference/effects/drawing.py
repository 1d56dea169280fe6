"""Draw random effects, from their own density alone or given the data."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.inference.effects.inner import InnerFailure
from krillfit.inference.effects.laplace import LaplaceObjective
from krillfit.inference.effects.marginal import Mode

_MOVES = 20  # for each draw
_MOST_STEPS = 256  # in a move
_NORMAL = 1e-6  # a force this small, beside a normal's own, is rounding


def afresh(
    objective: LaplaceObjective, x: Floats, densities: Collection[str], random: np.random.Generator
) -> Iterator[Floats]:
    """Endless draws from the terms that are `densities`, with no regard to any data."""
    arguments = objective.weighted(0 * objective.observations.weight, densities)
    try:
        return draws(objective, objective.mode(x, arguments), random)
    except InnerFailure:
        raise InputError(
            "the random effects cannot be drawn afresh, as without the data their density has no "
            "peak. Give each a proper density, in its first year too."
        ) from None


def draws(
    objective: LaplaceObjective, around: Mode, random: np.random.Generator
) -> Iterator[Floats]:
    """By Hamiltonian moves that follow the normal part exactly (Shahbaba and others 2014).

    Where the density is normal, the draws are exact and independent.
    """
    mode = around.effects

    def at(noise: Floats) -> tuple[float, Floats, Floats]:
        effects = around.drawn(noise)
        energy, slope = objective.inner.route.slope(around.given, effects)
        return energy, around.whitened(slope) - noise, effects

    while np.abs((found := at(random.normal(size=len(mode))))[1]).max() < _NORMAL:
        yield found[2]
    noise, steps, tuning = np.zeros(len(mode)), 2, True
    here = at(noise)
    while True:
        refused = 0
        for _ in range(_MOVES):
            momentum, angle = random.normal(size=len(mode)), random.uniform(1, 2) / steps
            before, place, there = here[0] + momentum @ momentum / 2, noise, here
            cos, sin = math.cos(angle), math.sin(angle)
            with np.errstate(all="ignore"):
                for _ in range(steps):
                    momentum = momentum - angle / 2 * there[1]
                    place, momentum = cos * place + sin * momentum, cos * momentum - sin * place
                    there = at(place)
                    momentum = momentum - angle / 2 * there[1]
                is_accepted = there[0] + momentum @ momentum / 2 - before < random.exponential()
            noise, here = (place, there) if is_accepted else (noise, here)
            refused += not is_accepted
        if not tuning:
            yield here[2]
        elif (tuning := refused > _MOVES / 5) and (steps := 2 * steps) > _MOST_STEPS:
            raise InputError("the random effects cannot be drawn: their density is too rough.")
