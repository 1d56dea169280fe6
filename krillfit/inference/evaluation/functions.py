"""The compiled functions of a model's joint likelihood."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from krillfit.compiling.jit import jit
from krillfit.inference.evaluation.joint import Arguments, Evaluation, Structure, evaluate
from krillfit.likelihood.observations import linearised

# With no more directions than this, a run with slopes costs less than compiling one without.
FEW_DIRECTIONS = 11


class CompiledFunctions(NamedTuple):
    """Each compiles when it is first called."""

    plain: Callable[..., Evaluation]  # one run of the model
    push: Callable[..., Any]  # its outputs and their slopes along some directions in x
    gradient: Callable[..., Any]  # −lnL, the margins and the gradient, by reverse mode
    # The Hessian of the model's own terms: by reverse mode, and by forward mode alone.
    terms: tuple[Callable[..., Any], ...]


@functools.lru_cache(maxsize=32)
def compiled_functions(structure: Structure) -> CompiledFunctions:
    def plain(x: jax.Array, arguments: Arguments) -> Evaluation:
        return evaluate(structure, x, arguments)

    def push(x: jax.Array, directions: jax.Array, arguments: Arguments) -> tuple[jax.Array, Any]:
        def stacked(x: jax.Array) -> tuple[jax.Array, Evaluation]:
            run = plain(x, arguments)
            scores = linearised(structure.design, arguments.observations, run.comparison)
            parts = jax.lax.stop_gradient(run.comparison.nll)
            return jnp.concatenate([scores, parts, run.quantities]), run

        values, slopes, run = jax.vmap(
            lambda direction: jax.jvp(stacked, (x,), (direction,), has_aux=True), 0, (None, 0, None)
        )(directions)
        return jnp.vstack([values, slopes]), run if len(directions) <= FEW_DIRECTIONS else None

    def gradient(x: jax.Array, arguments: Arguments) -> Any:
        def nll(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            run = plain(x, arguments)
            return run.parts.sum(), run.quantities[len(run.quantities) - structure.margins :]

        return jax.value_and_grad(nll, has_aux=True)(x)

    def terms(differentiate: Any, x: jax.Array, arguments: Arguments) -> Any:
        def total(x: jax.Array) -> tuple[jax.Array, jax.Array]:
            each = plain(x, arguments).terms
            return each.sum(), each

        def slope(x: jax.Array) -> tuple[jax.Array, Any]:
            gradient, each = differentiate(total, has_aux=True)(x)
            return gradient, (each, gradient)

        return jax.jacfwd(slope, has_aux=True)(x)

    modes = tuple(jit(functools.partial(terms, mode)) for mode in (jax.grad, jax.jacfwd))
    return CompiledFunctions(jit(plain), jit(push), jit(gradient), modes)
