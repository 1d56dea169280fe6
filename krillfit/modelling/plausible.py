"""Check any model's output against its plausible ranges, or hold a fit inside them."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from krillfit.core.errors import InputError, unknown
from krillfit.core.findings import Finding, caution
from krillfit.core.labels import ALL_AREAS, Trajectories
from krillfit.core.model import Model, Plausible
from krillfit.core.names import Vocabulary, fold
from krillfit.core.wording import listing, number, year_spans
from krillfit.inference.evaluation.quantities import QuantityIndex
from krillfit.inputs.config import PlausibleEntry
from krillfit.inputs.model_inputs import Inputs

GROWTH, START = "previous year", "start"
IMPLAUSIBLE = "implausible"  # the code of a breach's finding
_FORMULAS = "values of [derived]"  # their key in the model's output
_ROOM = 10  # the margin of a value that is undefined


class Breach(NamedTuple):
    """One stock outside one range."""

    name: str
    stock: str
    years: list[int]
    worst: float
    range: str


def with_ranges(
    model: Model, entries: Sequence[PlausibleEntry], formulas: Mapping[str, str], inputs: Inputs
) -> Model:
    """An entry changes the model's range of the same name, or else adds one.

    `formulas` are the fit's [derived] quantities, which may have ranges too.
    """
    limited = {entry.of for entry in entries}
    model = _with_formulas(model, {k: text for k, text in formulas.items() if k in limited})
    ranges = {fold(each.name): each for each in (_resolved(model, own) for own in model.plausible)}
    set_by_user: dict[str, dict[str, Any]] = {}
    for entry in entries:
        given = entry.model_dump(exclude_none=True)
        name = _resolved(model, Plausible(**given)).name if entry.of else entry.name or ""
        if not entry.of and fold(name) not in ranges:
            known = [each.name for each in ranges.values()]
            raise InputError(unknown("range", name, known) + " To add one, give 'of'.")
        earlier = set_by_user.get(fold(name), {})
        clashes = [key for key in given if earlier.get(key, given[key]) != given[key]]
        if clashes and not entry.of:
            raise InputError(f"two entries give the {clashes[0]} of the range '{name}'. Keep one.")
        if clashes:  # a second range of the same quantity
            numbered = (f"{name} ({number})" for number in itertools.count(2))
            name = given["name"] = next(each for each in numbered if fold(each) not in ranges)
        set_by_user.setdefault(fold(name), {}).update(given)
        if given.keys() & {"lower", "upper"}:
            given["source"] = set_by_user[fold(name)].get("source", "set by the user")
        old = ranges.get(fold(name), Plausible(""))
        ranges[fold(name)] = _resolved(model, dataclasses.replace(old, **given))
    for each in ranges.values():
        if not each.lower < each.upper or (math.isinf(each.lower) and math.isinf(each.upper)):
            raise InputError(f"the range '{each.name}' needs a lower or an upper, in that order.")
    holds_all = bool(ranges) and inputs.setting("enforce_plausible", False)
    model = dataclasses.replace(model, plausible=list(ranges.values()))
    held = [each for each in model.plausible if each.enforce or holds_all]
    return _constrained(model, held) if held else model


def _with_formulas(model: Model, formulas: Mapping[str, str]) -> Model:
    """The model, with the value of each formula in its output."""
    if not formulas:
        return model
    labels, names = Trajectories(model), [parameter.name for parameter in model.parameters]
    aliases = {alias: each.name for each in model.parameters for alias in each.aliases}

    def dynamics(p: Any, data: Mapping[str, Any]) -> Any:
        output = model.dynamics(p, data)
        derived = {key: value for key, value in output.items() if getattr(value, "ndim", 1) == 0}
        for key, own in model.derived.items():
            derived |= {f"{key}[{label}]": output[key][i] for i, label in enumerate(own)}
        index = QuantityIndex(labels, names, list(derived), aliases)
        trajectories = [jnp.ravel(output[group]) for group in labels.areas]
        quantities = jnp.hstack([*trajectories, *(p[name] for name in names), *derived.values()])
        values = {}
        for name, text in formulas.items():
            quantity = index.find(text)[0]
            values[name] = quantities[np.array(quantity.numerator)].sum()
            if quantity.denominator:
                values[name] /= quantities[np.array(quantity.denominator)].sum()
        return {**output, _FORMULAS: values}

    return dataclasses.replace(model, dynamics=dynamics)


def _resolved(model: Model, given: Plausible) -> Plausible:
    """With a name, and in the model's own spellings."""
    labels = Trajectories(model)
    groups = Vocabulary(labels.areas)
    of = groups.find(given.of) or given.of
    per = given.per and Vocabulary([GROWTH, START, *labels.areas]).find(given.per)
    if given.per and not per:
        raise InputError("per: " + unknown("divisor", given.per, [GROWTH, START, *labels.areas]))
    if of not in labels.areas and (per or given.areas):
        raise InputError(unknown("group", of, labels.areas))
    if per in labels.areas and labels.areas[per or ""] != labels.areas[of]:
        raise InputError(f"{of} cannot be divided by {per}, as their areas differ.")
    places = [labels.place(str(place)) for place in given.areas]
    areas = [area for place in places for area in model.regions.get(place, [place])]
    if areas and not {ALL_AREAS, *labels.areas[of]}.intersection(areas):
        raise InputError(f"the model has no {of} in {listing(places)}.")
    names = {None: of, GROWTH: f"yearly growth of {of}", START: f"{of} over its start"}
    where = f" in {listing(places)}" if places else ""
    name = given.name or names.get(per, f"{of} per {per}").replace("_", " ") + where
    return dataclasses.replace(given, of=of, per=per, areas=places, name=name)


