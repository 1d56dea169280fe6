"""The feedback rule, and the three indices that it reads in the two models with SSMUs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Flags, Floats
from krillfit.core.rules import Monitoring
from krillfit.modelling.noise import observed, spread

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

INDICES = ("krill", "penguins", "seal_breeding")
INPUTS = [
    ("published", "The feedback rule, and the CVs of the penguin and seal indices (0.34, 0.42)."),
    ("assumed", "The CV of the krill index, 0.34."),
]
_SEAL_SITES = ("APDPW", "SGW")

_RATIO_RANGE = (0.7, 1.1)
_DAMPING = 0.5  # Δ
_MOST_CHANGE = 0.1


def errors(inputs: Inputs) -> Floats:
    usual = dict(zip(INDICES, (0.34, 0.34, 0.42), strict=True))
    return np.array([spread(inputs, f"cv[{name}]", cv, 5) for name, cv in usual.items()])


def monitored(
    areas: Sequence[str], stocks: Sequence[tuple[str, str]], kind: Callable[[str], str] = str
) -> Flags:
    """For penguins and then seals, areas × `stocks`: which stocks each area's index covers.

    It covers all groups of that kind there. Seals are watched at two sites in the Scotia Sea, and
    wherever they breed in other regions.
    """
    seal_sites = [area for area in areas if area in _SEAL_SITES] or areas
    kinds = [(kind(group), area) for group, area in stocks]
    covered = [
        [[area in watched and own == (group, area) for own in kinds] for area in areas]
        for group, watched in (("penguins", areas), ("seals", seal_sites))
    ]
    return np.array(covered, bool)


def survey(
    data: Mapping[str, Any], noise: jax.Array, first_numbers: jax.Array, *relative: jax.Array
) -> dict[str, jax.Array]:
    """One year's indices, from krill, predators and their breeding, each over its first value.

    An area's stocks count by their first numbers, so its penguin index is that of their total.
    The index is NaN where no stock is watched.
    """
    krill, *by_stock = relative
    by_area = [krill]
    for values, is_covered in zip(by_stock, data["monitored"], strict=True):
        weights = is_covered * first_numbers[np.newaxis]
        shares = weights / jnp.sum(weights, axis=1, keepdims=True)
        by_area.append(jnp.sum(shares * jnp.where(weights > 0, values[np.newaxis], 0), axis=1))
    draws = noise.reshape(len(INDICES), -1)
    return {
        name: observed(by_area[i], data["index_cv"][i], draws[i]) for i, name in enumerate(INDICES)
    }


def feedback(seen: Monitoring) -> jax.Array:
    """Move catch away from where predators and krill decline (Plagányi and Butterworth 2008)."""
    krill, penguins, seals = (
        jnp.clip(jnp.nanmean(seen.recent(index, 3), axis=0), *_RATIO_RANGE)
        for index in ("krill", "penguins", "seal_breeding")
    )
    signal = jnp.sqrt(jnp.fmin(penguins, seals) * krill)
    is_watched = ~jnp.isnan(signal)
    least = jnp.where(is_watched, (1 - _MOST_CHANGE) * seen.limits, 0)
    most = jnp.where(is_watched, (1 + _MOST_CHANGE) * seen.limits, jnp.inf)
    coastal = jnp.clip(seen.limits * (_DAMPING + (1 - _DAMPING) * signal), least, most)
    freed = jnp.sum(jnp.where(is_watched, seen.limits - coastal, 0))
    pelagic = jnp.maximum(seen.limits + freed / jnp.maximum(jnp.sum(~is_watched), 1), 0)
    return _rescaled(jnp.where(is_watched, coastal, pelagic), jnp.sum(seen.opening), least, most)


def _rescaled(limits: jax.Array, total: jax.Array, least: jax.Array, most: jax.Array) -> jax.Array:
    """Scale to the total. A limit that this would take past its bound stays on that bound."""

    State = tuple[jax.Array, jax.Array, jax.Array]

    def scale(state: State) -> State:
        limits, held, _ = state
        loose = jnp.sum(jnp.where(held, 0, limits))
        room = total - jnp.sum(jnp.where(held, limits, 0))
        scaled = jnp.where(held, limits, limits * room / jnp.where(loose > 0, loose, 1))
        kept = jnp.clip(scaled, least, most)
        return kept, held | (kept != scaled), jnp.any(kept != scaled)

    first = (limits, jnp.zeros(len(limits), bool), jnp.array(True))
    return jax.lax.while_loop(lambda state: state[2], scale, first)[0]
