"""One trial: a model and a catch rule, taking turns year by year."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import isfunction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.compiling.constants import Constants
from krillfit.compiling.program import compiled_by_content
from krillfit.core.errors import InputError
from krillfit.core.wording import listing
from krillfit.projection.management import ratio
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
    by_season: Any = None  # the catch, as seasons × areas
    lost: Any = None  # to caps, closures and shortages, over all areas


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

    # From noise: the state, the opening limits, and with `seasons` their timing.
    begin: Callable[[Data, jax.Array], tuple[Any, ...]]
    year: Callable[..., tuple[Any, Year]]  # data, year from 0, state, limits, noise
    census: Callable[[Data, Any], jax.Array]  # state → each population
    areas: tuple[str, ...]
    first_draws: int
    yearly_draws: int
    constants: Constants
    notes: Callable[[Data, Path], Mapping[str, jax.Array]] | None = None  # kept from every trial
    lanes: int = 100  # trials are always run this many at a time
    seasons: tuple[str, ...] = ()  # its year reads the share of each limit in each as `timing`
    is_foreign: bool = False  # whether it runs a user's code


def _trial(
    world: World,
    rule: Rule,
    own: Data,
    controls: Data,
    noise: tuple[jax.Array, jax.Array],
    is_fishing: jax.Array,
) -> Path:
    data = {**world.constants, **own, **controls, "controls": controls}
    first, opening, *seasonal = world.begin(data, noise[0])
    usual = seasonal[0] if seasonal else jnp.ones((1, len(opening)))
    once = functools.partial(world.year, data | {"timing": usual}, 0, first, opening, noise[1][0])
    kinds = jax.eval_shape(once)[1].indices
    unseen = {
        name: jnp.full((len(is_fishing), max(kind.size, 1)), jnp.nan)
        for name, kind in kinds.items()
    }

    def year(carried: Any, y: jax.Array) -> tuple[Any, Any]:
        state, limits, timing, history = carried
        in_force = jnp.where(is_fishing[y], limits, 0)
        state, report = world.year(data | {"timing": timing}, y, state, in_force, noise[1][y])
        history = {name: rows.at[y].set(report.indices[name]) for name, rows in history.items()}
        seen = Monitoring(
            y + 1, world.areas, limits, opening, history, controls, world.seasons, usual
        )
        return (state, *_next_limits(rule, seen), history), (
            world.census(data, state),
            in_force,
            report,
        )

    _, (ends, limits, years) = jax.lax.scan(
        year, (first, opening, usual, unseen), jnp.arange(len(is_fishing))
    )
    path = Path(jnp.concatenate([world.census(data, first)[np.newaxis], ends]), limits, years, {})
    notes = world.notes(data, path) if world.notes else {}
    return path._replace(years=years._replace(indices={}), notes=notes)


def _next_limits(rule: Rule, seen: Monitoring) -> tuple[jax.Array, Any]:
    """Each area's limit, and its timing."""
    proposed, areas = rule(seen), len(seen.areas)
    shape = None if proposed is None else jnp.asarray(proposed).shape
    if shape is not None and math.prod(shape) == areas:
        return jnp.asarray(proposed, float).reshape(-1), seen.timing
    if shape == (len(seen.seasons), areas):
        by_season = jnp.asarray(proposed, float)
        limits = jnp.where(jnp.all(by_season >= 0, axis=0), jnp.sum(by_season, axis=0), jnp.nan)
        return limits, ratio(by_season, limits[np.newaxis])
    rows = f", or a row of those for each of {listing(seen.seasons)}" * (len(seen.seasons) > 1)
    given = "nothing" if shape is None else f"the shape {shape}"
    raise InputError(
        f"a catch rule must return a limit for each of {areas} areas{rows}, not {given}."
    )


def compiled_trials(world: World, rule: Rule, *, is_shared: bool) -> Callable[..., Path]:
    """Many trials at once. If `is_shared` they have one parameter set, and otherwise one each."""
    trials = jax.vmap(
        functools.partial(_trial, world, rule), (None if is_shared else 0, None, 0, None)
    )
    is_shipped = getattr(rule, "__module__", "").startswith("krillfit.") and isfunction(rule)
    return compiled_by_content(trials, is_foreign=world.is_foreign or not is_shipped)
