"""Predators whose survival falls in years of poor krill.

b is krill over its unfished median, and n is breeding females over their unfished number.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import brentq

from krillfit.core.model import Floats


class Predators(NamedTuple):
    """An entry for each predator, under the paper's symbols."""

    A: Any  # adult survival, with ample krill
    J: Any  # juvenile survival, with ample krill
    alpha_A: Any  # the b under which adult survival falls
    alpha_J: Any
    T: Any  # the age at first breeding
    floor: Any  # the share of survival that is left with no krill

    @classmethod
    def of(cls, columns: Any) -> "Predators":
        """From a model's data, or from a table with a row for each predator."""
        values = (columns[name] for name in cls._fields)
        return cls(
            *(each.to_numpy(float) if isinstance(each, pd.Series) else each for each in values)
        )


def _response(animals: Predators, x: Any) -> Any:
    return animals.floor + (1 - animals.floor) * x.clip(max=1)


def adult_survival(animals: Predators, b: Any) -> Any:
    return animals.A * _response(animals, b / animals.alpha_A)


def juvenile_survival(animals: Predators, b: Any) -> Any:
    return animals.J * _response(animals, b / animals.alpha_J)


def _room(animals: Predators, b: Any) -> Any:
    """βn at which births just replace deaths."""
    adults = adult_survival(animals, b)
    return 1 - (1 - adults) / (juvenile_survival(animals, b) * adults ** (animals.T - 1))


def crowding(animals: Predators) -> Any:
    """β, which makes n = 1 the equilibrium at b = 1."""
    return _room(animals, 1.0)


def equilibrium(animals: Predators, b: float) -> Floats:
    with np.errstate(divide="ignore"):
        return np.maximum(0, _room(animals, b) / crowding(animals))


def extinction_level(animal: Predators) -> float:
    """The steady b under which one predator dies out: 0 if there is none."""
    if _room(animal, 1e-9).item() > 0:
        return 0.0
    return float(brentq(lambda b: _room(animal, b).item(), 1e-9, 1, xtol=1e-12))


def feasible_range(animals: Predators, offspring: Floats) -> tuple[Floats, Floats]:
    """The J that lets a population persist at b = 1, and that its clutch or litter allows."""
    return animals.J * (1 - crowding(animals)), offspring * animals.A / 2


class Colony(NamedTuple):
    adults: jax.Array
    young: jax.Array  # row k recruits in k years' time


def unfished(animals: Predators, oldest: int) -> Colony:
    """After a past in which n and b were 1."""
    ages = animals.T[np.newaxis] - 1 - np.arange(oldest)[:, np.newaxis]
    born = juvenile_survival(animals, 1.0) * (1 - crowding(animals))
    young = born[np.newaxis] * adult_survival(animals, 1.0)[np.newaxis] ** (ages - 1)
    return Colony(jnp.ones_like(animals.A), jnp.where(ages > 0, young, 0))


def year(animals: Predators, colony: Colony, b: jax.Array) -> Colony:
    adults, survival = colony.adults, adult_survival(animals, b)
    born = adults * juvenile_survival(animals, b) * jnp.maximum(0, 1 - crowding(animals) * adults)
    is_newborn = np.arange(len(colony.young))[:, np.newaxis] == animals.T[np.newaxis] - 1
    young = jnp.where(is_newborn, born[np.newaxis], colony.young * survival[np.newaxis])
    waiting = jnp.concatenate([young[1:], jnp.zeros_like(young[:1])])
    return Colony(adults * survival + young[0], waiting)


def populations(data: Mapping[str, Any], krill: jax.Array, colony: Colony) -> dict[str, jax.Array]:
    """As a step returns them."""
    return {"krill": krill, **dict(zip(data["predators"], colony.adults, strict=True))}
