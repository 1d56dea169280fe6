"""The ways to share a catch among areas, after Hewitt et al. (2004)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Floats

# Users may also give them as the numbers 1 to 4.
ALLOCATIONS = ("historical", "demand", "stock", "stock-less-demand")


def allocation_weights(historical: Any, demand: Any, stock: Any) -> dict[str, jax.Array]:
    """Each area's weight under each allocation. Demand and stock are in the same unit."""
    weights = (historical, demand, stock, jnp.maximum(stock - demand, 0))
    return dict(zip(ALLOCATIONS, weights, strict=True))


def require_weights(allocation: str, weights: Floats, historical_needs: str) -> None:
    """Refuse an allocation whose weights give no shares."""
    name = f"the allocation {allocation}"
    if allocation in ALLOCATIONS:
        name += f" ({ALLOCATIONS.index(allocation) + 1})"
    if allocation == ALLOCATIONS[0] and np.isnan(weights).any():
        raise InputError(f"{name} needs {historical_needs}. Or choose another allocation.")
    if not weights.sum() > 0:
        raise InputError(f"{name} gives every area a weight of zero. Choose another allocation.")
