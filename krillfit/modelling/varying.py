"""Make any model's parameters vary by year, as a fit's [[varying]] entries ask."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.effects import AR1, Normal, RandomEffect, RandomWalk
from krillfit.core.errors import InputError, unknown
from krillfit.core.labels import ALL_AREAS
from krillfit.core.model import Commentary, Floats, Model, Observable, Parameter, Run
from krillfit.core.names import select, split
from krillfit.core.values import Yearly
from krillfit.core.wording import year_spans
from krillfit.inputs.config import Varying
from krillfit.inputs.model_inputs import Inputs
from krillfit.modelling.varying_future import (
    MOVED,
    KnownCovariate,
    LastBlock,
    Onward,
    RandomBlocks,
    varied_future,
)

_REACH = 5.0  # of a shift on the log or logit scale


class _Variation(NamedTuple):
    parameters: list[Parameter]
    effects: list[RandomEffect]
    shifts: Callable[[Any], jax.Array]  # from `p`, for each year
    onward: Onward | None = None  # beyond the last year; none, if the shift is then zero


def with_varying(model: Model, entries: Sequence[Varying], inputs: Inputs) -> tuple[Model, Yearly]:
    """Each parameter that varies also becomes an observable, such as `r_by_year`."""
    if not entries:
        return model, {}
    declared, years = {p.name: p for p in model.parameters}, np.array(model.years)
    spellings = {each: p.name for p in model.parameters for each in (p.name, *p.aliases)}
    moves: dict[str, list[tuple[str, _Variation]]] = {}
    variations = []
    for entry in entries:
        names = select(entry.parameter, spellings)
        if not names:
            raise InputError(unknown("parameter", entry.parameter, declared))
        targets = [declared[name] for name in names]
        scale = _scale_of(entry, targets)
        variations.append(_variation(entry, scale, targets, years, inputs))
        for name in names:
            moves.setdefault(name, []).append((scale, variations[-1]))
    added = [p for each in variations for p in each.parameters]
    for i, parameter in enumerate(added):
        if parameter.name in (*declared, *(p.name for p in added[:i])):
            raise InputError(f"{parameter.name} is taken already. Give this entry another 'name'.")
    yearly = {name: functools.partial(_by_year, name, own) for name, own in moves.items()}
    onward = tuple(
        (name, scale, variation.onward)
        for name, own in moves.items()
        for scale, variation in own
        if variation.onward
    )
    ended = [
        f"{entry.parameter} varies only until {entry.years[1]}, and the fit runs to {years[-1]}. "
        "So the projection uses its base value, and not that of its last years. To carry the "
        f"variation on, let the 'years' of its [[varying]] entry end in {years[-1]}."
        for entry in entries
        if entry.years and entry.years[1] < years[-1]
    ]
    shown: dict[str, list[Parameter]] = {}
    for name in moves:
        shown.setdefault(f"{split(name)[0]}_by_year", []).append(declared[name])

    def dynamics(p: Any, data: Mapping[str, Any]) -> Any:
        own = {key: jnp.stack([yearly[e.name](p) for e in each]) for key, each in shown.items()}
        return {**model.dynamics(p, data), **own}

    def commentary(run: Run) -> Commentary:
        own = model.commentary(run) if model.commentary else Commentary()
        return dataclasses.replace(own, warnings=[*own.warnings, *_impossible(shown, years, run)])

    observables = {
        key: Observable([" ".join(split(p.name)[1]) or ALL_AREAS for p in each])
        for key, each in shown.items()
    }
    return dataclasses.replace(
        model,
        dynamics=dynamics,
        parameters=[*model.parameters, *added],
        random=[*model.random, *(effect for each in variations for effect in each.effects)],
        observables={**model.observables, **observables},
        units={**model.units, **{key: each[0].unit for key, each in shown.items()}},
        commentary=commentary,
        future=functools.partial(varied_future, model, onward, ended),
    ), yearly


def _by_year(name: str, moves: Sequence[tuple[str, _Variation]], p: Any) -> jax.Array:
    value = p[name]
    for scale, variation in moves:
        value = MOVED[scale](value, variation.shifts(p))
    return value


def _impossible(shown: Mapping[str, Sequence[Parameter]], years: Any, run: Run) -> Iterator[str]:
    for key, parameters in shown.items():
        for parameter, values in zip(parameters, run.output[key], strict=True):
            low, high = parameter.domain
            outside = (values < low) | (values > high)
            if outside.any():
                yield (
                    f"{parameter.name} leaves its possible range, {low:g} to {high:g}, in "
                    f"{year_spans(years[outside].tolist())}. Vary it on another scale."
                )


def _scale_of(entry: Varying, targets: Sequence[Parameter]) -> str:
    """By default, the one that keeps the parameter possible."""
    is_share = all(p.domain[0] >= 0 and p.domain[1] <= 1 for p in targets)
    is_positive = all(max(p.domain[0], p.lower) >= 0 for p in targets)
    scale = entry.scale or ("logit" if is_share else "log" if is_positive else "linear")
    if entry.bias_correction and (scale != "log" or entry.random == "walk"):
        raise InputError(
            "'bias_correction' needs scale = \"log\", and effects that are not a walk."
        )
    return scale


def _variation(
    entry: Varying, scale: str, targets: Sequence[Parameter], years: Any, inputs: Inputs
) -> _Variation:
    stem, labels = split(targets[0].name)
    name = entry.name or "_".join([stem, *(labels if len(targets) == 1 else ())])
    first, last = entry.years or (years[0], years[-1])
    if not years[0] <= first <= last <= years[-1]:
        raise InputError(f"'years' must be a first and a last, within {years[0]}–{years[-1]}.")
    is_active = (first <= years) & (years <= last)
    width = targets[0].upper - targets[0].lower
    size = width if math.isfinite(width) else 10 * abs(targets[0].start or 1)
    reach = size if scale == "linear" else _REACH

    if entry.covariate is not None:
        centred, coming = _covariate(entry, years, is_active, inputs)
        most = reach / centred[is_active].std()
        slope = Parameter(f"{name}_slope", 0, -most, most, unit=f"{scale} scale")
        known = KnownCovariate(slope.name, coming) if is_active[-1] else None
        return _Variation([slope], [], lambda p: p[slope.name] * centred, known)

    if isinstance(entry.blocks, list):
        starts = entry.blocks
        if starts != sorted(set(starts)) or not first <= starts[0] <= starts[-1] <= last:
            raise InputError(f"'blocks' must be first years, rising, within {first}–{last}.")
    else:
        starts = list(range(first, last + 1, entry.blocks or 1))
    if entry.random is None and starts[0] == years[0] and last == years[-1]:
        starts = starts[1:]  # the first block has the parameter's own value
    if not starts:
        raise InputError("'blocks' makes one block of all the years, so nothing would vary.")
    block = np.searchsorted(starts, years, "right") - 1
    is_active &= block >= 0
    if entry.random is not None:
        found = _random(entry, name, starts, reach, lambda own: own[block] * is_active)
        age = int(years[-1]) - starts[-1]
        length = age + 1 if isinstance(entry.blocks, list) else entry.blocks or 1
        onward = RandomBlocks(name, entry.random, length, age, entry.bias_correction)
        return found._replace(onward=onward if is_active[-1] else None)
    shifts = [
        Parameter(f"{name}_shift[{s}]", 0, -reach, reach, unit=f"{scale} scale") for s in starts
    ]
    return _Variation(
        shifts,
        [],
        lambda p: jnp.stack([p[s.name] for s in shifts])[block] * is_active,
        LastBlock(shifts[-1].name) if is_active[-1] else None,
    )


def _random(
    entry: Varying, name: str, starts: list[int], reach: float, spread: Callable[[Any], Any]
) -> _Variation:
    effect, sd, rho = f"{name}_dev", f"{name}_sd", f"{name}_rho"
    start, source = entry.sd or reach / 25, "user" if entry.sd else ""
    bounds, domain = (reach / 5000, reach), (1e-9, math.inf)
    parameters = [
        Parameter(sd, start, *bounds, scale="log", free=not entry.sd, domain=domain, source=source)
    ]
    if entry.random == "ar1":
        parameters.append(Parameter(rho, 0, -0.99, 0.99, domain=(-0.9999, 0.9999)))
    densities: dict[str | None, Any] = {
        "independent": Normal(0, sd),
        "walk": RandomWalk(sd, per_step=True),
        "ar1": AR1(0, sd, rho, per_step=True),
    }
    return _Variation(
        parameters,
        [RandomEffect(effect, starts, densities[entry.random])],
        lambda p: spread(p[effect] - entry.bias_correction * p[sd] ** 2 / 2),
    )


def _covariate(
    entry: Varying, years: Any, is_active: Any, inputs: Inputs
) -> tuple[Floats, tuple[float, ...]]:
    """For the model's years; and for its last year and those after it that the lag reaches.

    It is less its mean over the years in which it acts, and zero in the others.
    """
    column = entry.column or "value"
    if entry.covariate and Path(entry.covariate).suffix and not inputs.has(entry.covariate):
        raise InputError(
            f"'covariate' is the name of a table, and not a file. Add a line such as "
            f'ice = "{entry.covariate}" under [tables], and give covariate = "ice".'
        )
    table = inputs.table(entry.covariate or "", ["year", column], key=["year"])
    known = dict(zip(table.years(), table.numbers(column, optional=True), strict=True))
    values = np.array([known.get(year - entry.lag, math.nan) for year in years])
    missing = years[is_active & np.isnan(values)] - entry.lag
    if len(missing):
        raise InputError(
            f"{table.label} has no {column} for {year_spans(missing.tolist())}. Fill those years "
            "in, or limit the entry with years = [FIRST, LAST]."
        )
    if not np.ptp(values[is_active]):
        raise InputError(f"{column} in {table.label} is the same in every year.")
    mean, last = values[is_active].mean(), int(years[-1])
    coming = [known.get(year, math.nan) for year in range(last - entry.lag, last + 1)]
    coming_centred = np.nan_to_num(np.array(coming or values[-1:]) - mean)
    return np.where(is_active, values - mean, 0), tuple(coming_centred.tolist())
