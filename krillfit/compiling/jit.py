"""`jax.jit`, with the options of XLA that suit krillfit's models."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from krillfit.compiling import cache

# The arrays inside a loop over years are small. Threads cost more than they save on those, and
# so does hard work by the compiler.
_OPTIONS: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
}
# A loop over many points or directions is the exception: it is quick only once it is vectorised.
_VECTORISED_OPTIONS: dict[str, Any] = _OPTIONS | {
    "xla_backend_optimization_level": 3,
    "xla_cpu_prefer_vector_width": 512,
}

# Every result is waited for at once, so handing a run to another thread only delays it.
jax.config.update("jax_cpu_enable_async_dispatch", False)


def jit(function: Callable[..., Any], *, vectorised: bool = False, **arguments: Any) -> Any:
    """Compile `function` when it is first called. `arguments` are those of `jax.jit`."""
    return jax.jit(function, compiler_options=_usable_options(vectorised), **arguments)


def jit_on_first_call(**options: Any) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """`jit` as a decorator. `jit` itself starts JAX's back end, which an import must not do."""

    def decorate(function: Callable[..., Any]) -> Callable[..., Any]:
        compiled = functools.cache(lambda: jit(function, **options))
        return functools.wraps(function)(lambda *arguments: compiled()(*arguments))

    return decorate


@functools.cache
def _usable_options(vectorised: bool) -> dict[str, Any]:
    """XLA's options come and go between releases, so one that it refuses is left out."""
    cache.switch_on()
    options = dict(_VECTORISED_OPTIONS if vectorised else _OPTIONS)
    trial = jax.jit(lambda x: x).lower(0.0)
    while options:
        try:
            trial.compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            named = [name for name in options if name in str(error)]
            del options[min(named or options)]
    return options
