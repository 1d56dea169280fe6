"""Random errors for the future of a model, and the settings that give their sizes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Floats

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs


def lognormal(sigma: jax.Array, noise: jax.Array) -> jax.Array:
    """A factor of mean 1, with the log standard deviation `sigma`. `noise` is standard normal."""
    return jnp.exp(sigma * noise - sigma**2 / 2)


def observed(true: jax.Array, cv: jax.Array, noise: jax.Array) -> jax.Array:
    """The true value times a lognormal error of mean 1 and this coefficient of variation."""
    return true * lognormal(jnp.sqrt(jnp.log1p(cv**2)), noise)


def spread(inputs: Inputs, name: str, usual: float, most: float = 3) -> float:
    """A setting for the size of some noise. With `noise` off it is zero, and corrects no bias."""
    return inputs.setting(name, usual, least=0, most=most) * inputs.setting("noise", True)


def assessment_cvs(inputs: Inputs) -> Floats:
    """The CVs of a survey's estimates: of the whole stock, and of each area's share."""
    return np.array([spread(inputs, f"cv[{name}]", 0.2, 5) for name in ("biomass", "share")])
