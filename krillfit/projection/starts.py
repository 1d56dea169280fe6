"""From a parameter set, through its model's `Future`, to the start of its trials."""

from __future__ import annotations

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from krillfit.compiling.constants import Constants, split_data
from krillfit.compiling.program import compiled_by_content
from krillfit.core import registry
from krillfit.core.errors import InputError
from krillfit.core.future import Future
from krillfit.core.model import Floats, Model
from krillfit.core.study import Study
from krillfit.modelling.collapse import has_collapsed
from krillfit.modelling.loading import future_of
from krillfit.modelling.noise import assessment_cvs
from krillfit.projection.future_changes import changed
from krillfit.projection.management import WHOLE_YEAR, Fishery
from krillfit.projection.parameter_sets import ConditionedModel
from krillfit.projection.places import AreasByName, Places
from krillfit.projection.simulator import Simulator, Start, values_of
from krillfit.projection.unexploited import Unfished

if TYPE_CHECKING:
    from krillfit.inputs.config import Value
    from krillfit.inputs.model_inputs import Inputs

Weights = Mapping[str, Floats]  # of each area, under each allocation


@dataclass(frozen=True)
class _PreparedModel:
    """What all the parameter sets of one model have in common."""

    future: Future
    simulator: Simulator  # but for the shapes of a start
    data: Mapping[str, Floats]
    timing: Floats
    first_state: Callable[..., Any]  # the future's `start`, compiled


@dataclass(kw_only=True)
class Starter:
    """Starts parameter sets. Whatever they have in common is worked out and compiled once."""

    study: Study
    inputs: Inputs
    years: int
    is_noisy: bool
    has_first_errors: bool
    is_reassessed: bool
    unread: Callable[[], Mapping[str, Value]]  # what the user set that no setting has taken
    # For the decision rule: how many sets of parameters need their unexploited stock, and the seed.
    rule_sets: int = 0
    seed: int = 0
    changes: dict[str, str] = field(default_factory=dict)  # what was done with each of those
    _unfished: dict[Simulator, Unfished] = field(default_factory=dict)
    _unexploited: dict[tuple[int, bytes], Floats] = field(default_factory=dict)
    _models: dict[int, _PreparedModel] = field(default_factory=dict)
    _simulators: dict[Simulator, tuple[Simulator, Callable[..., Any]]] = field(default_factory=dict)

    def start(self, one: ConditionedModel) -> tuple[Simulator, Start, Weights]:
        model, prepared = one.model, self._prepared(one)
        places = prepared.simulator.places
        effects, output = one.run()

        # Each is populations × times. With seasons, the last year has several steps.
        by_year = by_step = np.vstack([output[group] for group, _ in places.groups])
        steps_a_year = 1
        if model.seasons:
            by_step = np.vstack([output["steps"][group] for group, _ in places.groups])
            steps_a_year = model.seasons.count
        judged = by_year if self.study.is_collapse_lasting else by_year[:, [0, -1]]
        has_surveys = self.has_first_errors or self.is_reassessed
        cvs = assessment_cvs(self.inputs) if has_surveys else np.zeros(2)
        future = changed(self.unread(), one, output)
        self.changes |= future.told
        totals = places.totals(by_year.T)
        start = Start(
            values=future.values,
            effects=effects,
            data=prepared.data,
            state=jax.device_get(prepared.first_state(future.values, effects, future.output)),
            abundance=by_step[:, -1],
            timing=prepared.timing,
            assessment_cvs=cvs,
            stock_before=by_step[: len(places.fished_areas), -steps_a_year:].mean(axis=1),
            past_range=np.array([totals.min(axis=0), totals.max(axis=0)]),
            unexploited=np.full(3, np.nan),
            collapsed=has_collapsed(judged),
            number=one.number,
        )

        shapes = repr([np.shape(leaf) for leaf in jax.tree.leaves(start)])
        simulator = dataclasses.replace(prepared.simulator, shapes=shapes)
        if simulator not in self._simulators:
            weigh = functools.partial(_first_weights, simulator)
            compiled = compiled_by_content(weigh, is_foreign=one.is_foreign)
            self._simulators[simulator] = (simulator, compiled)
        simulator, compiled = self._simulators[simulator]
        if self.rule_sets:
            key = (id(model), one.values.tobytes())
            if key not in self._unexploited:  # it is of the past, so no change to the future counts
                state = prepared.first_state(one.values, effects, output)
                as_fitted = start._replace(values=one.values, state=state)
                self._unexploited[key] = self._before_fishing(one, simulator, as_fitted, output)
            start = start._replace(unexploited=self._unexploited[key])
        return simulator, start, jax.device_get(compiled(start))

    def _before_fishing(
        self, one: ConditionedModel, simulator: Simulator, start: Start, output: Mapping[str, Any]
    ) -> Floats:
        future = self._prepared(one).future
        if not (future.spawning and future.unexploited):
            raise InputError(
                "the decision rule needs the model's spawning stock before exploitation, and this "
                "model gives none. Its Future must have `spawning` and `unexploited`."
            )
        if callable(future.unexploited):
            given = future.unexploited(values_of(one.indices, one.values, start.effects), output)
            if not isinstance(given, tuple | list) or len(given) != 2:
                raise InputError("unexploited must return the spawning stock and the fished stock.")
            found = np.array([*map(np.sum, given), 0.0], float)
        else:
            if simulator not in self._unfished:
                years = future.unexploited
                self._unfished[simulator] = Unfished(simulator, years, self.rule_sets, self.seed)
            found = self._unfished[simulator].medians(start)
        if not (np.isfinite(found).all() and found[:2].min() > 0):
            raise InputError("the model's stock before exploitation is not a positive number.")
        return found

    @property
    def warnings(self) -> list[str]:
        """Those of the futures of all the sets that have been started."""
        texts = (text for each in self._models.values() for text in each.future.warnings)
        return list(dict.fromkeys(texts))

    def fishery(self, one: ConditionedModel, allocations: Sequence[str]) -> Fishery:
        simulator = self._prepared(one).simulator
        return Fishery(
            areas=list(simulator.areas),
            regions=_regions(one.model, simulator.areas),
            aliases=one.model.area_aliases,
            seasons=simulator.seasons or [WHOLE_YEAR],
            allocations=allocations,
        )

    def _prepared(self, one: ConditionedModel) -> _PreparedModel:
        if id(one.model) not in self._models:
            self._models[id(one.model)] = self._prepare(one)
        return self._models[id(one.model)]

    def _prepare(self, one: ConditionedModel) -> _PreparedModel:
        model = one.model
        future = future_of(model, self.inputs, self.years)
        reals, constants = split_data({**model.data, **future.data})
        areas = model.populations[future.fished]
        regions = _regions(model, areas) if self.study.regions is None else self.study.regions
        places = Places(
            groups=_frozen({future.fished: areas, **model.populations}),
            first_year=model.years[-1],
            regions=_frozen(regions),
            catch_lag=int(model.seasons is not None or future.is_last_year_fished),
        )
        simulator = Simulator(
            step=future.step,
            burn_in=future.burn_in,
            shares=future.shares,
            spawning=future.spawning,
            statistics=self.study.statistics,
            places=places,
            observables=_frozen({name: each.areas for name, each in model.observables.items()}),
            seasons=tuple(future.seasons),
            noise=tuple(
                (name, (shape,) if isinstance(shape, int) else shape)
                for name, shape in future.noise.items()
            ),
            burn_in_noise=future.burn_in_noise,
            parameters=Constants(one.indices),
            constants=constants,
            shapes="",
            is_noisy=self.is_noisy,
            has_first_errors=self.has_first_errors,
            is_reassessed=self.is_reassessed,
            is_foreign=one.is_foreign,
        )

        def first_state(values: Any, effects: Any, output: Any) -> Any:
            return future.start(values_of(one.indices, values, effects), output)

        compiled = compiled_by_content(first_state, is_foreign=one.is_foreign)
        return _PreparedModel(future, simulator, reals, _timing(future, len(areas)), compiled)


