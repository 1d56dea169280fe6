"""Find a model's `build` function, and turn faults in a user's model into plain messages."""

import contextlib
import functools
import sys
import traceback
import types
from collections.abc import Iterator

import jax

from krillfit.core.errors import InputError
from krillfit.inputs import shipped


@functools.lru_cache(maxsize=32)  # the same function object lets compiled code be used again
def execute(path: str, source: bytes) -> types.ModuleType:
    module = types.ModuleType(f"krillfit_model_{shipped.digest(source)[:12]}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    exec(compile(source, path, "exec"), module.__dict__)
    return module


@contextlib.contextmanager
def blaming(path: str) -> Iterator[None]:
    """Report an exception that passes through a user's file by its line there."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == path]
        if isinstance(error, SyntaxError) and error.filename == path:
            lines.append(error.lineno)
        if not lines:
            raise
        reason = str(error).strip().split("\n")[0]
        if isinstance(error, jax.errors.JAXTypeError | jax.errors.TracerIntegerConversionError):
            reason += " Use jax.numpy, with jnp.where in place of `if`."
        raise InputError(f"{path}, line {lines[-1]}: {type(error).__name__}: {reason}") from error
