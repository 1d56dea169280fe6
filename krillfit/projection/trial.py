"""One trial: a model and a catch rule, taking turns year by year."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import isfunction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.compiling import Constants, compiled_by_content
from krillfit.core.errors import InputError
from krillfit.projection.rules import Monitoring, Rule

Data = Mapping[str, Any]


class Year(NamedTuple):
    """What a model reports of one year. Catches have an entry for each fished area."""

    krill: Any  # each krill population, averaged over the ends of the year's steps
    catch: Any
    allowed: Any  # before any closure or shortage
    open_steps: Any  # those with a catch allowed
    closed_steps: Any  # those of them in which a threshold stopped the fishery
    indices: Mapping[str, jax.Array]  # as observed, for the rule


def pulse_year(
    krill: jax.Array, catch: jax.Array, limits: jax.Array, /, **indices: jax.Array
) -> Year:
    """A year of one step, with no threshold."""
    return Year(krill, catch, limits, limits > 0, jnp.zeros_like(limits), indices)


class Path(NamedTuple):
    """A whole trial. All but `notes` have a row for each year."""

    abundance: Any  # each population at the start, and then at the end of each year
    limits: Any
    years: Year
    notes: Mapping[str, Any]


@dataclass(frozen=True)
class World:
    """A model as projections need it: pure JAX functions, and all that is compiled into them.

    Their `data` holds `constants`, a parameter set's own numbers and the scenario's controls.
    Their `noise` is a vector of standard normal numbers.
    """

    begin: Callable[[Data, jax.Array], tuple[Any, jax.Array]]  # noise → state, opening limits
    year: Callable[..., tuple[Any, Year]]  # data, year from 0, state, limits, noise
    census: Callable[[Data, Any], jax.Array]  # state → each population
    areas: tuple[str, ...]
    first_draws: int
    yearly_draws: int
    constants: Constants
    notes: Callable[[Data, Path], Mapping[str, jax.Array]] | None = None  # kept from every trial
    lanes: int = 100  # trials are always run this many at a time


def _trial(
    world: World,
    rule: Rule,
    own: Data,
    controls: Data,
    noise: tuple[jax.Array, jax.Array],
    is_fishing: jax.Array,
) -> Path:
    data = {**world.constants, **own, **controls}
    first, opening = world.begin(data, noise[0])
    kinds = jax.eval_shape(lambda: world.year(data, 0, first, opening, noise[1][0]))[1].indices
    unseen = {name: jnp.full((len(is_fishing), len(opening)), jnp.nan) for name in kinds}

    def year(carried: Any, y: jax.Array) -> tuple[Any, Any]:
        state, limits, history = carried
        in_force = jnp.where(is_fishing[y], limits, 0)
        state, report = world.year(data, y, state, in_force, noise[1][y])
        history = {name: rows.at[y].set(report.indices[name]) for name, rows in history.items()}
        following = _next_limits(
            rule, Monitoring(y + 1, world.areas, limits, opening, history, controls)
        )
        return (state, following, history), (world.census(data, state), in_force, report)

    _, (ends, limits, years) = jax.lax.scan(
        year, (first, opening, unseen), jnp.arange(len(is_fishing))
    )
    path = Path(jnp.concatenate([world.census(data, first)[np.newaxis], ends]), limits, years, {})
    notes = world.notes(data, path) if world.notes else {}
    return path._replace(years=years._replace(indices={}), notes=notes)


def _next_limits(rule: Rule, seen: Monitoring) -> jax.Array:
    proposed = rule(seen)
    if proposed is None or jnp.asarray(proposed).size != len(seen.areas):
        given = "nothing" if proposed is None else f"the shape {jnp.asarray(proposed).shape}"
        raise InputError(
            f"a catch rule must return a limit for each of {len(seen.areas)} areas, not {given}."
        )
    return jnp.asarray(proposed, float).reshape(-1)


def compiled_trials(world: World, rule: Rule, *, is_shared: bool) -> Callable[..., Path]:
    """Many trials at once. If `is_shared` they have one parameter set, and otherwise one each."""
    trials = jax.vmap(
        functools.partial(_trial, world, rule), (None if is_shared else 0, None, 0, None)
    )
    is_shipped = getattr(rule, "__module__", "").startswith("krillfit.") and isfunction(rule)
    return compiled_by_content(trials, is_foreign=not is_shipped)
