"""Division in which the divisor may be zero."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Floats


def ratio(top: jax.Array, bottom: jax.Array, otherwise: Any = 0) -> jax.Array:
    """For JAX. The inner `where` keeps NaN out of the derivative too."""
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def divide(top: Floats, bottom: Floats) -> Floats:
    """For NumPy. The result is NaN where there is nothing to divide by."""
    with np.errstate(all="ignore"):
        return np.where(bottom > 0, top / bottom, np.nan)
