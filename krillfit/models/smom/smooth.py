"""Rounded forms of SMOM's three corners. Laplace's approximation needs third derivatives."""

import jax
import jax.numpy as jnp

from krillfit.core.floor import EPSILON

_ROUNDING = 0.02


def positive(u: jax.Array) -> jax.Array:
    """For max(0, u)."""
    return (u + jnp.sqrt(u**2 + _ROUNDING**2)) / 2


def capped(x: jax.Array) -> jax.Array:
    """For min(x, 1)."""
    return x / jnp.sqrt(jnp.sqrt(1 + x**4))


def floor(proposed: jax.Array, stock: jax.Array) -> tuple[jax.Array, jax.Array]:
    """For `krillfit.floor`."""
    share = proposed / stock
    return stock * (EPSILON / 2 + positive(share - EPSILON / 2)), share < EPSILON
