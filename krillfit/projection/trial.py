"""One trial: a model and a catch rule, taking turns year by year."""

import functools
import math
from collections.abc import Callable, Mapping
from inspect import isfunction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling.program import compiled_by_content
from krillfit.core.division import ratio
from krillfit.core.errors import InputError
from krillfit.core.rules import Monitoring, Rule
from krillfit.core.study import Trial
from krillfit.core.wording import listing
from krillfit.projection.management import WHOLE_YEAR
from krillfit.projection.simulator import Controls, Path, Simulator, Start

# What happened, and the study's own statistics of it.
Ran = tuple[Path, Mapping[str, Any]]


def compiled_trials(simulator: Simulator, rule: Rule, *, is_shared: bool) -> Callable[..., Ran]:
    """Many trials at once. If `is_shared` they have one start, and otherwise one each."""
    one_trial = functools.partial(_trial, simulator, rule)
    trials = jax.vmap(one_trial, in_axes=(None if is_shared else 0, None, 0, None))
    is_shipped = getattr(rule, "__module__", "").startswith("krillfit.") and isfunction(rule)
    return compiled_by_content(trials, is_foreign=simulator.is_foreign or not is_shipped)


def _trial(
    simulator: Simulator,
    rule: Rule,
    start: Start,
    controls: Controls,
    noise: tuple[jax.Array, jax.Array],
    is_fishing: jax.Array,
) -> Ran:
    """`is_fishing` has an entry for each year, and is false in the years of recovery."""
    first_noise, yearly_noise = noise
    first, abundance, opening, usual_timing = simulator.begin(start, controls, first_noise)
    # With `jit`, the year is traced only once, though it is called twice below.
    run_year = jax.jit(functools.partial(simulator.year, start, controls), inline=True)

    # The indices are known only from the step's output. Each has NaN in the years to come.
    _, _, indices = jax.eval_shape(lambda: run_year(first, opening, usual_timing, yearly_noise[0]))
    unobserved = {
        name: jnp.full((len(is_fishing), max(index.size, 1)), jnp.nan)
        for name, index in indices.items()
    }

    def year(carried: Any, number: jax.Array) -> tuple[Any, Path]:
        state, limits, timing, history = carried
        in_force = jnp.where(is_fishing[number], limits, 0)
        state, path, indices = run_year(state, in_force, timing, yearly_noise[number])
        history = {name: rows.at[number].set(indices[name]) for name, rows in history.items()}
        seen = Monitoring(
            year=number + 1,
            areas=simulator.areas,
            limits=limits,
            opening=opening,
            indices=history,
            controls=controls.by_name(),
            seasons=simulator.seasons or (WHOLE_YEAR,),
            timing=usual_timing,
        )
        limits, timing = _next_limits(rule, seen)
        return (state, limits, timing, history), path

    carried = (first, opening, usual_timing, unobserved)
    (*_, history), path = jax.lax.scan(year, carried, jnp.arange(len(is_fishing)))
    path = path._replace(abundance=jnp.concatenate([abundance[np.newaxis], path.abundance]))
    if simulator.statistics is None:
        return path, {}
    _, data = simulator.arguments(start, controls.by_name())
    trial = Trial(_by_group(simulator, path.abundance), path.catch, history, data)
    return path, dict(simulator.statistics(trial))


def _by_group(simulator: Simulator, abundance: jax.Array) -> dict[str, jax.Array]:
    groups = dict(simulator.places.groups)
    edges = np.cumsum([len(areas) for areas in groups.values()])[:-1]
    return dict(zip(groups, jnp.split(abundance, edges, axis=1), strict=True))


def _next_limits(rule: Rule, seen: Monitoring) -> tuple[jax.Array, jax.Array]:
    """Apply the rule. Returns each area's limit, and the share of it in each season."""
    proposed, areas = rule(seen), len(seen.areas)
    shape = None if proposed is None else jnp.asarray(proposed).shape
    if shape is not None and math.prod(shape) == areas:
        return jnp.asarray(proposed, float).reshape(-1), seen.timing
    if shape == (len(seen.seasons), areas):
        by_season = jnp.asarray(proposed, float)
        is_valid = jnp.all(by_season >= 0, axis=0)  # a sum could hide a negative limit
        limits = jnp.where(is_valid, jnp.sum(by_season, axis=0), jnp.nan)
        return limits, ratio(by_season, limits[np.newaxis])

    wanted = f"a limit for each of {areas} areas"
    if len(seen.seasons) > 1:
        wanted += f", or a row of those for each of {listing(seen.seasons)}"
    given = "nothing" if shape is None else f"the shape {shape}"
    raise InputError(f"a catch rule must return {wanted}, not {given}.")
