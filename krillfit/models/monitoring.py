"""The three indices that the feedback rule reads, in the two models with SSMUs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Floats, Integers
from krillfit.models.trial_starts import spread
from krillfit.projection import rules

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

INDICES = ("krill", "penguins", "seal_breeding")
INPUTS = [
    ("published", "The feedback rule, and the CVs of the penguin and seal indices (0.34, 0.42)."),
    ("assumed", "The CV of the krill index, 0.34."),
]
_SEAL_SITES = ("APDPW", "SGW")


def errors(inputs: Inputs) -> Floats:
    usual = dict(zip(INDICES, (0.34, 0.34, 0.42), strict=True))
    return np.array([spread(inputs, f"cv[{name}]", cv, 5) for name, cv in usual.items()])


def monitored(
    areas: Sequence[str], stocks: Sequence[tuple[str, str]], kind: Callable[[str], str] = str
) -> Integers:
    """For penguins and then seals, the place among `stocks` of the one watched in each area, or -1.

    It is the first group of that kind there. Seals are watched at two sites in the Scotia Sea, and
    wherever they breed in other regions.
    """
    sites = [area for area in areas if area in _SEAL_SITES] or areas
    kinds = [(kind(group), area) for group, area in stocks]
    return np.array(
        [
            [kinds.index((g, a)) if (g, a) in kinds and a in watched else -1 for a in areas]
            for g, watched in (("penguins", areas), ("seals", sites))
        ]
    )


def survey(data: Mapping[str, Any], noise: jax.Array, *true: jax.Array) -> dict[str, jax.Array]:
    """One year's indices, from krill, predators and their breeding over those of the first."""
    krill, *by_stock = true
    watched = zip(by_stock, data["monitored"], strict=True)
    by_area = [krill, *(jnp.append(values, jnp.nan)[places] for values, places in watched)]
    draws = noise.reshape(len(INDICES), -1)
    return {
        name: rules.observed(by_area[i], data["index_cv"][i], draws[i])
        for i, name in enumerate(INDICES)
    }
