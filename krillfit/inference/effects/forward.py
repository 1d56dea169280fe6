"""Draw all the random effects forwards, each given those that its density depends on.

It needs a ready density for every effect. A Markov process is run from year to year. Every other
ready density is normal, so its gradient g and Hessian H = L·Lᵀ at zero give the draw
−H⁻¹·g + L⁻ᵀ·z, for standard normal z.
"""

import functools
import graphlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular

from krillfit.compiling.jit import jit
from krillfit.core.effects import Markov, RandomEffect
from krillfit.core.errors import InputError
from krillfit.core.markov import Processes
from krillfit.core.model import Floats, Model
from krillfit.core.wording import listing
from krillfit.inference.evaluation.tracing import TracedModel, term_of

Arrays = Mapping[str, Any]
Drawer = Callable[[Arrays, Arrays], Arrays]  # from the values so far, and noise, to some effects


def suits(model: Model) -> bool:
    has_markov = any(isinstance(effect.density, Markov) for effect in model.random)
    return has_markov and all(effect.has_ready_density for effect in model.random)


def draws(
    traced: TracedModel, parameters: Floats, modes: Arrays, random: np.random.Generator
) -> Iterator[Floats]:
    """Endless draws, each as one vector. `modes` give any first state that has no density."""
    known = {name: parameters[np.array(at)] for name, at in traced.places.items()} | dict(modes)
    drawers = _in_order(traced, known)

    @jit
    def drawn(values: Arrays, noise: Arrays) -> jax.Array:
        for drawer in drawers:
            values = {**values, **drawer(values, noise)}
        return jnp.concatenate([values[name].ravel() for name in traced.effects])

    while True:
        noise = {name: random.standard_normal(shape) for name, shape in traced.effects.items()}
        yield np.asarray(drawn(known, noise))


def _in_order(traced: TracedModel, known: Arrays) -> list[Drawer]:
    model = traced.model
    drawers: dict[tuple[str, ...], Drawer] = {
        tuple(each.densities): functools.partial(_processes, traced, each)
        for each in Processes.all_of(model)
    }
    for effect in model.random:
        if not isinstance(effect.density, Markov):
            drawers[(effect.name,)] = functools.partial(_normal, traced, effect)

    def read_by(effect: RandomEffect) -> set[str]:
        p, data = traced.arguments(jax.device_put(known), traced.data)
        jax.eval_shape(lambda: term_of(effect, model)(p, {}, data))
        return p.read

    reads = {effect.name: read_by(effect) for effect in model.random}
    needs = {
        own: [other for other in drawers if other != own and any(reads[n] & {*other} for n in own)]
        for own in drawers
    }
    try:
        return [drawers[names] for names in graphlib.TopologicalSorter(needs).static_order()]
    except graphlib.CycleError as error:
        names = dict.fromkeys(name for own in error.args[1] for name in own)
        raise InputError(f"{listing(names)} cannot be drawn, as each rests on another.") from None


def _processes(traced: TracedModel, processes: Processes, values: Arrays, noise: Arrays) -> Arrays:
    return processes.simulated(*traced.arguments(values, traced.data), dict(noise))


def _normal(traced: TracedModel, effect: RandomEffect, values: Arrays, noise: Arrays) -> Arrays:
    def nll(flat: jax.Array) -> jax.Array:
        p, data = traced.arguments({**values, effect.name: flat.reshape(effect.shape)}, traced.data)
        return term_of(effect, traced.model)(p, {}, data)

    z = noise[effect.name].ravel()
    root = jnp.linalg.cholesky(jax.hessian(nll)(jnp.zeros_like(z)))
    mean = -cho_solve((root, True), jax.grad(nll)(jnp.zeros_like(z)))
    return {effect.name: (mean + solve_triangular(root.T, z)).reshape(effect.shape)}
