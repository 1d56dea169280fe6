"""From a conditioned parameter set, through its model's `Future`, to the start of its trials."""

from __future__ import annotations

import collections
import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from krillfit.compiling.constants import Constants, split_data
from krillfit.compiling.program import compiled_by_content
from krillfit.core.errors import InputError, unknown
from krillfit.core.future import Future
from krillfit.core.model import Floats, Model
from krillfit.modelling.collapse import has_collapsed
from krillfit.models.scotia_sea import subareas_of
from krillfit.projection.future_world import WHOLE_YEAR, Binding, Own, values_of
from krillfit.projection.management import Fishery
from krillfit.projection.study import Conditioned, Start
from krillfit.projection.tally import Layout

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs


def future_of(model: Model, inputs: Inputs, years: int) -> Future:
    future = model.future(inputs, years) if callable(model.future) else model.future
    if not isinstance(future, Future):
        raise InputError("this model cannot be projected. Give it future=krillfit.Future(...).")
    if future.fished not in model.populations:
        raise InputError(
            "the future fishes an " + unknown("group", future.fished, model.populations)
        )
    return future


def spread(inputs: Inputs, name: str, usual: float, most: float = 3) -> float:
    """A setting for the size of some noise. With `noise` off it is zero, and corrects no bias."""
    return inputs.setting(name, usual, least=0, most=most) * inputs.setting("noise", True)


def assessment_cvs(inputs: Inputs) -> Floats:
    return np.array([spread(inputs, f"cv[{name}]", 0.2, 5) for name in ("biomass", "share")])


@dataclass
class Starter:
    """What sets have in common is worked out, and compiled, once."""

    inputs: Inputs
    years: int
    has_first_errors: bool
    is_reassessed: bool
    is_collapse_lasting: bool  # whether a stock that fell and recovered is still left unscored
    _models: dict[int, tuple[Future, dict[str, Any], Any, Any]] = field(default_factory=dict)
    _bindings: dict[Binding, tuple[Binding, Any]] = field(default_factory=dict)

    def start(self, one: Conditioned) -> tuple[Start, Mapping[str, Floats]]:
        """With each area's weight under each allocation."""
        model, is_noisy = one.model, self.inputs.setting("noise", True)
        future, reals, (places, constants), begin = self._prepared(one)
        effects, output = one.run()
        groups = {future.fished: model.populations[future.fished], **model.populations}
        areas, pairs = groups[future.fished], [(g, area) for g in groups for area in groups[g]]
        past = latest = np.vstack([output[group] for group in groups])
        if model.seasons:
            latest = np.vstack([output["steps"][group] for group in groups])
        before = latest[: len(areas), -(model.seasons.count if model.seasons else 1) :].mean(axis=1)
        has_errors = self.has_first_errors or self.is_reassessed
        own = Own(
            one.values,
            effects,
            reals,
            jax.device_get(begin(one.values, effects, output)),
            latest[:, -1],
            _timing(future, len(areas), is_foreign=one.is_foreign),
            assessment_cvs(self.inputs) if has_errors else np.zeros(2),
        )
        binding, weigh = self._bound(
            Binding(
                future.step,
                future.shares,
                tuple((group, tuple(homes)) for group, homes in groups.items()),
                tuple((name, tuple(each.areas)) for name, each in model.observables.items()),
                tuple(future.seasons),
                tuple(
                    (name, (s,) if isinstance(s, int) else s) for name, s in future.noise.items()
                ),
                places,
                constants,
                repr([np.shape(leaf) for leaf in jax.tree.leaves(own)]),
                is_noisy,
                self.has_first_errors,
                self.is_reassessed,
                one.is_foreign,
            )
        )
        regions = subareas_of(list(areas))
        if one.is_foreign or sum(map(len, regions.values())) < len(areas):
            regions |= _regions(model, areas)
        layout = Layout(pairs, model.years[-1], regions, int(model.seasons is not None))
        fallen = has_collapsed(past if self.is_collapse_lasting else past[:, [0, -1]])
        start = Start(binding.world, layout, {"own": own}, before, fallen, one.number)
        return start, jax.device_get(weigh(own))

    @property
    def warnings(self) -> list[str]:
        """Those of the futures of all the sets that have been started."""
        futures = (future for future, *_ in self._models.values())
        return list(dict.fromkeys(text for future in futures for text in future.warnings))

    def fishery(self, one: Conditioned, allocations: list[str]) -> Fishery:
        future, model = self._prepared(one)[0], one.model
        areas = list(model.populations[future.fished])
        regions = subareas_of(areas) | _regions(model, areas)
        return Fishery(
            areas, regions, model.area_aliases, future.seasons or [WHOLE_YEAR], allocations
        )

    def _prepared(self, one: Conditioned) -> tuple[Future, dict[str, Any], Any, Any]:
        if id(one.model) not in self._models:
            future = future_of(one.model, self.inputs, self.years)
            reals, constants = split_data({**one.model.data, **future.data})

            def begin(values: Any, effects: Any, output: Any) -> Any:
                return future.start(values_of(one.places, values, effects), output)

            compiled = compiled_by_content(begin, is_foreign=one.is_foreign)
            self._models[id(one.model)] = (
                future,
                reals,
                (Constants(one.places), constants),
                compiled,
            )
        return self._models[id(one.model)]

    def _bound(self, binding: Binding) -> tuple[Binding, Any]:
        if binding not in self._bindings:
            weigh = functools.partial(_weights, binding)
            self._bindings[binding] = (
                binding,
                compiled_by_content(weigh, is_foreign=binding.is_foreign),
            )
        return self._bindings[binding]


def _weights(binding: Binding, own: Own) -> Mapping[str, Any]:
    """JAX would sort a plain dict."""
    return collections.OrderedDict(binding.weights(own, {}, own.state, own.census))


def _regions(model: Model, areas: Any) -> dict[str, list[str]]:
    found = {name: [a for a in areas if a in own] for name, own in model.regions.items()}
    return {name: own for name, own in found.items() if own and name not in areas}


def _timing(future: Future, areas: int, *, is_foreign: bool) -> Floats:
    """A Foosa file may take more or less than the whole catch, as the original allows."""
    shape = (len(future.seasons) or 1, areas)
    if future.timing is None:
        return np.full(shape, 1 / shape[0])
    timing = np.asarray(future.timing, float)
    if timing.shape not in (shape, shape[:1]):
        raise InputError(f"the future's timing has the shape {timing.shape}, not seasons × areas.")
    if is_foreign and not ((timing >= 0).all() and np.allclose(timing.sum(axis=0), 1)):
        raise InputError("the future's timing must be shares that add up to 1 in each area.")
    return np.broadcast_to(timing.reshape(shape[0], -1), shape).copy()
