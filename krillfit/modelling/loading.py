"""Find a model's `build` function, shipped or a user's, and check what it returns."""

import contextlib
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

from krillfit.core import limits, registry
from krillfit.core.errors import InputError, unknown
from krillfit.core.family import Family
from krillfit.core.future import Future
from krillfit.core.labels import Trajectories
from krillfit.core.model import Model, Observable
from krillfit.inputs.config import FitConfig
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Inputs
from krillfit.likelihood.families import FAMILIES, NAMES
from krillfit.modelling.markov_future import with_markov_future


@contextlib.contextmanager
def model_module(config: FitConfig, files: Files) -> Iterator[ModuleType]:
    """The module that has `build`. A user's is run afresh, and its faults are named."""
    if files.model is not None:
        module, given = ModuleType("model"), files.model
        module.build = given if callable(given) else lambda _: given  # type: ignore[attr-defined]
        yield module
    elif config.has_own_model:
        with files.script(config.model).running() as module:
            if not callable(getattr(module, "build", None)):
                raise InputError(
                    f"{config.model} must define build(inputs), which returns a krillfit.Model."
                )
            yield module
    elif config.model in registry.MODELS:
        yield registry.module(config.model)
    else:
        problem = unknown("model", config.model, registry.MODELS)
        raise InputError(f"{problem} For a model of your own, give the path of its .py file.")


def build_model(module: ModuleType, inputs: Inputs) -> Model:
    model = module.build(inputs)
    check_model(model)
    return with_markov_future(model)


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise InputError("the model's build(inputs) must return a krillfit.Model.")
    if not 1 <= len(model.years) <= limits.YEARS:
        raise InputError(f"a model must have between 1 and {limits.YEARS:,} years.")
    if list(model.years) != sorted({int(year) for year in model.years}):
        raise InputError("the model's years must be whole numbers, in rising order.")
    if not (model.populations or model.observables):
        raise InputError("the model must declare at least one group in populations.")
    for label in set(model.assumed) - set(model.margins):
        raise InputError("the model assumes an " + unknown("margin", label, model.margins))
    if not all(map(callable, model.terms.values())):
        raise InputError("each of the model's terms must be a function of p, the output and data.")
    for name, each in model.observables.items():
        _check_observable(model, name, each)
    others = {name: each.areas for name, each in model.observables.items()}
    for group, areas in {**model.populations, **others}.items():
        is_list = not isinstance(areas, str) and all(isinstance(area, str) for area in areas)
        if not is_list or not 1 <= len(set(areas)) == len(areas) <= limits.AREAS:
            raise InputError(
                f"the areas of '{group}' must be a list of 1 to {limits.AREAS} distinct names."
            )


def _check_observable(model: Model, name: str, observable: object) -> None:
    if not isinstance(observable, Observable):
        raise InputError(f"the model's observable '{name}' must be a krillfit.Observable.")
    if isinstance(observable.family, Family):
        _check_family(model, observable.family)
    elif NAMES.find(observable.family) is None:
        raise InputError(
            f"the observable {name}: " + unknown("family", observable.family, FAMILIES)
        )
    if observable.bins is not None:
        _check_bins(model, name, observable)
    for relation, group in {"the share of": observable.share_of, "of": observable.of}.items():
        if group not in (None, *model.populations):
            problem = unknown("population", str(group), model.populations)
            raise InputError(f"the observable {name} is {relation} an {problem}")
    if list(model.populations.get(name, observable.areas)) != list(observable.areas):
        raise InputError(f"{name} has other areas as an observable than as a population.")


def _check_family(model: Model, family: Family) -> None:
    if NAMES.find(family.name):
        raise InputError(f"krillfit has a family {family.name} already. Give yours another name.")
    others = (each.family for each in model.observables.values() if isinstance(each.family, Family))
    if any(other.name == family.name and other != family for other in others):
        raise InputError(f"the model has two families with the name {family.name}.")
    known = [parameter.name for parameter in model.parameters]
    for name in family.parameters:
        if name not in known:
            raise InputError(f"the family {family.name} has an {unknown('parameter', name, known)}")


def _check_bins(model: Model, name: str, observable: Observable) -> None:
    if not isinstance(observable.bins, Mapping) or len(observable.bins) != 1:
        raise InputError(f'the bins of {name} must be one axis, as in {{"age": range(1, 8)}}.')
    labels = Trajectories(model).bins[name]
    if not 1 <= len(set(labels)) == len(labels) <= limits.BINS:
        raise InputError(f"{name} must have 1 to {limits.BINS} distinct bins.")
    if name in model.populations or observable.weights:
        raise InputError(f"{name} has bins, so it cannot be a population or have weights.")


def earlier_settings(model: str) -> dict[str, Any]:
    """For each setting that a shipped model has gained, the value that it behaved as before."""
    module = registry.module(model) if model in registry.MODELS else None
    return dict(getattr(module, "EARLIER_SETTINGS", {}))


def future_of(model: Model, inputs: Inputs, years: int) -> Future:
    future = model.future(inputs, years) if callable(model.future) else model.future
    if not isinstance(future, Future):
        raise InputError("this model cannot be projected. Give it future=krillfit.Future(...).")
    if future.fished not in model.populations:
        problem = unknown("group", future.fished, model.populations)
        raise InputError(f"the future fishes an {problem}")
    return future
