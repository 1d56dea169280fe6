"""The problem of `bounded_step`, solved with arrays of fixed shapes, so that it can be compiled.

It is the same active-set method (Nocedal and Wright 2006, 16.5). Masks say which parameters are
held on a bound, and which constraints are met exactly. Each iteration solves for the others. If a
bound or a constraint blocks the way, it joins the active set. Otherwise the one that holds the most
back is released, until none does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from krillfit.inference.solve.bounded_step import FIRM, LEAST_GAIN


class _ActiveSet(NamedTuple):
    step: jax.Array
    is_held: jax.Array  # for each parameter
    is_met: jax.Array  # for each constraint
    least_cost: jax.Array  # at any earlier release
    iterations_left: jax.Array


def triangle(matrix: jax.Array) -> jax.Array:
    return jnp.linalg.qr(matrix, mode="r")


def constrained_step(
    design: Any, offset: Any, lower: Any, upper: Any, slopes: Any, room: Any
) -> jax.Array:
    """The d in [lower, upper] with the least |A·d + b| that keeps room + slopes·d ≥ 0.

    Every parameter that is on a bound is held at first, as the last step probably left it there.
    """
    size = len(lower)
    # A constraint that is met exactly is one more row of the problem, with a very large weight.
    all_rows, all_offsets = jnp.vstack([FIRM * slopes, design]), jnp.append(FIRM * room, offset)

    def iterate(now: _ActiveSet) -> _ActiveSet:
        is_used = jnp.append(now.is_met, np.ones(len(design), bool))
        rows, offsets = all_rows * is_used[:, np.newaxis], all_offsets * is_used
        move = _free_move(rows, offsets + rows @ now.step, is_used, now.is_held)

        # The share of the move at which each bound, and then each constraint, is reached.
        edge, approach = jnp.where(move > 0, upper, lower), slopes @ move
        to_bounds = jnp.where(move != 0, (edge - now.step) / move, jnp.inf)
        is_nearing = ~now.is_met & (approach < 0)
        to_constraints = jnp.where(is_nearing, -(room + slopes @ now.step) / approach, jnp.inf)
        shares = jnp.append(to_bounds, to_constraints)
        is_blocked = shares.min() < 1
        blocking = is_blocked & (jnp.arange(len(shares)) == jnp.argmin(shares))
        step = jnp.where(blocking[:size], edge, now.step + shares.min().clip(0, 1) * move)

        residuals = offsets + rows @ step
        gradient, cost = residuals @ rows, residuals @ residuals
        may_leave = now.is_held & jnp.where(gradient < 0, step < upper, step > lower)
        from_bounds = may_leave * gradient**2 / jnp.sum(rows**2, axis=0)
        gains = jnp.append(from_bounds, residuals[: len(room)].clip(0) ** 2)
        # Beside firm rows, rounding can release a variable in vain, time after time.
        is_releasing = ~is_blocked & (gains.max() > LEAST_GAIN) & (cost < now.least_cost)
        released = is_releasing & (jnp.arange(len(gains)) == jnp.argmax(gains))

        changed = blocking | released
        return _ActiveSet(
            step,
            now.is_held ^ changed[:size],
            now.is_met ^ changed[size:],
            jnp.where(is_releasing, cost, now.least_cost),
            jnp.where(is_blocked | is_releasing, now.iterations_left - 1, 0),
        )

    is_held, iterations = (lower == 0) | (upper == 0), jnp.array(5 * size + 1)
    first = _ActiveSet(jnp.zeros(size), is_held, room <= 0, jnp.array(np.inf), iterations)
    return jax.lax.while_loop(lambda now: now.iterations_left > 0, iterate, first).step


def _free_move(rows: jax.Array, residuals: jax.Array, is_used: Any, is_held: Any) -> jax.Array:
    """The move with the least |rows·move + residuals|, of the parameters that are not held."""
    # The free columns come first, so that the corner of the triangle is theirs alone. So do the
    # rows in use, as Householder's method needs its heavy rows at the top.
    columns, order = jnp.argsort(is_held), jnp.argsort(~is_used)
    factor = triangle(jnp.column_stack([rows[:, columns], residuals])[order])[: len(is_held)]
    move = solve_triangular(factor[:, :-1], jnp.where(is_held[columns], 0, -factor[:, -1]))
    return move[jnp.argsort(columns)]
