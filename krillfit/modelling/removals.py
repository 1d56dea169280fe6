"""Solve a catch equation for its mortality rate."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

_SOLVED = 1e-9  # a Newton step this short, relative to F, leaves an error near its square
_MOST_STEPS = 100

Removed = Callable[[jax.Array], jax.Array]


def mortality_for(removed: Removed, wanted: jax.Array, least: float, most: float) -> jax.Array:
    """The F at which `removed(F)` equals `wanted`, kept between `least` and `most`.

    `removed` acts entry by entry, and is rising and concave, so Newton's method climbs to the root
    from below. The derivative is implicit, and zero at either cap.
    """
    low, high = jnp.full_like(wanted, least), jnp.full_like(wanted, most)
    is_high, is_low = removed(high) <= wanted, removed(low) >= wanted

    def shortfall(rate: jax.Array) -> jax.Array:
        return jnp.where(is_high | is_low, rate - low, removed(rate) - wanted)

    def newton(function: Removed, start: jax.Array) -> jax.Array:
        State = tuple[jax.Array, jax.Array, jax.Array]

        def improve(state: State) -> State:
            count, rate, _ = state
            value, slope = jax.jvp(function, (rate,), (jnp.ones_like(rate),))
            step = -value / slope
            return count + 1, rate + step, jnp.any(step > _SOLVED * rate)

        first = (jnp.array(0), start, jnp.array(True))
        return jax.lax.while_loop(lambda s: s[2] & (s[0] < _MOST_STEPS), improve, first)[1]

    rate = jax.lax.custom_root(shortfall, low, newton, lambda line, y: y / line(jnp.ones_like(y)))
    return jnp.where(is_high, most, rate)
