"""How hard to search, and what to profile."""

import numbers
from dataclasses import dataclass

from krillfit.core import limits
from krillfit.core.errors import InputError


@dataclass(frozen=True)
class Options:
    starts: int
    seed: int
    level: float
    profile: bool

    def __post_init__(self) -> None:
        check_count("starts", self.starts, 1, limits.STARTS)
        check_seed(self.seed)
        check_level(self.level)


def check_count(name: str, value: int, least: int, most: int) -> None:
    if not (isinstance(value, numbers.Integral) and least <= value <= most):
        raise InputError(f"{name} is {value}, but must be a whole number from {least} to {most:,}.")


def check_seed(seed: int) -> None:
    check_count("seed", seed, 0, 2**32 - 1)


def check_level(level: float) -> None:
    if not 0.01 <= level <= 0.999999:
        raise InputError(
            f"level is {level}, but must be a share from 0.01 to 0.999999, such as 0.95."
        )
