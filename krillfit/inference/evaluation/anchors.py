"""From anchors to the parameters that they stand for. The search and the samplers share this."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling import lanes
from krillfit.compiling.jit import jit_on_first_call
from krillfit.inference.evaluation.joint import Structure, evaluate

_NEWTON_STEPS = 8
_UPDATES = 20
_LONGEST_STEP = 0.2  # of the width of the bounds
_LANDED = 0.01  # of each target: a search needs no more
_ROUNDING = 1e-14  # a step this short, in the same measure, changes nothing


class _BroydenState(NamedTuple):
    anchored: jax.Array
    miss: jax.Array
    inverse: jax.Array  # of the slopes, in widths of the bounds
    updates: jax.Array  # since the slopes were last worked out


@dataclass(frozen=True)
class Anchors:
    structure: Structure
    places: tuple[int, ...]  # of the anchored parameters, in x
    rows: tuple[int, ...]  # of their anchors, among the quantities
    first_margin: int

    def levels(
        self, anchored: jax.Array, x: jax.Array, arguments: Any, moving: Sequence[int] | None = None
    ) -> jax.Array:
        rows = np.array(self.rows)
        run = evaluate(self.structure, x.at[np.array(self.places)].set(anchored), arguments, moving)
        if np.all(rows >= self.first_margin):  # then no trajectory need be stored
            return jnp.ravel(run.output["margins"])[rows - self.first_margin]
        return run.quantities[rows]

    def solve(
        self, x: jax.Array, targets: jax.Array, arguments: Any, width: Any, tolerance: float
    ) -> jax.Array:
        """The anchored parameters, or NaN, by Newton's method from `x`.

        It works on the anchors themselves, which may pass below zero on the way. Slopes cost
        many runs, so Broyden's updates follow each set of them for as long as the steps shrink.
        """
        places = np.array(self.places)
        size = width[places]

        def miss(anchored: jax.Array) -> jax.Array:
            return self.levels(anchored, x, arguments, moving=self.places) - targets

        def length(state: _BroydenState) -> jax.Array:
            return jnp.max(jnp.abs(state.inverse @ state.miss))

        def is_solved(state: _BroydenState) -> jax.Array:
            is_near = jnp.all(jnp.abs(state.miss) <= tolerance * jnp.abs(targets))
            return is_near | (length(state) < _ROUNDING)

        def broyden(state: _BroydenState) -> _BroydenState:
            step = -state.inverse @ state.miss / jnp.maximum(1, length(state) / _LONGEST_STEP)
            anchored = state.anchored + step * size
            after = miss(anchored)
            echo = state.inverse @ (after - state.miss)
            inverse = state.inverse + jnp.outer(step - echo, step @ state.inverse) / (step @ echo)
            moved = _BroydenState(anchored, after, inverse, state.updates + 1)
            is_better = jnp.max(jnp.abs(state.inverse @ after)) < length(state)
            return jax.tree.map(
                functools.partial(jnp.where, is_better | (state.updates == 0)),
                moved._replace(updates=jnp.where(is_better, moved.updates, _UPDATES)),
                state._replace(updates=jnp.array(_UPDATES)),
            )

        def newton(counted: tuple[jax.Array, _BroydenState]) -> tuple[jax.Array, _BroydenState]:
            count, state = counted
            missed, slopes, _ = lanes.jacobian(lambda a: (miss(a), None), state.anchored)
            inverse = jnp.linalg.inv(slopes * size[np.newaxis])
            state = _BroydenState(state.anchored, missed, inverse, jnp.array(0))
            count = jnp.where(jnp.isfinite(length(state)), count + 1, _NEWTON_STEPS)
            return count, jax.lax.while_loop(
                lambda state: (state.updates < _UPDATES) & ~is_solved(state), broyden, state
            )

        first = _BroydenState(
            x[places], jnp.full(len(size), jnp.nan), jnp.eye(len(size)), jnp.array(0)
        )
        _, last = jax.lax.while_loop(
            lambda counted: (counted[0] < _NEWTON_STEPS) & ~is_solved(counted[1]),
            newton,
            (jnp.array(0), first),
        )
        return jnp.where(is_solved(last), last.anchored, jnp.nan)

    def landed(self, x: jax.Array, targets: jax.Array, arguments: Any, width: Any) -> jax.Array:
        """For a search: `x` with its anchors at `targets`, or NaN if a few steps fall short."""
        return x.at[np.array(self.places)].set(self.solve(x, targets, arguments, width, _LANDED))


landing = jit_on_first_call(vectorised=True, static_argnums=0)(Anchors.landed)
