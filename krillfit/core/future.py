"""What a model declares so that it can be projected."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Future:
    """One year, as a pure JAX function: `step(p, data, state, catch, noise)`.

    `start(p, output)` takes the first state from a run of the dynamics. `catch` has an entry for
    each area of the population `fished`, in a row for each of `seasons` if there are any. `noise`
    holds standard normal numbers, of the names and shapes given here. `data` is the model's with
    this one's added, and with the strategy's `controls`.

    A step returns the next state and a dict. That has each population a year on, and the `catch`
    taken. A rule may read any population or observable in it, and any of its dict `indices`. It may
    also say where a threshold `closed` the fishery, and give the year's `mean_stock`; and the catch
    `allowed`, if it sets that for itself.

    `shares(p, data, state)` gives each area's weight under each named allocation, of which "stock"
    is the fished stock in the unit of the catch. `timing` is the share of an area's catch that is
    taken in each season, unless a strategy says otherwise. Every projection shows the `warnings`.
    """

    step: Callable[..., tuple[Any, Mapping[str, Any]]]
    start: Callable[[Any, Mapping[str, Any]], Any]
    fished: str = "krill"
    noise: Mapping[str, int | tuple[int, ...]] = field(default_factory=dict)
    seasons: Sequence[str] = ()
    timing: Any = None
    shares: Callable[..., Mapping[str, Any]] | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
