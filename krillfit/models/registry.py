"""Find a model's `build` function, shipped or a user's, and check what it returns."""

import importlib

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Model, Parameter
from krillfit.inputs.config import FitConfig
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Inputs
from krillfit.inputs.user_code import execute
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
