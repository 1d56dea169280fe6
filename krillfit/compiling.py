"""How JAX functions are compiled here, and what is compiled into them."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

# Threads cost more than they save on the small arrays inside a loop over years.
COMPILER_OPTIONS: dict[str, str | bool] = {"xla_cpu_multi_thread_eigen": False}


class Constants(Mapping[str, Any]):
    """Values that steer the code. Equal ones share a compiled function."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)
        self._text = repr({k: v.tolist() if hasattr(v, "tolist") else v for k, v in values.items()})

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(self._text)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and self._text == other._text


def is_real(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return bool(np.issubdtype(value.dtype, np.floating))
    return isinstance(value, float)


def split_data(data: Mapping[str, Any]) -> tuple[dict[str, Any], Constants]:
    """Real numbers are arguments. Integers, flags and text may steer the code, so are constant."""
    reals = {name: np.asarray(value, float) for name, value in data.items() if is_real(value)}
    return reals, Constants({name: value for name, value in data.items() if name not in reals})
