"""One step of Foosa (Watters et al. 2013), as its original program computes it.

`data` holds the parameter file's arrays under its own column names. Places are the SSMUs and then
the boundaries; every predator stock lies on one axis.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.modelling.removals import mortality_for

Data = Mapping[str, Any]
_LEAST_MORTALITY, _MOST_MORTALITY = 1e-10, 100.0


class State(NamedTuple):
    """Histories, with the latest step in row 0."""

    krill: jax.Array  # K in each SSMU
    numbers: jax.Array  # P
    satiation: jax.Array  # E/QQmax
    demand: jax.Array  # Q
    boundaries: jax.Array  # K in each boundary, in the latest step only


class Forcing(NamedTuple):
    """What one step takes from outside."""

    boundaries: jax.Array  # at its end
    environment: jax.Array  # X
    recruitment_error: jax.Array  # ε


class Events(NamedTuple):
    catch: jax.Array
    is_closed: jax.Array  # by the threshold
    is_short: jax.Array  # more was wanted than was available
    is_capped: jax.Array  # F reached its cap
    eaten: jax.Array  # grams, by each stock
    recruits: jax.Array


def power(base: jax.Array, exponent: jax.Array) -> jax.Array:
    """base^exponent, with a finite derivative at a base of zero."""
    at_zero = jnp.where(exponent > 0, 0, jnp.where(exponent == 0, 1, jnp.inf))
    return jnp.where(base == 0, at_zero, jnp.exp(exponent * jnp.log(jnp.where(base == 0, 1, base))))


def _ratio(top: jax.Array, bottom: jax.Array, otherwise: float = 0) -> jax.Array:
    return jnp.where(bottom > 0, top / jnp.where(bottom > 0, bottom, 1), otherwise)


def _response(data: Data, season: int | slice, density: jax.Array) -> jax.Array:
    """f(d): Type II where Qq is 0, and Type III above."""
    exponent = 1 + data["Qq"][season]
    rising = power(density, exponent)
    return _ratio(rising, data["half_saturation"][season] + rising)


def prepared(data: Data, *, is_fished: Any) -> dict[str, Any]:
    """The file's arrays, with all that can be worked out before the first step."""
    breeds = data["Ralpha"] > 0
    peak_ratio = jnp.where(breeds, data["RRpeak"] / jnp.where(breeds, data["Ralpha"], 1), 1)
    competition = data["competition"].at[:, -1].multiply(is_fished)
    return {
        **data,
        "shares": _ratio(data["foraging"], jnp.sum(data["foraging"], axis=-1, keepdims=True)),
        "half_saturation": power(data["Qk5"], 1 + data["Qq"]),
        "G": jnp.log(peak_ratio) / (jnp.log(data["RSpeak"]) - 1),
        "survival": jnp.exp(-data["M"]),
        "hunger": -data["M"] / jnp.log(data["Mswitch"]),
        "access": _ratio(competition, jnp.max(competition, axis=1, keepdims=True)),
        "outflow": jnp.sum(data["movement"], axis=-1),
    }


def _densities(data: Data, counts: jax.Array) -> jax.Array:
    return counts * data["wbar"] / data["area"]


def initial_state(data: Data) -> State:
    ssmus, seasons = len(data["density"]), len(data["M"])
    krill = data["density"] * data["area"][:ssmus] / data["wbar"][:ssmus]
    density = _densities(data, jnp.concatenate([krill, data["boundaries"][0]]))
    # The original starts from the raw foraging shares, and from shares that sum to one thereafter.
    by_season = _response(data, slice(None), data["foraging"] @ density)
    depth = int(np.max(data["lag"], initial=seasons))
    past = (data["first_season"] - 1 - np.arange(depth)) % seasons
    demand = (data["QQmax"] * by_season)[past[:seasons]]
    grams_each = jnp.where(data["is_demand"] > 0, data["wbar"][data["home"]] * demand[-1], 1)
    return State(
        krill=jnp.tile(krill, (data["krill_lag"], 1)),
        numbers=jnp.tile(data["initial"] / grams_each, (depth, 1)),
        satiation=by_season[past],
        demand=demand,
        boundaries=data["boundaries"][0],
    )


