"""What a model declares so that it can be projected."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from krillfit.core.errors import InputError
from krillfit.core.registry import USUAL_FISHED

Step = Callable[..., tuple[Any, Mapping[str, Any]]]


def unwritten(*_: Any) -> Any:
    """Stands for a `step` or a `start` that the model's Markov processes are to give."""
    raise InputError("the Future needs a step and a start, unless the model has a Markov process.")


@dataclass(frozen=True)
class Future:
    """How a model goes on beyond its last year. All of its functions are pure JAX.

    A model with `Markov` processes needs no `step`, `start` or `noise`, as those give them.

    Attributes:
        step: `step(p, data, state, catch, noise)` runs one year. `catch` has an entry for each
            fished area, in a row for each of `seasons` if there are any. `data` is the model's,
            with this one's added and with the scenario's `controls`.

            It returns the next state and a dict. The dict has each population a year on, and the
            `catch` that was taken. A catch rule may read any population or observable in it, and
            any entry of its dict `indices`. It may also say where a threshold `closed` the
            fishery, give the year's `mean_stock`, and give the catch `allowed` if the model sets
            that for itself. Harvest rates are over the share named "stock", unless the dict has
            a `starting_stock` in the unit of the catch.
        start: `start(p, output)` takes the first state from a run of the dynamics. In a robustness
            test `p` has the future's values, so take from `output` whatever the past has fixed.
        fished: The group that the catch is taken from.
        noise: The name and shape of each array of standard normal numbers that a step needs.
        seasons: The names of the fishing seasons in a year.
        timing: The share of an area's catch that is taken in each season, unless a strategy says
            otherwise. The shares add up to 1, unless `is_timing_whole` is false.
        shares: `shares(p, data, state)` gives each area's weight under each named allocation.
            The one named "stock" is the fished stock, in the unit of the catch.
        data: Further data for `step`.
        warnings: Texts that every projection shows.
        burn_in: `burn_in(p, data, state, noise)` gives each trial a random first state of its
            own. It returns that state, and a dict of the populations.
        burn_in_noise: The number of standard normal numbers in that function's `noise`.
        spawning: For CCAMLR's decision rule, the key in a step's dict of the spawning stock.
        unexploited: For that rule, the stock before exploitation. A number is how many unfished
            years the stock needs to forget its past; the medians at their end are then taken. Or
            `unexploited(p, output)` returns that spawning stock and that fished stock.
        is_last_year_fished: Whether the last state is after the catch of the model's last year, so
            that the first projected catch is a year later.
    """

    step: Step = unwritten
    start: Callable[[Any, Mapping[str, Any]], Any] = unwritten
    fished: str = USUAL_FISHED
    noise: Mapping[str, int | tuple[int, ...]] = field(default_factory=dict)
    seasons: Sequence[str] = ()
    timing: Any = None
    shares: Callable[..., Mapping[str, Any]] | None = None
    data: Mapping[str, Any] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    burn_in: Step | None = None
    burn_in_noise: int = 0
    is_timing_whole: bool = True
    spawning: str | None = None
    unexploited: int | Callable[[Any, Mapping[str, Any]], tuple[Any, Any]] | None = None
    is_last_year_fished: bool = False
