"""What a fit knows about the stock that limits the advice."""

import math
from collections.abc import Iterator
from typing import NamedTuple

from krillfit.core.findings import Finding, caution
from krillfit.core.labels import ALL_AREAS
from krillfit.core.model import Model, Parameter
from krillfit.core.names import fold, split
from krillfit.core.wording import listing
from krillfit.fitting.problem import Problem


class Evidence(NamedTuple):
    stock: str  # as group[area]
    has_data: bool  # whether any observation is of it, alone or in a total
    fixed: list[str]  # its own parameters that are not estimated, with the assumed ones first
    has_unlinked_data: bool  # whether some data do not say which population they are of


def evidence_for(problem: Problem, stock: str) -> Evidence:
    model, space = problem.model, problem.space
    group, labels = split(stock)
    area = ",".join(labels)
    places = {area, *(name for name, own in model.regions.items() if area in own)}
    observed = {
        (_population_of(model, name), place)
        for name, place in zip(problem.observed.group, problem.observed.area, strict=True)
    }
    of_model = {parameter.name for parameter in model.parameters}  # and not of the errors
    own = [
        parameter
        for parameter, place, value in zip(space.parameters, space.places, space.fixed, strict=True)
        if place < 0
        and not math.isnan(value)
        and parameter.name in of_model
        and _belongs(parameter, group, places, model)
    ]
    own.sort(key=lambda parameter: parameter.source not in ("assumed", "user"))
    return Evidence(
        stock,
        has_data=any(
            of == group and (ALL_AREAS in (area, place) or place in places)
            for of, place in observed
        ),
        fixed=[parameter.name for parameter in own],
        has_unlinked_data=bool(problem.data_terms) or any(of is None for of, _ in observed),
    )


def _population_of(model: Model, observed: str) -> str | None:
    if observed in model.populations:
        return observed
    only = next(iter(model.populations)) if len(model.populations) == 1 else None
    observable = model.observables[observed]
    return observable.of or observable.share_of or only


def _belongs(parameter: Parameter, group: str, places: set[str], model: Model) -> bool:
    """Whether its name has the group in it, and no place but the stock's own."""
    elsewhere = {*model.regions, *model.populations[group]} - places
    spellings = [split(name) for name in (parameter.name, *parameter.aliases)]
    labels = {label for _, own in spellings for label in own}
    is_named = group in labels or fold(spellings[0][0]).endswith(f"_{fold(group)}")
    return is_named and not labels & elsewhere


def findings(evidence: Evidence, role: str) -> Iterator[Finding]:
    """`role` says why the stock matters, as in "limits the largest catch"."""
    if evidence.has_data and not evidence.fixed:
        return
    faults = [] if evidence.has_data else ["has no data"]
    if evidence.fixed:
        faults.append(f"depends on fixed values ({listing(evidence.fixed, most=6)})")
    text = f"{evidence.stock} {role}, but it {' and '.join(faults)}."
    if not evidence.has_data:
        text += " So its risk follows from assumptions, and not from observations."
        if evidence.has_unlinked_data:
            text += " If an observable measures it, say so with Observable(of=...)."
    text += " Try other values with --set, or choose the groups that count with --risk-groups."
    yield caution("unfitted-stock", text, [evidence.stock])
