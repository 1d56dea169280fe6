"""A figure that only one model or study has. It gives the numbers, and reports draw them."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Curve:
    """One line of a `Chart`, with an optional band. Curves with the same `panel` share axes."""

    label: str
    x: ArrayLike
    y: ArrayLike
    band: tuple[ArrayLike, ArrayLike] | None = None
    panel: str = ""


@dataclass(frozen=True)
class Chart:
    """The numbers and the words of a figure. If it is `stacked`, its curves are added up."""

    title: str
    caption: str
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    stacked: bool = False
