"""Put a fit's settings, tables, model and observations together, checking all of them."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.errors import InputError, unknown
from krillfit.core.labels import Trajectories
from krillfit.core.model import Floats, Integers, Model, Parameter
from krillfit.core.names import Vocabulary, select, split
from krillfit.core.wording import listing
from krillfit.inference.evaluation.joint import PRIORS
from krillfit.inference.evaluation.parameters import ParameterSpace
from krillfit.inference.evaluation.quantities import Quantity
from krillfit.inference.evaluation.tracing import TracedModel
from krillfit.inference.objective import Objective
from krillfit.inputs.config import Change, FitConfig, ParameterEntry, TableSource, Value
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Inputs, Usage, areas_in, as_number, is_spelling
from krillfit.inputs.observations import reading
from krillfit.inputs.observations.error_model import ErrorModel, as_arrays, error_model
from krillfit.inputs.overrides import ParameterEditor
from krillfit.inputs.tables import Table
from krillfit.likelihood.observations import Observations
from krillfit.modelling.loading import build_model, model_module
from krillfit.modelling.observed import as_observed
from krillfit.modelling.plausible import with_ranges
from krillfit.modelling.varying import with_varying


@dataclass(frozen=True)
class Changes:
    """Changes to a fit that come from outside its TOML."""

    set: Mapping[str, Change] = field(default_factory=dict)
    free: Sequence[str] = ()
    # Applied last; returns notes for the user.
    finish: Callable[[ParameterEditor], list[str]] = lambda _: []


@dataclass(frozen=True)
class Problem:
    """All that defines a fit. `config` holds every change, so it alone can rebuild the problem."""

    name: str
    config: FitConfig
    files: Files
    traced: TracedModel
    declared: Sequence[Parameter]
    space: ParameterSpace
    settings: Mapping[str, Value]
    observed: pd.DataFrame
    scale_ranges: reading.ScaleRanges
    errors: ErrorModel
    arrays: Observations
    tables_used: tuple[str, ...]
    notes: tuple[str, ...]
    keep_assumed: bool = True  # the model's assumed margins, which a simulation may break

    @property
    def model(self) -> Model:
        return self.traced.model

    @functools.cached_property
    def objective(self) -> Objective:
        count_priors = bool(self.settings["fit_priors"])
        return Objective(
            self.traced,
            self.space,
            self.arrays,
            count_priors=count_priors,
            keep_assumed=self.keep_assumed,
        )

    @property
    def code(self) -> list[str]:
        """The paths of a user's model and its helpers."""
        return self.files.script(self.config.model).paths if self.config.has_own_model else []

    @property
    def components(self) -> list[str]:
        """The name of the component that each part of −lnL belongs to."""
        return [*self.observed.series, *self.objective.terms]

    @property
    def data_terms(self) -> list[str]:
        """The model's terms that are not the density of a random effect."""
        return [name for name in self.model.terms if name not in self.traced.densities]

    @property
    def last_years(self) -> Integers:
        """Of each observation."""
        return self.observed.end_year.fillna(self.observed.year).to_numpy(int)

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

    @property
    def free_quantities(self) -> list[Quantity]:
        return [self.objective.index.named(name) for name in self.space.free_names]

    @property
    def derived_quantities(self) -> list[Quantity]:
        """Those under [derived], and then the model's own."""
        index = self.objective.index
        return [*self.named_quantities, *map(index.named, index.derived)]

    @property
    def usually_profiled(self) -> list[Quantity]:
        """The free parameters, or those of them that the TOML lists under `limits`."""
        with located("limits"):
            listed = {each.name for text in self.config.limits for each in self.quantities(text)}
        return [each for each in self.free_quantities if each.name in listed or not listed]

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker builds the problem again from its files, a user's model among them."""
        at_start = self.objective.outputs(self.space.start) if self.config.has_own_model else None
        return _rebuilt, (self.name, self.config, self.files, at_start)

    def quantities(self, text: str) -> list[Quantity]:
        named = {quantity.name: quantity for quantity in self.named_quantities}
        found = select(text, {name: name for name in named})
        return [named[name] for name in found] or self.objective.index.find(text, list(named))

    def targets(self, name: str) -> list[str]:
        """The table, setting or parameters that a name in `set` stands for, if any."""
        if name in self.config.tables:
            return [name]
        spellings = {each: p.name for p in self.declared for each in (p.name, *p.aliases)}
        return [own for own in self.settings if is_spelling(name, own)] or select(name, spellings)

    def changed(self, changes: Changes) -> "Problem":
        if any(
            self.config.is_path(name, value) or select(name, {n: n for n in self.settings})
            for name, value in changes.set.items()
        ):
            other = assemble(self.name, self.config, self.files, changes)
            notes = tuple(dict.fromkeys([*self.notes, *other.notes]))
            return dataclasses.replace(other, notes=notes)
        # Only parameters change, so the model and the observations need not be read again.
        editor = ParameterEditor(self.declared, self.settings, self.space.declared)
        return self._edited(editor, changes)

    def _edited(self, editor: ParameterEditor, changes: Changes) -> "Problem":
        editor.protected.update(_fix(editor, changes.set))
        twice = _set_twice({pattern: editor.find(pattern) for pattern in changes.set})
        for pattern in changes.free:
            editor.edit(pattern, ParameterEntry(free=True))
        notes = changes.finish(editor)
        space = ParameterSpace(editor.parameters)
        return dataclasses.replace(
            self,
            config=self.config.but(parameters=editor.differences()),
            space=space,
            arrays=self.errors.placed(self.arrays, space.parameters),
            notes=(*self.notes, *twice, *notes),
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
    config, changes, dropped = _with_files(config, files, changes)
    given = {k: v for k, v in config.settings.items() if k not in changes.set}
    usage, prefix = Usage(), f"{origin}, " if origin else ""
    tables: list[Table] = []
    inputs = Inputs(given | _plain_values(changes.set), config.tables, files, usage, tables)
    sources = [
        each for each in config.observations if not each.when or inputs.setting(each.when, False)
    ]
    tables += [reading.open_table(source, files) for source in sources]
    with model_module(config, files) as module:
        model, strays = _with_own_regions(build_model(module, inputs))
        with located(f"{prefix}[regions]"):
            model = _with_regions(model, config.regions)
        with located(f"{prefix}[[varying]]"):
            model, yearly = with_varying(model, config.varying, inputs)
        model = as_observed(model, _observed_places(tables), _named_groups(config, model))
        with located(f"{prefix}[[plausible]]"):
            model = with_ranges(model, config.plausible, config.derived, inputs)
        labels = Trajectories(model)
        sigma = inputs.setting("sigma", 0.0, least=0, most=5)
        replicates = inputs.setting("replicates", "separate", choices=["separate", "pooled"])
        inputs.setting("fit_priors", False)
        observed, scale_ranges, notes = reading.read_observations(sources, tables, labels, sigma)
        errors = error_model(observed, labels, [p.name for p in model.parameters])
        declared = [*model.parameters, *errors.parameters]
        names = [p.name for p in declared]
        traced = TracedModel(model, names, yearly, is_foreign=config.has_own_model)
        if config.has_own_model or yearly:
            _ = traced.program  # now, before anything that it reads can change
    for table in config.tables.keys() - usage.tables.keys() - usage.offered:
        valid = [*usage.tables, *sorted(usage.offered)]
        raise InputError(f"{prefix}[tables]: " + unknown("table", table, valid))
    notes = [
        *dropped,
        *usage.notes(),
        *strays,
        *notes,
        *_set_twice({k: [v] for k, v in usage.spellings.items() if k in changes.set}),
        *_unused(config, usage, changes, model.parameters),
        *_unused_labels(config, model, [*names, *observed.series]),
    ]

    for clash in set(traced.terms) & {*observed.series, PRIORS}:
        raise InputError(f"'{clash}' names both a term of the model and another component.")

    editor = ParameterEditor(declared, usage.settings)
    if sigma:
        _fix(editor, dict.fromkeys(errors.sigmas, sigma))

    def parameters_of(values: Mapping[str, Change]) -> dict[str, Change]:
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
        traced=traced,
        declared=declared,
        space=space,
        settings=usage.settings,
        observed=observed,
        scale_ranges=scale_ranges,
        errors=errors,
        arrays=as_arrays(observed, labels, pooled=replicates == "pooled"),
        tables_used=tuple(usage.tables),
        notes=tuple(notes),
    )
    return unchanged._edited(editor, dataclasses.replace(changes, set=parameters_of(changes.set)))


