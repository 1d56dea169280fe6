"""Which of a model's data are compiled into it, and how equal data are recognised."""

import functools
import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def content_digest(tree: Any) -> str:
    """Of every text and number in nested lists and dicts, to the last bit."""
    leaves, structure = jax.tree.flatten(tree)
    digest = hashlib.sha256(repr(structure).encode())
    for leaf in leaves:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        array = np.asarray(leaf.encode() if isinstance(leaf, str) else leaf)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


class Constants(Mapping[str, Any]):
    """Values that steer the code. Equal ones share a compiled function."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        self._values = dict(values)

    @functools.cached_property
    def _digest(self) -> str:
        return content_digest(self._values)

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and self._digest == other._digest


def is_real(value: Any) -> bool:
    if isinstance(value, np.ndarray | jax.Array):
        return bool(np.issubdtype(value.dtype, np.floating))
    return isinstance(value, float)


def split_data(data: Mapping[str, Any]) -> tuple[dict[str, Any], Constants]:
    """Real numbers are arguments. Integers, flags and text may steer the code, so are constant."""
    reals = {name: np.asarray(value, float) for name, value in data.items() if is_real(value)}
    return reals, Constants({name: value for name, value in data.items() if name not in reals})
