"""The two-way model: one predator eats from an aggregate krill stock, and depends on it."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from krillfit.core.model import Floats
from krillfit.core.rules import Monitoring
from krillfit.models.predator_response import predators
from krillfit.models.predator_response.predators import Colony, Predators

_GROWTH = 0.85
_LAG = 2

Data = Mapping[str, Any]
State = tuple[jax.Array, Colony]  # b now and in earlier years, and the predators


def proportional(seen: Monitoring) -> jax.Array:
    """Take the share F of the krill."""
    return seen.controls["level"] * seen.recent("krill", 1)[0]


def _renewed(survival: Any, now: Any, parents: Any, luck: Any) -> Any:
    """Next year's b, before predators and the fishery take theirs. ω makes b = 1 steady."""
    crowding = 1 - (1 - survival) / _GROWTH
    return now * survival + _GROWTH * luck * parents * (1 - crowding * parents)


def start(data: Data) -> State:
    return jnp.ones(_LAG + 1), predators.unfished(Predators.of(data), data["oldest"])


def step(_p: Any, data: Data, state: State, limit: jax.Array, noise: Data) -> tuple[State, Data]:
    (past, colony), animals = state, Predators.of(data)
    eaten = data["c"] * predators.adult_survival(animals, past[0]) * colony.adults
    luck = jnp.exp(data["growth_sigma"] * noise["krill"][0])
    left = jnp.maximum(0, _renewed(data["survival"], past[0], past[-1], luck) - eaten)
    catch = jnp.minimum(limit, left)
    colony = predators.year(animals, colony, past[0])
    output = predators.populations(data, left - catch, colony) | {"catch": catch}
    return (jnp.concatenate([left - catch, past[:-1]]), colony), output


def equilibrium(animal: Predators, mortality: float, c: float, rate: float) -> tuple[float, float]:
    """The steady b and n under the harvest rate F."""

    def surplus(b: float) -> float:
        eaten = c * predators.adult_survival(animal, b) * predators.equilibrium(animal, b)
        return float(_renewed(math.exp(-mortality), b, b, 1) - b - rate * b - eaten.item())

    b = brentq(surplus, 1e-9, 1 + 1e-9, xtol=1e-12) if surplus(1e-9) > 0 else 0.0
    return b, predators.equilibrium(animal, b).item()


def unexploited(mortality: float, sigma: float, noise: Floats) -> Floats:
    """b with neither predators nor a fishery. `noise` has a row for each year."""
    past = [np.ones(noise.shape[1])] * (_LAG + 1)
    for luck in np.exp(sigma * noise):
        renewed = _renewed(math.exp(-mortality), past[-1], past[-1 - _LAG], luck)
        past.append(np.maximum(0, renewed))
    return np.array(past[_LAG + 1 :])
