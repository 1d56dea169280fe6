"""The members of a reference set: every combination of its factors, with its weight."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import PurePath

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown
from krillfit.core.records import as_set
from krillfit.core.result import Result
from krillfit.core.wording import listing
from krillfit.inputs.config import Change, Changes, ReferenceSet, TableSource, Value
from krillfit.storage.stored_config import stored_config

Targets = Callable[[str], Sequence[str]]  # from a name, all that it sets

_BY_MEMBER = "member"
# What members.csv says of a member that has not been fitted.
UNFITTED = {
    "nll": math.nan,
    "converged": False,
    "unsustainable": "",
    "collapsed": "",
    "misfit": "",
    "implausible": "",
    "error": "",
}


@dataclass(frozen=True)
class Member:
    number: int
    levels: Mapping[str, Value]  # of each factor
    settings: Mapping[str, Change]
    weight: float  # before flagged members are left out
    names_set: Mapping[str, Sequence[str]]  # by its level of each factor


def label_of(value: Change) -> Value:
    """How members.csv shows a level: a table with options goes by its file, and then those."""
    if not isinstance(value, TableSource):
        return value
    options = value.model_dump(include=set(value.options))
    return " ".join([PurePath(value.file).name, *(f"{k}={v}" for k, v in options.items())])


def members_of(grid: ReferenceSet, targets: Targets = lambda name: [name]) -> list[Member]:
    factors = {
        name: list(levels.items())
        if isinstance(levels, dict)
        else [(label_of(v), {name: v}) for v in levels]
        for name, levels in grid.factors.items()
    }
    count = math.prod(map(len, factors.values()))
    if count > limits.MEMBERS:
        raise InputError(f"the grid has {count:,} members, over the limit of {limits.MEMBERS:,}.")
    for name in factors:
        if name in (_BY_MEMBER, "weight", "flag", "warnings", *UNFITTED):
            raise InputError(f"'{name}' is a column of members.csv, so it cannot name a factor.")
    _refuse_overlaps({name: [level for _, level in own] for name, own in factors.items()}, targets)
    labels = {name: [level for level, _ in levels] for name, levels in factors.items()}
    weights = _weights(grid.weights, labels | {_BY_MEMBER: list(range(1, count + 1))})

    members = []
    for number, choice in enumerate(itertools.product(*factors.values()), start=1):
        chosen = {name: level for name, (level, _) in zip(factors, choice, strict=True)}
        settings = {name: value for _, changes in choice for name, value in changes.items()}
        weight = math.prod(
            weights.get(pair, 1.0) for pair in [*chosen.items(), (_BY_MEMBER, number)]
        )
        names = {name: list(own) for name, (_, own) in zip(factors, choice, strict=True)}
        members.append(Member(number, chosen, settings, weight, names))
    if not any(member.weight for member in members):
        raise InputError("the weights leave every member with none.")
    return members


def stored_members(result: Result) -> list[Member]:
    grid = stored_config(result).reference_set
    return [] if grid is None else members_of(grid.in_order(as_set(result.record)["factors"]))


def _refuse_overlaps(factors: Mapping[str, Sequence[Changes]], targets: Targets) -> None:
    """A later name may refine an earlier one, as S[adults] does S, but not undo all of it."""
    names = [
        (factor, name, set(targets(name) or [name]))
        for factor, levels in factors.items()
        for name in dict.fromkeys(name for level in levels for name in level)
    ]
    for (factor, name, own), (other, _, later) in itertools.combinations(names, 2):
        if factor != other and own <= later:
            raise InputError(f"the factors {factor} and {other} both set {name}.")


def _weights(
    given: Mapping[str, Mapping[str, float]], labels: Mapping[str, Sequence[Value]]
) -> dict[tuple[str, Value], float]:
    weights = {}
    for factor, by_level in given.items():
        if factor not in labels:
            raise InputError("weights: " + unknown("factor", factor, labels))
        levels = {str(level): level for level in labels[factor]}
        for level, weight in by_level.items():
            if level not in levels:
                raise InputError(f"weights of {factor}: " + unknown("level", level, levels))
            weights[factor, levels[level]] = weight
        absent = [text for text in levels if text not in by_level]
        if factor != _BY_MEMBER and absent:
            raise InputError(f"weights of {factor}: give one for {listing(absent)} too.")
    return weights
