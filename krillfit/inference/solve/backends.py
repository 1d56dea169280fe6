"""The two ways to run a descent: step by step in NumPy, or traced by JAX into one compiled loop.

`descent`, `proposal` and `feasible_set` are written once, against the few operations here. So they
branch with `choose` and `branch`, and repeat with `loop`, wherever the outcome depends on numbers.
In code that is traced, a plain `if` depends only on the kind of model. The parts that only NumPy
runs, such as the handling of kinks, may branch on numbers too.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.inference.solve import bounded_step, masked_step

Value = TypeVar("Value")


class Backend:
    """NumPy's. It starts at once, and serves every model."""

    xp: Any = np  # the module of array functions
    is_traced = False

    def choose(self, condition: Any, if_true: Value, if_false: Value) -> Value:
        return if_true if condition else if_false

    def branch(
        self, condition: Any, if_true: Callable[[], Value], if_false: Callable[[], Value]
    ) -> Value:
        """As `choose`, but only the value that is wanted is computed."""
        return if_true() if condition else if_false()

    def loop(
        self, goes_on: Callable[[Value], Any], advance: Callable[[Value], Value], state: Value
    ) -> Value:
        while goes_on(state):
            state = advance(state)
        return state

    def triangle(self, matrix: Any) -> Any:
        """The R of a QR decomposition."""
        return bounded_step.triangle(matrix)

    def divided(self, matrix: Any, triangle: Any) -> Any:
        """matrix·triangle⁻¹."""
        return matrix @ bounded_step.inverse_of_triangle(triangle)

    def whitened(self, matrix: Any, scaling: Any, kept: Any) -> Any:
        """The `kept` columns of a matrix, in the coordinates that `scaling` makes orthonormal."""
        return self.divided(matrix[:, kept], self.triangle(scaling[:, kept]))

    def constrained_step(self, *problem: Any) -> Any:
        return bounded_step.constrained_step(*problem)


class _Traced(Backend):
    """JAX's. No shape may depend on a number, so columns are set to zero and not left out."""

    xp = jnp
    is_traced = True

    def choose(self, condition: Any, if_true: Value, if_false: Value) -> Value:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)

    def branch(
        self, condition: Any, if_true: Callable[[], Value], if_false: Callable[[], Value]
    ) -> Value:
        return jax.lax.cond(condition, if_true, if_false)

    def loop(
        self, goes_on: Callable[[Value], Any], advance: Callable[[Value], Value], state: Value
    ) -> Value:
        return jax.lax.while_loop(goes_on, advance, state)

    def triangle(self, matrix: Any) -> Any:
        return masked_step.triangle(matrix)

    def divided(self, matrix: Any, triangle: Any) -> Any:
        return jax.lax.linalg.triangular_solve(triangle, matrix)

    def whitened(self, matrix: Any, scaling: Any, kept: Any) -> Any:
        mask = kept[jnp.newaxis]
        triangle = self.triangle(jnp.vstack([scaling * mask, jnp.diag(1.0 - kept)]))
        return self.divided(matrix * mask, triangle)

    def constrained_step(self, *problem: Any) -> Any:
        return masked_step.constrained_step(*problem)


NUMPY, TRACED = Backend(), _Traced()