def _stocks(model: Model, rule: Plausible) -> dict[int, str]:
    """The rows of the output that a range is for, with their names."""
    labels = Trajectories(model).areas.get(rule.of) or model.derived.get(rule.of)
    if labels is None:
        return {0: rule.of}
    chosen = {area for place in rule.areas for area in model.regions.get(place, [place])}
    is_all = not chosen or ALL_AREAS in chosen
    return {i: f"{rule.of}[{area}]" for i, area in enumerate(labels) if is_all or area in chosen}


def _measured(
    model: Model, rule: Plausible, output: Mapping[str, Any], xp: Any
) -> tuple[Any, Any, Sequence[int]]:
    """Stocks × years, where that is defined, and the years."""
    output = {**output, **output.get(_FORMULAS, {})}
    rows, has_years = np.array(list(_stocks(model, rule))), rule.of in Trajectories(model).areas
    if not (has_years or rule.of in model.derived or np.ndim(output.get(rule.of, [])) == 0):
        known = [*Trajectories(model).areas, *model.derived]
        known += [key for key, value in output.items() if getattr(value, "ndim", 1) == 0]
        raise InputError(f"the range '{rule.name}' is of an " + unknown("output", rule.of, known))
    years = list(model.years) if has_years else []
    values = xp.reshape(output[rule.of], (-1, len(years) or 1))
    if rule.per == GROWTH:
        values, divisor, years = values[:, 1:], values[:, :-1], years[1:]
    elif rule.per == START:
        divisor = (output["steps"].get(rule.of, values) if model.seasons else values)[:, :1]
    else:
        divisor = xp.reshape(output[rule.per], values.shape) if rule.per else xp.ones_like(values)
    is_defined = xp.broadcast_to(divisor > 0, values.shape)
    return (values / xp.where(is_defined, divisor, 1))[rows], is_defined[rows], years


def _constrained(model: Model, held: Sequence[Plausible]) -> Model:
    sides = [
        (rule, sign, limit)
        for rule in held
        for sign, limit in ((1, rule.lower), (-1, rule.upper))
        if math.isfinite(limit)
    ]
    labels = [
        f"{rule.name} is {'at least' if sign > 0 else 'at most'} {limit:g} for {stock}"
        for rule, sign, limit in sides
        for stock in _stocks(model, rule).values()
    ]

    def dynamics(p: Any, data: Mapping[str, Any]) -> Any:
        output = model.dynamics(p, data)
        margins = [jnp.ravel(output["margins"])] if model.margins else []
        for rule, sign, limit in sides:
            values, is_defined, _ = _measured(model, rule, output, jnp)
            room = sign * (values - limit) / (abs(limit) or 1)
            margins.append(jnp.min(jnp.where(is_defined, room, _ROOM), axis=1))
        return {**output, "margins": jnp.concatenate(margins)}

    return dataclasses.replace(
        model,
        dynamics=dynamics,
        margins=[*model.margins, *labels],
        assumed=[*model.assumed, *labels],
    )


def breaches(model: Model, output: Mapping[str, Any]) -> Iterator[Breach]:
    for rule in model.plausible:
        with np.errstate(all="ignore"):
            values, is_defined, years = _measured(model, rule, output, np)
            beyond = np.fmax(rule.lower - values, values - rule.upper)
        beyond = np.where(is_defined & (beyond > 1e-9 * np.abs(values)), beyond, 0)
        ends = (("at least", rule.lower), ("at most", rule.upper))
        allowed = " and ".join(f"{side} {limit:g}" for side, limit in ends if math.isfinite(limit))
        for stock, own, excess in zip(_stocks(model, rule).values(), values, beyond, strict=True):
            if excess.any():
                when = [year for year, amount in zip(years, excess, strict=False) if amount]
                worst = float(own[np.argmax(excess)])
                yield Breach(rule.name, stock, when, worst, f"{allowed} ({rule.source})")


def breach_findings(found: Sequence[Breach]) -> Iterator[Finding]:
    for name, allowed in {each.name: each.range for each in found}.items():
        stocks = (
            f"{number(each.worst, 3)} for {each.stock}"
            + (f" (outside in {year_spans(each.years)})" if each.years else "")
            for each in found
            if each.name == name
        )
        text = f"Implausible: {name} should be {allowed}, but reaches {listing(stocks, most=20)}."
        yield caution(IMPLAUSIBLE, text, [each.stock for each in found if each.name == name])
