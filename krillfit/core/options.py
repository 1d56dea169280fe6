"""The range of each option that the commands and the public functions share."""

import numbers
from collections.abc import Mapping
from typing import Any

from krillfit.core import limits
from krillfit.core.errors import InputError

_COUNTS = {
    "seed": (0, 2**32 - 1),
    "starts": (1, limits.STARTS),
    "points": (4, limits.CURVE_POINTS),
    "chains": (2, limits.CHAINS),
    "warmup": (20, limits.DRAWS),
    "draws": (10, limits.DRAWS),
    "max_depth": (1, 15),
    "jitters": (1, limits.REPLICATES),
    "peels": (1, limits.REPLICATES),
    "replicates": (1, limits.REPLICATES),
    "sets": (1, limits.EXPORTED_DRAWS),
    "years": (1, limits.PROJECTED_YEARS),
    "trials": (2, limits.TRIALS),
    "batch": (1, limits.TRIALS),
}
_SHARES = {
    "level": (0.01, 0.999999, 0.95),
    "risk": (0.001, 0.999, 0.1),
    "target_accept": (0.5, 1 - 1e-15, 0.9),
}


def check_options(given: Mapping[str, Any], **ranges: str) -> None:
    """Check any of a function's arguments that has a range. `ranges` gives one another's range."""
    for name, value in given.items():
        if value is None:
            continue
        if name in _COUNTS:
            least, most = _COUNTS[ranges.get(name, name)]
            if not (isinstance(value, numbers.Integral) and least <= int(value) <= most):
                raise InputError(
                    f"{name} is {value}, but must be a whole number from {least} to {most:,}."
                )
        if name in _SHARES and not _SHARES[name][0] <= value <= _SHARES[name][1]:
            low, _, usual = _SHARES[name]
            raise InputError(
                f"{name} is {value}, but must be a share from {low} to under 1, such as {usual}."
            )
