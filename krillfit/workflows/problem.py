"""Put a fit's settings, tables, model and observations together, checking all of them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from krillfit.core.errors import InputError, unknown
from krillfit.core.labels import Populations
from krillfit.core.model import Model, Parameter
from krillfit.core.names import select
from krillfit.inference.objective.objective import Objective
from krillfit.inference.objective.parameters import ParameterSpace
from krillfit.inference.objective.quantities import Quantity
from krillfit.inputs import observations
from krillfit.inputs.config import FitConfig, ParameterEntry, TableSource, Value
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Inputs, Usage, as_number
from krillfit.inputs.overrides import ParameterEditor
from krillfit.inputs.user_code import blaming
from krillfit.likelihood.observations import Observations
from krillfit.models.registry import build_model


@dataclass(frozen=True)
class Changes:
    """Changes to a fit that come from outside its TOML."""

    set: Mapping[str, Value] = field(default_factory=dict)
    free: Sequence[str] = ()
    # Applied last; returns notes for the user.
    finish: Callable[[ParameterEditor], list[str]] = lambda _: []


@dataclass(frozen=True)
class Problem:
    """All that defines a fit. `config` holds every change, so it alone can rebuild the problem."""

    name: str
    config: FitConfig
    files: Files
    model: Model
    declared: Sequence[Parameter]
    space: ParameterSpace
    settings: Mapping[str, Value]
    observed: pd.DataFrame
    arrays: Observations
    tables_used: tuple[str, ...]
    notes: tuple[str, ...]

    @functools.cached_property
    def objective(self) -> Objective:
        with blaming(self.config.model):
            return Objective(self.model, self.space, self.arrays)

    @functools.cached_property
    def named_quantities(self) -> list[Quantity]:
        """The quantities that the TOML lists under [derived]."""
        index, quantities = self.objective.index, []
        for name, text in self.config.derived.items():
            with located(f"[derived] {name}"):
                if name in (*self.space.names, *index.derived):
                    raise InputError("the model already uses this name.")
                found = index.find(text)
                if len(found) > 1:
                    raise InputError(f"'{text}' stands for {len(found)} quantities; name one.")
            quantities.append(dataclasses.replace(found[0], name=name))
        return quantities

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker builds the problem again from its files, a user's model among them."""
        return assemble, (self.name, self.config, self.files, Changes())

    def quantities(self, text: str) -> list[Quantity]:
        named = {quantity.name: quantity for quantity in self.named_quantities}
        found = select(text, {name: name for name in named})
        return [named[name] for name in found] or self.objective.index.find(text, list(named))

    def changed(self, changes: Changes) -> "Problem":
        if any(
            self.config.is_path(name, value) or select(name, {n: n for n in self.settings})
            for name, value in changes.set.items()
        ):
            other = assemble(self.name, self.config, self.files, changes)
            notes = tuple(dict.fromkeys([*self.notes, *other.notes]))
            return dataclasses.replace(other, notes=notes)
        # Only parameters change, so the model and the observations need not be read again.
        editor = ParameterEditor(self.declared, self.settings, self.space.parameters)
        return self._edited(editor, changes)

    def _edited(self, editor: ParameterEditor, changes: Changes) -> "Problem":
        editor.protected.update(_fix(editor, changes.set))
        for pattern in changes.free:
            editor.edit(pattern, ParameterEntry(free=True))
        notes = changes.finish(editor)
        space = ParameterSpace(editor.parameters)
        return dataclasses.replace(
            self,
            config=self.config.but(parameters=editor.differences()),
            space=space,
            arrays=self.arrays._replace(
                extra=observations.extra_places(self.observed, space.parameters)
            ),
            notes=(*self.notes, *notes),
        )


@contextlib.contextmanager
def located(where: str) -> Iterator[None]:
    """Begin the message of any InputError with where the fault lies."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def assemble(
    name: str, config: FitConfig, files: Files, changes: Changes, origin: str = ""
) -> Problem:
    """`origin` is the name of the TOML file, for messages."""
    config, changes = _with_files(config, changes)
    given = {k: v for k, v in config.settings.items() if k not in changes.set} | dict(changes.set)
    usage = Usage()
    inputs = Inputs(given, config.tables, files, usage)
    with blaming(config.model):
        model = build_model(config, files, inputs)
    prefix = f"{origin}, " if origin else ""
    with located(f"{prefix}[regions]"):
        model = _with_regions(model, config.regions)
    populations = Populations(model)
    sigma = inputs.setting("sigma", 0.0, least=0, most=5)
    replicates = inputs.setting("replicates", "separate", choices=["separate", "pooled"])
    observed, notes = observations.read_observations(config.observations, files, populations, sigma)
    for table in config.tables.keys() - usage.tables.keys() - set(model._optional_tables):
        valid = [*usage.tables, *model._optional_tables]
        raise InputError(f"{prefix}[tables]: " + unknown("table", table, valid))

    declared = [*model.parameters, *observations.error_parameters(observed)]
    editor = ParameterEditor(declared, usage.settings)

    def parameters_of(values: Mapping[str, Value]) -> dict[str, Value]:
        """Whatever the model did not ask for as a setting must be a parameter."""
        return {name: value for name, value in values.items() if name not in usage.spellings}

    with located(f"{prefix}[settings]"):
        _fix(editor, parameters_of(config.settings))
    with located(f"{prefix}[parameters]"):
        for pattern, entry in config.parameters.items():
            editor.edit(pattern, entry)
        # This finds the faults of those entries while their file is known.
        space = ParameterSpace(editor.parameters if config.parameters else [])

    settings = {name: value for name, value in usage.settings.items() if name in usage.chosen}
    unchanged = Problem(
        name=name,
        config=config.but(settings=settings),
        files=files,
        model=model,
        declared=declared,
        space=space,
        settings=usage.settings,
        observed=observed,
        arrays=observations.as_arrays(observed, populations, pooled=replicates == "pooled"),
        tables_used=tuple(usage.tables),
        notes=(*(note for own in usage.tables.values() for note in own), *notes),
    )
    return unchanged._edited(editor, dataclasses.replace(changes, set=parameters_of(changes.set)))


def _fix(editor: ParameterEditor, values: Mapping[str, Value]) -> list[str]:
    """Returns the names of the parameters that were fixed."""
    fixed = []
    for pattern, value in values.items():
        fixed += editor.find(pattern)
        editor.edit(pattern, ParameterEntry(value=as_number(pattern, value)))
    return fixed


def _with_files(config: FitConfig, changes: Changes) -> tuple[FitConfig, Changes]:
    """Setting the name of a table to a path puts that file in its place."""
    paths = {name: value for name, value in changes.set.items() if config.is_path(name, value)}
    tables = {name: TableSource(file=str(Path(str(p)).expanduser())) for name, p in paths.items()}
    others = {name: value for name, value in changes.set.items() if name not in paths}
    return config.but(tables=config.tables | tables), dataclasses.replace(changes, set=others)


def _with_regions(model: Model, regions: Mapping[str, Sequence[str | int]]) -> Model:
    populations = Populations(model)
    areas = {area for _, area in populations.pairs}
    added = {}
    for name, members in regions.items():
        if name in areas or name == "all":
            raise InputError(f"'{name}' is already the name of an area.")
        places = [populations.place(str(member)) for member in members]
        added[name] = [area for place in places for area in model.regions.get(place, [place])]
    return dataclasses.replace(model, regions={**model.regions, **added})
