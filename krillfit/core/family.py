"""An error family of a user's own."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True)
class Family:
    """The distribution of an observation about the model's value. Give it to an `Observable`.

    Its rows keep their years, so peels, leave-out checks and LOO work as for any other family.

    Attributes:
        name: The name that a table may give in its column `family`.
        log_density: `log_density(value, expected, *parameters)`, in JAX, with all its constants.
        draw: `draw(generator, expected, *parameters)` returns a simulated value for each entry of
            `expected`, from a NumPy generator. Simulation and the self-test need it.
        cdf: `cdf(value, expected, *parameters)`, in NumPy, for quantile residuals. Without it they
            are estimated from `draw`; and without either, there are none.
        parameters: The names of the model's parameters that those functions take, in order.
        is_positive: Whether `expected` is always above zero.
    """

    name: str
    log_density: Callable[..., Any]
    draw: Callable[..., Any] | None = None
    cdf: Callable[..., Any] | None = None
    _: KW_ONLY
    parameters: Sequence[str] = ()
    is_positive: bool = True
