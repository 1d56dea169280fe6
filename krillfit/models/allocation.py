"""The ways to share a catch among areas, after Hewitt et al. (2004)."""

from typing import Any

import jax
import jax.numpy as jnp

# In the order of Foosa's options 1 to 4.
ALLOCATIONS = ("historical", "demand", "stock", "stock-less-demand")


def allocation_weights(historical: Any, demand: Any, stock: Any) -> jax.Array:
    """A row of weights for each allocation. Demand and stock are in the same unit."""
    return jnp.stack([historical, demand, stock, jnp.maximum(stock - demand, 0)])
