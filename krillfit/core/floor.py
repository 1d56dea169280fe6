"""Keep a stock positive, and its gradient alive, when more is taken than there is."""

import jax
import jax.numpy as jnp

EPSILON = 0.05
# A stock that is floored year after year stops here, before its derivatives overflow.
_LEAST_STOCK = 1e-100


def floor(proposed: jax.Array, stock: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The next state of `stock`, and whether the floor acted.

    With u = proposed/stock this is stock·g(u), where g(u) = u for u ≥ ε = 0.05, and otherwise
    ε(2ε − u)/(3ε − 2u). It is multiplied out, so that nothing is divided by a vanishing stock.
    """
    least = EPSILON * stock
    acted = proposed < least
    low = jnp.where(acted, proposed, least)  # keeps the unused branch away from its pole
    # The ratio is scaled first, as the square of a vanishing divisor would spoil its derivative.
    size = jax.lax.stop_gradient(jnp.maximum(3 * least - 2 * low, _LEAST_STOCK))
    top, bottom = (2 * least - low) / size, (3 * least - 2 * low) / size
    eased = least * top / jnp.where(bottom > 1e-50, bottom, 1)
    return jnp.maximum(jnp.where(acted, eased, proposed), _LEAST_STOCK), acted
