"""The strategies that the two models with SSMUs share: allocations, rules and monitoring."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Integers
from krillfit.core.names import Vocabulary
from krillfit.projection import rules
from krillfit.projection.rules import Rule
from krillfit.projection.study import Request
from krillfit.projection.trial import Data

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs

RULES: dict[str, Rule] = {"fixed": rules.fixed, "feedback": rules.feedback}
INDICES = ("krill", "penguins", "seal_breeding")
MONITORING_INPUTS = [
    ("published", "The feedback rule, and the CVs of the penguin and seal indices (0.34, 0.42)."),
    ("assumed", "The CV of the krill index, 0.34."),
]
_SEAL_SITES = ("APDPW", "SGW")

Strategy = tuple[str, int, Rule]  # its name, the place of its allocation, and its rule


def strategies(request: Request, allocations: Mapping[str, str], usual: int) -> list[Strategy]:
    """Each chosen allocation under each chosen rule. `allocations` gives their names by number.

    With no choice of either, the first `usual` allocations are fixed.
    """
    names = list(allocations.values())
    vocabulary, chosen = Vocabulary(names, allocations), []
    for text in request.allocations or names[: 1 if request.rules else usual]:
        if (name := vocabulary.find(text)) is None:
            raise InputError(unknown("allocation", text, names))
        chosen.append(name)
    return [
        (name if rule is rules.fixed else f"{name}, {label}", names.index(name), rule)
        for label, rule in request.chosen_rules(RULES).items()
        for name in dict.fromkeys(chosen)
    ]


def monitoring_errors(inputs: Inputs) -> np.ndarray:
    usual = dict(zip(INDICES, (0.34, 0.34, 0.42), strict=True))
    return np.array(
        [inputs.setting(f"cv[{name}]", cv, least=0, most=5) for name, cv in usual.items()]
    )


def monitored(areas: Sequence[str], stocks: Sequence[tuple[str, str]]) -> Integers:
    """For penguins and then seals, the place among `stocks` of the one watched in each area, or -1.

    Seals are watched at two sites in the Scotia Sea, and wherever they breed in other regions.
    """
    sites = [area for area in areas if area in _SEAL_SITES] or areas
    return np.array(
        [
            [stocks.index((g, a)) if (g, a) in stocks and a in watched else -1 for a in areas]
            for g, watched in (("penguins", areas), ("seals", sites))
        ]
    )


def survey(
    data: Data, krill: jax.Array, numbers: jax.Array, breeding: jax.Array, noise: jax.Array
) -> dict[str, jax.Array]:
    """The indices of one year, from the true values over those of the first."""
    true = [
        krill,
        *(
            jnp.append(by_stock, jnp.nan)[places]
            for by_stock, places in zip((numbers, breeding), data["monitored"], strict=True)
        ),
    ]
    errors = noise.reshape(len(INDICES), -1)
    return {
        name: rules.observed(true[i], data["index_cv"][i], errors[i])
        for i, name in enumerate(INDICES)
    }
