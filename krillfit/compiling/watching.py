"""Tell a progress display when XLA is compiling, and about how long that will take."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax

_LOWERING = "/jax/core/compile/jaxpr_to_mlir_module_duration"
_COMPILING = "/jax/core/compile/backend_compile_duration"
# XLA reports no progress. But it takes roughly this many times as long as JAX has just taken to
# write the program out, as both grow with the program's size and with the machine's slowness.
_COMPILING_PER_LOWERING = 10

# Called with the expected seconds when a compilation begins. It returns what to call at the end.
Watcher = Callable[[float], Callable[[], None]]

_watchers: list[Watcher] = []
_thread = threading.local()  # each thread may be compiling something of its own


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    _listen()
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@functools.cache
def _listen() -> None:
    jax.monitoring.register_scalar_listener(_on_start)
    jax.monitoring.register_event_duration_secs_listener(_on_end)


def _on_start(event: str, value: float, **_: Any) -> None:
    if event == _COMPILING:
        expected = _COMPILING_PER_LOWERING * getattr(_thread, "lowering", 0)
        _thread.endings = [watcher(expected) for watcher in _watchers]


def _on_end(event: str, duration_secs: float, **_: Any) -> None:
    if event == _LOWERING:
        _thread.lowering = duration_secs
    elif event == _COMPILING:
        for ending in vars(_thread).pop("endings", ()):
            ending()
