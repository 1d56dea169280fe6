"""How JAX functions are compiled here, and what is compiled into them."""

import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import numpy as np

from krillfit.core import compile_cache

# The arrays inside a loop over years are small. Threads cost more than they save on those, and
# so does hard work by the compiler.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}


def jit(function: Callable[..., Any], **arguments: Any) -> Any:
    return jax.jit(function, compiler_options=_usable_options(), **arguments)


def compiled_for_constants(function: Callable[..., Any]) -> Callable[..., Any]:
    """A decorator for a function whose first argument is compiled in. It compiles when called."""
    compiled = functools.cache(lambda: jit(function, static_argnums=0))
    return functools.wraps(function)(lambda *arguments: compiled()(*arguments))


@functools.cache
def _usable_options() -> dict[str, Any]:
    """XLA's options come and go between releases, so one that it refuses is left out."""
    compile_cache.switch_on()
    options, trial = dict(_OPTIONS), jax.jit(lambda x: x).lower(0.0)
    while options:
        try:
            trial.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            options.pop(next((name for name in options if name in str(error)), min(options)))
    return options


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
