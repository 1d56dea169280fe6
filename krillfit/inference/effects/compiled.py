"""The pure functions of random effects, compiled once for each structure."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from krillfit.compiling.jit import jit
from krillfit.inference.effects import factor, marginal, newton
from krillfit.inference.objective.joint import Structure


class Compiled(NamedTuple):
    """Each compiles when it is first called."""

    products: Callable[..., Any]
    settled: Callable[..., newton.Descent]
    chord: Callable[..., Any]
    marginal: Any  # it may be compiled ahead of its first call
    variances: Callable[..., Any]
    quantity_spreads: Callable[..., Any]
    location_spreads: Callable[..., Any]
    drawn: Callable[..., Any]
    slope_in_noise: Callable[..., Any]
    coloured: Callable[..., Any]


@functools.lru_cache(maxsize=32)
def compiled(structure: Structure) -> Compiled:
    def own(function: Callable[..., Any], *first: Any) -> Any:
        return jit(functools.partial(function, *first, structure))

    return Compiled(
        own(marginal.products),
        own(newton.settled),
        own(newton.chord),
        own(marginal.marginal),
        jit(marginal.variances, static_argnums=2),
        own(marginal.spreads, lambda found: found.quantities),
        own(marginal.spreads, lambda found: found.comparison.location),
        own(marginal.drawn),
        own(marginal.slope_in_noise),
        jit(factor.coloured),
    )