def _observed_places(tables: Sequence[Table]) -> list[tuple[str, str]]:
    pairs = (zip(table.texts("group"), areas_in(table), strict=True) for table in tables)
    return list(dict.fromkeys(itertools.chain(*pairs)))


def _named_groups(config: FitConfig, model: Model) -> list[str]:
    ranges: list[Any] = [*config.plausible, *model.plausible]
    derived = [split(part)[0] for text in config.derived.values() for part in text.split("/")]
    return [*derived, *(name for each in ranges for name in (each.of, each.per) if name)]


def _fix(editor: ParameterEditor, values: Mapping[str, Change]) -> list[str]:
    """Returns the names of the parameters that were fixed."""
    fixed = []
    for pattern, value in _plain_values(values).items():
        fixed += editor.find(pattern)
        editor.edit(pattern, ParameterEntry(value=as_number(pattern, value)))
    return fixed


def _rebuilt(name: str, config: FitConfig, files: Files, at_start: Floats | None) -> Problem:
    problem = assemble(name, config, files, Changes())
    if at_start is not None and not np.allclose(
        problem.objective.outputs(problem.space.start), at_start, 1e-7, 0, equal_nan=True
    ):
        raise InputError(
            f"{config.model} gives other numbers on a worker, so it depends on something that is "
            "not in its files, such as a value set in memory. Make that a setting, or use one "
            "worker."
        )
    return problem


