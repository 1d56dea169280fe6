"""Find a model's `build` function, and turn faults in a user's model into plain messages."""

import contextlib
import functools
import importlib
import sys
import traceback
import types
from collections.abc import Iterator

import jax

from krillfit.errors import InputError, unknown
from krillfit.io import limits, shipped
from krillfit.io.config import FitConfig
from krillfit.io.files import Files
from krillfit.io.inputs import Inputs
from krillfit.model import Model, Parameter
from krillfit.models import SHIPPED


def build_model(config: FitConfig, files: Files, inputs: Inputs) -> Model:
    if config.has_own_model:
        build = getattr(execute(config.model, files.read(config.model)), "build", None)
        if not callable(build):
            raise InputError(
                f"{config.model} must define build(inputs), which returns a krillfit.Model."
            )
    elif config.model in SHIPPED:
        build = importlib.import_module(SHIPPED[config.model]).build
    else:
        problem = unknown("model", config.model, SHIPPED)
        raise InputError(f"{problem} For a model of your own, give the path of its .py file.")
    model = build(inputs)
    _check(model)
    return model


@functools.lru_cache(maxsize=32)  # the same function object lets compiled code be used again
def execute(path: str, source: bytes) -> types.ModuleType:
    module = types.ModuleType(f"krillfit_model_{shipped.digest(source)[:12]}")
    module.__file__ = path
    sys.modules[module.__name__] = module
    exec(compile(source, path, "exec"), module.__dict__)
    return module


def _check(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError("the model's build(inputs) must return a krillfit.Model.")
    if not all(isinstance(parameter, Parameter) for parameter in model.parameters):
        raise InputError("the model's parameters must be a list of krillfit.Parameter.")
    if not 1 <= len(model.years) <= limits.YEARS:
        raise InputError(f"a model must have between 1 and {limits.YEARS:,} years.")
    if list(model.years) != sorted({int(year) for year in model.years}):
        raise InputError("the model's years must be whole numbers, in rising order.")
    if not model.populations:
        raise InputError("the model must declare at least one group in populations.")
    for group, areas in model.populations.items():
        is_list = not isinstance(areas, str) and all(isinstance(area, str) for area in areas)
        if not is_list or not 1 <= len(set(areas)) == len(areas) <= limits.AREAS:
            raise InputError(
                f"the areas of '{group}' must be a list of 1 to {limits.AREAS} distinct names."
            )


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
