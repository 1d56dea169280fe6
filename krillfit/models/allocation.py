"""The ways to share a catch among areas, after Hewitt et al. (2004)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Floats

# In the order of Foosa's options 1 to 4.
ALLOCATIONS = ("historical", "demand", "stock", "stock-less-demand")


def allocation_weights(historical: Any, demand: Any, stock: Any) -> jax.Array:
    """A row of weights for each allocation. Demand and stock are in the same unit."""
    return jnp.stack([historical, demand, stock, jnp.maximum(stock - demand, 0)])


def require_weights(allocation: int, weights: Floats, historical_needs: str) -> None:
    """Refuse an allocation whose row of `weights` gives no shares."""
    name = f"the allocation {ALLOCATIONS[allocation]} ({allocation + 1})"
    if allocation == 0 and np.isnan(weights[0]).any():
        raise InputError(f"{name} needs {historical_needs}. Or choose another allocation.")
    if not weights[allocation].sum() > 0:
        raise InputError(f"{name} gives every area a weight of zero. Choose another allocation.")