def _plain_values(changes: Mapping[str, Change]) -> dict[str, Value]:
    return {name: value for name, value in changes.items() if not isinstance(value, TableSource)}


def _set_twice(targets: Mapping[str, Sequence[str]]) -> list[str]:
    return [
        f"{earlier} has no effect, as {later} sets the same."
        for earlier, later in itertools.combinations(targets, 2)
        if set(targets[earlier]) <= set(targets[later])
    ]


def _unused(
    config: FitConfig, usage: Usage, changes: Changes, declared: Sequence[Parameter]
) -> Iterator[str]:
    idle = [name for name in config.tables if name not in usage.tables]
    if idle:
        yield f"With these settings, the model does not read the table {listing(idle)}."
    for spelling, setting in usage.spellings.items():
        if spelling in changes.set and any(split(p.name)[0] == setting for p in declared):
            yield (
                f"{setting} is both a setting and a parameter, and only the setting was changed. "
                "Fix the parameter under [parameters] in the fit's TOML."
            )


def _unused_labels(config: FitConfig, model: Model, names: Sequence[str]) -> Iterator[str]:
    known = [*names, *model.populations, *model.observables, *model.derived, *config.derived]
    known += [*model.regions, *(effect.name for effect in model.random)]
    known += [area for areas in model.populations.values() for area in areas]
    known += [axis for each in model.observables.values() for axis in each.bins or ()]
    idle = [label for label in config.labels if not any(label in name for name in known)]
    if idle:
        yield f"[labels] has {listing(idle)}, but no parameter, group, area or series is so named."


def _with_files(
    config: FitConfig, files: Files, changes: Changes
) -> tuple[FitConfig, Changes, list[str]]:
    """Setting the name of a table to a path puts that file in its place."""
    tables, others, notes = dict(config.tables), {}, []
    for name, value in changes.set.items():
        if isinstance(value, TableSource):
            tables[name] = value
        elif config.is_path(name, value):
            path = str(Path(str(value)).expanduser())
            (tables[name],), dropped = files.in_place_of([tables[name]], [TableSource(file=path)])
            notes += dropped
        else:
            others[name] = value
    return config.but(tables=tables), dataclasses.replace(changes, set=others), notes


def _with_own_regions(model: Model) -> tuple[Model, list[str]]:
    """The model's regions and aliases in its areas' own spelling, and notes on any stray names."""
    names = Trajectories(model).all_areas
    spelt = Vocabulary(names)
    aliases = {alias: spelt.find(area) or area for alias, area in model.area_aliases.items()}
    areas, regions, notes = Vocabulary(names, aliases), {}, []
    for region, members in model.regions.items():
        listed = [members] if isinstance(members, str) else list(map(str, members))
        regions[region] = [areas.find(member) or member for member in listed]
        strays = [member for member in regions[region] if member not in names]
        if strays:
            notes.append(
                f"The model's region {region} lists {listing(strays)}, which is none of its areas, "
                "and so is left out of the region's totals."
            )
        if region in names and regions[region] != [region]:
            notes.append(f"{region} is both a region and an area of the model. It means the area.")
    return dataclasses.replace(model, regions=regions, area_aliases=aliases), notes


def _with_regions(model: Model, regions: Mapping[str, Sequence[str | int]]) -> Model:
    populations = Trajectories(model)
    areas = populations.all_areas
    added = {}
    for name, members in regions.items():
        if name in areas or name == "all":
            raise InputError(f"'{name}' is already the name of an area.")
        places = [populations.place(str(member)) for member in members]
        added[name] = [area for place in places for area in model.regions.get(place, [place])]
    return dataclasses.replace(model, regions={**model.regions, **added})