def _frozen(areas: Mapping[str, Sequence[str]]) -> AreasByName:
    return tuple((name, tuple(own)) for name, own in areas.items())


def _first_weights(simulator: Simulator, start: Start) -> Mapping[str, Any]:
    weights = simulator.weights(start, {}, start.state, start.abundance)
    return collections.OrderedDict(weights)  # JAX would sort a plain dict


def _regions(model: Model, areas: Sequence[str]) -> dict[str, list[str]]:
    """The atlas's subareas and the model's own regions, each with its fished areas."""
    own = {name: [a for a in areas if a in members] for name, members in model.regions.items()}
    own = {name: members for name, members in own.items() if members and name not in areas}
    return registry.atlas().subareas_of(areas) | own


def _timing(future: Future, areas: int) -> Floats:
    """Seasons × areas. Unless the future says otherwise, the seasons have equal shares."""
    seasons = len(future.seasons) or 1
    if future.timing is None:
        return np.full((seasons, areas), 1 / seasons)
    timing = np.asarray(future.timing, float)
    if timing.shape not in ((seasons, areas), (seasons,)):
        raise InputError(f"the future's timing has the shape {timing.shape}, not seasons × areas.")
    are_shares = (timing >= 0).all() and np.allclose(timing.sum(axis=0), 1)
    if future.is_timing_whole and not are_shares:
        raise InputError("the future's timing must be shares that add up to 1 in each area.")
    return np.broadcast_to(timing.reshape(seasons, -1), (seasons, areas)).copy()