def step(
    data: Data, season: int, state: State, forcing: Forcing, allocation: jax.Array
) -> tuple[State, Events]:
    """`allocation` is Θ."""
    ssmus = state.krill.shape[1]
    krill, numbers = jnp.concatenate([state.krill[0], state.boundaries]), state.numbers[0]
    density, shares = _densities(data, krill), data["shares"][season]
    appetite = _response(data, season, shares @ density)
    demand = data["QQmax"][season] * appetite

    is_closed = (allocation > 0) & (density[:ssmus] < data["threshold"])
    planned = jnp.where(is_closed, 0, allocation)
    wanted = ((numbers * demand) @ shares).at[:ssmus].add(planned)
    is_short = wanted > data["available"] * krill
    removed = jnp.where(is_short, data["available"] * krill, wanted)
    # In a shortage each competitor gets its share λ·c; otherwise, all that it wants.
    met = jnp.where(
        is_short[:, np.newaxis], _ratio(removed, wanted)[:, np.newaxis] * data["access"], 1
    )
    satiation = appetite * jnp.sum(shares * met.T[data["competitor"]], axis=1)

    mortality = _baranov_root(data, season, _ratio(removed, krill, 1)[:ssmus])
    survivors, recruits = _next_numbers(data, season, state, satiation)
    history = {
        "krill": _next_krill(data, season, state, forcing, krill, mortality),
        "numbers": survivors + recruits,
        "satiation": satiation,
        "demand": demand,
    }
    shifted = {
        name: jnp.concatenate([row[np.newaxis], getattr(state, name)[:-1]])
        for name, row in history.items()
    }
    return State(**shifted, boundaries=forcing.boundaries), Events(
        catch=planned * met[:ssmus, -1],
        is_closed=is_closed,
        is_short=is_short[:ssmus],
        is_capped=mortality >= _MOST_MORTALITY,
        eaten=numbers * data["QQmax"][season] * satiation * data["wbar"][data["home"]],
        recruits=recruits,
    )


def _baranov_root(data: Data, season: int, share: jax.Array) -> jax.Array:
    """The F that removes this share of each SSMU's krill, while others die or leave."""
    other = data["M0"][season] + data["outflow"][season, : len(share)]

    def removed(rate: jax.Array) -> jax.Array:
        return rate / (rate + other) * -jnp.expm1(-(rate + other))

    return mortality_for(removed, share, _LEAST_MORTALITY, _MOST_MORTALITY)


def _next_krill(
    data: Data, season: int, state: State, forcing: Forcing, krill: jax.Array, mortality: jax.Array
) -> jax.Array:
    ssmus, parents = len(mortality), state.krill[-1]
    total = data["outflow"][season].at[:ssmus].add(mortality + data["M0"][season])
    arrivals = _ratio(krill * -jnp.expm1(-total), total) @ data["movement"][season]
    recruits = data["krill_Ralpha"][season] * _ratio(parents, data["krill_Rbeta"][season] + parents)
    recruits *= jnp.exp(
        forcing.recruitment_error + data["krill_Rphi"][season] * forcing.environment
    )
    return (krill * jnp.exp(-total) + arrivals)[:ssmus] + recruits


def _next_numbers(
    data: Data, season: int, state: State, satiation: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Survivors, and recruits."""
    survival = data["survival"][season]
    if data["has_anomaly"]:
        acts = data["Mprop"][season] > 0
        fed = power(jnp.where(acts, satiation, 1), data["hunger"][season])
        survival += data["Mprop"][season] * (fed - survival)
    survivors = state.numbers[0] * survival
    if not data["is_breeding"][season]:
        return survivors, jnp.zeros_like(survivors)

    stocks, born = np.arange(len(satiation)), data["lag"] - 1
    parents, exponent = state.numbers[born, stocks], data["G"][season]
    breeders = parents * power(state.satiation[born, stocks], data["Rphi"][season])
    juveniles = jnp.where(
        data["Ralpha"][season] > 0, state.satiation[np.maximum(born - 1, 0), stocks], 1
    )
    recruits = data["Ralpha"][season] * power(breeders, exponent) * power(juveniles, data["Jphi"])
    return survivors, recruits * jnp.exp(-exponent * parents / data["RSpeak"][season])


def breeding_effort(data: Data, state: State) -> jax.Array:
    """The share of each stock that bred in the last year, summed over its breeding seasons."""
    seasons = len(data["M"])
    past = (data["first_season"] - 1 - np.arange(seasons)) % seasons
    effort = power(state.satiation[:seasons], data["Rphi"][past])
    return jnp.sum(jnp.where(data["Ralpha"][past] > 0, effort, 0), axis=0)
