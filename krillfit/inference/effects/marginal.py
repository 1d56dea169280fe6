"""Laplace's approximation and its derivatives, as pure JAX functions.

With f the joint −ln density, û its minimum over the n effects, and H = ∂²f/∂u² there,
−lnL = f(û) + ½ ln det H − (n/2) ln 2π.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.inference.effects.factor import Factor, coloured, factorised, solved, whitened
from krillfit.inference.effects.ordering import Layout
from krillfit.inference.objective.joint import Arguments, Evaluation, Structure, evaluate

_CHUNK = 16  # directions


class Given(NamedTuple):
    """All but the effects."""

    x: Any
    arguments: Arguments
    layout: Layout


class Curved(NamedTuple):
    value: Any
    gradient: Any
    entries: Any  # of H
    stray: Any  # the share of H, along one more direction, that its pattern does not explain


class Marginal(NamedTuple):
    parts: Any
    gradient: Any
    quantities: Any
    sensitivities: Any
    shifts: Any  # of û, for each unit of each parameter
    factor: Factor


def run(structure: Structure, given: Given, u: Any) -> Evaluation:
    return evaluate(structure, given.x, given.arguments._replace(effects=u))


def joint(structure: Structure, given: Given, u: jax.Array) -> jax.Array:
    """An index's scale is integrated out with the effects."""
    found = run(structure, given, u)
    return found.parts.sum() + found.comparison.scale_volume


def products(structure: Structure, given: Given, u: jax.Array, directions: Any) -> Any:
    """f, its gradient, and H times each direction."""
    slope = jax.value_and_grad(functools.partial(joint, structure, given))
    push = jax.vmap(lambda direction: jax.jvp(slope, (u,), (direction,)), 0, (None, 0))
    if len(directions) <= 2 * _CHUNK:
        (value, gradient), (_, found) = push(directions)
        return value, gradient, found
    # A few at a time stay in the processor's cache, and their derivatives need little memory.
    chunks = jnp.pad(directions, ((0, -len(directions) % _CHUNK), (0, 0))).reshape(
        -1, _CHUNK, len(u)
    )
    (value, gradient), (_, found) = jax.lax.map(jax.checkpoint(push), chunks)
    return value[0], gradient[0], found.reshape(-1, len(u))[: len(directions)]


def entries_of(layout: Layout, found: jax.Array) -> jax.Array:
    return jnp.append(found, 0)[layout.sources]


def curved(structure: Structure, given: Given, u: jax.Array) -> Curved:
    layout, check = given.layout, np.sqrt(np.linspace(1, 3, len(u)))
    value, gradient, found = products(structure, given, u, jnp.vstack([layout.seeds, check]))
    entries = entries_of(layout, found[:-1])
    expected = (
        jnp.zeros(len(u))
        .at[layout.rest]
        .set(entries[layout.rest_entries] @ jnp.asarray(check)[layout.rest])
    )
    for each in layout.rounds:
        own, columns, at = entries[each.entries], each.pivots[each.owners], jnp.asarray(check)
        expected = (
            expected.at[each.rows].add(own * at[columns]).at[columns].add(own * at[each.rows])
        )
        expected = expected.at[each.pivots].add(entries[each.pivots] * at[each.pivots])
    stray = jnp.max(jnp.abs(found[-1] - expected) / (jnp.abs(found).sum(axis=0) + 1e-300))
    return Curved(value, gradient, entries, stray)


def marginal(structure: Structure, given: Given, u: jax.Array) -> Marginal:
    """At the mode u. The gradient of g = f + ½ ln det H is g_x + g_u·dû/dx, with no loop in it."""
    layout = given.layout

    def total(x: jax.Array, u: jax.Array) -> tuple[jax.Array, Factor]:
        value, _, found = products(structure, given._replace(x=x), u, layout.seeds)
        factor = factorised(layout, entries_of(layout, found))
        return value + factor.log_determinant, factor

    def push(direction: jax.Array) -> Any:
        pull = jax.jvp(
            lambda x: jax.grad(joint, 2)(structure, given._replace(x=x), u),
            (given.x,),
            (direction,),
        )[1]
        shift = -solved(layout, factor, pull)
        return shift, jax.jvp(
            lambda x, u: run(structure, given._replace(x=x), u).quantities,
            (given.x, u),
            (direction, shift),
        )[1]

    (value, factor), (by_x, by_u) = jax.value_and_grad(total, (0, 1), has_aux=True)(given.x, u)
    shifts, sensitivities = jax.vmap(push)(jnp.eye(len(given.x)))
    found = run(structure, given, u)
    volume = value - found.parts.sum() - len(u) * math.log(2 * math.pi) / 2
    parts = jnp.append(found.parts, volume)
    return Marginal(
        parts, by_x + shifts @ by_u, found.quantities, sensitivities.T, shifts.T, factor
    )


def variances(layout: Layout, entries: jax.Array, size: int) -> jax.Array:
    """The diagonal of H⁻¹, which is the slope of ln det H."""
    return 2 * jax.grad(lambda each: factorised(layout, each).log_determinant)(entries)[:size]


def spreads(
    read: Any, structure: Structure, given: Given, u: Any, factor: Factor, rows: Any
) -> Any:
    """For each weighted sum of what `read` takes from a run, L⁻¹ times its gradient in u."""
    _, pull = jax.vjp(lambda u: read(run(structure, given, u)), u)
    return jax.lax.map(lambda row: whitened(given.layout, factor, pull(row)[0]), rows)


def drawn(structure: Structure, given: Given, u: Any, factor: Factor, noises: Any) -> Any:
    """f where each row of white noise puts the effects."""
    return jax.lax.map(
        lambda noise: joint(structure, given, u + coloured(given.layout, factor, noise)), noises
    )


def slope_in_noise(structure: Structure, given: Given, u: Any, factor: Factor, noise: Any) -> Any:
    def at(noise: jax.Array) -> tuple[jax.Array, jax.Array]:
        effects = u + coloured(given.layout, factor, noise)
        return joint(structure, given, effects), effects

    return jax.value_and_grad(at, has_aux=True)(noise)
