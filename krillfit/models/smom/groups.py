"""The table `groups`: further predators, other numbers in 1970, and rates that differ by place."""

from __future__ import annotations

import dataclasses
import math
import re
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from krillfit.core.errors import InputError, unknown
from krillfit.core.names import Vocabulary, fold
from krillfit.inputs.catches import region_aliases
from krillfit.models.smom.geography import EVERYWHERE, KINDS, Geography, Population

if TYPE_CHECKING:
    from krillfit.inputs.model_inputs import Inputs
    from krillfit.inputs.tables import Table

RATES = ("h", "S", "Sjuv", "P", "R", "depletion", "T", "qmax")
_TAKEN = re.compile(
    r"(krill|catch|closed|indices|mean_stock|nu|young|rates|eaten|floored|margins|area_m2)s?"
    r"|krill_.*|.*_(pups|nests|chicks|missed|by_year)"
)


class _Row(NamedTuple):
    place_in_table: int
    group: str
    place: str
    areas: Sequence[str]
    number: float


def with_groups(geography: Geography, inputs: Inputs) -> Geography:
    """A row for a smaller place outranks one for a larger."""
    if not inputs.has("groups"):
        return geography
    places = {EVERYWHERE: [*geography.areas, EVERYWHERE]} | geography.places
    aliases = region_aliases(geography.places) | geography.aliases
    table = inputs.table(
        "groups",
        ["group"],
        optional=["like", "area", "N1970", *RATES],
        labels={"area": Vocabulary([*places, *geography.areas], aliases)},
        amounts=["N1970"],
    )
    table.expect_numbers(RATES)
    names, likes = _names(table)
    rows = []
    numbers = table.numbers("N1970", least=0, optional=True).tolist()
    for i, (group, text) in enumerate(zip(names, table.optional_texts("area"), strict=True)):
        place = text or EVERYWHERE
        rows.append(_Row(i, group, place, places.get(place, [place]), numbers[i]))
    table.require_unique([(row.group, row.place) for row in rows], "group and area")
    rows.sort(key=lambda row: -len(row.areas))
    geography = dataclasses.replace(geography, likes=likes)
    populations = _populations(geography, table, rows, list(dict.fromkeys([*likes, *KINDS])))
    rates = {key: given for rate in RATES for key, given in _rates(table, rate, rows, populations)}
    return dataclasses.replace(geography, populations=populations, rates=rates)


def _names(table: Table) -> tuple[list[str], dict[str, str]]:
    """Each row's group, and the kind of each group that is new."""
    kinds, names, likes = Vocabulary(KINDS), [], {}  # type: ignore[var-annotated]
    for i, (text, like) in enumerate(
        zip(table.texts("group"), table.optional_texts("like"), strict=True)
    ):
        name = Vocabulary([*KINDS, *names]).find(text) or fold(text)
        names.append(name)
        if not re.fullmatch(r"[^\W\d]\w*", name) or _TAKEN.fullmatch(name):
            raise table.error(i, f"'{text}' cannot name a group. Use letters, digits and spaces.")
        kind = kinds.find(like)
        if like and kind is None:
            raise table.error(i, "like: " + unknown("kind", like, KINDS))
        if like and kind != (name if name in KINDS else likes.setdefault(name, kind)):
            raise table.error(i, f"{name} is like {likes.get(name, name)}, and not {kind} too.")
    for i, name in enumerate(names):
        if name not in (*KINDS, *likes):
            raise table.error(i, f"{name} is a new group, so give 'like': {', '.join(KINDS)}.")
    return names, likes


def _populations(
    geography: Geography, table: Table, rows: Sequence[_Row], order: list[str]
) -> list[Population]:
    found = {(p.group, p.area): p for p in geography.populations}
    regions = dict(zip(geography.areas, geography.regions, strict=True))
    for i, group, place, areas, number in rows:
        is_whale = geography.kind(group) == "whales"
        if is_whale and place != EVERYWHERE:
            raise table.error(i, f"{group} range over all areas, so give the area as all.")
        if number == 0:
            found = {key: p for key, p in found.items() if key[0] != group or key[1] not in areas}
        elif number > 0 and (is_whale or place in regions):
            found[group, place] = Population(group, place, regions.get(place, ""), number, True)
        elif number > 0:
            raise table.error(i, f"N1970 is for one area, and {place} is several. Give each a row.")
    for i, group, place, areas, number in rows:
        if number != 0 and not any((group, area) in found for area in areas):
            raise table.error(i, f"there are no {group} in {place}. Give an area its N1970.")
    if not found:
        raise InputError(f"{table.label} leaves no predators at all.")
    homes = [*geography.areas, EVERYWHERE]
    return sorted(found.values(), key=lambda p: (order.index(p.group), homes.index(p.area)))


def _rates(
    table: Table, rate: str, rows: Sequence[_Row], populations: Sequence[Population]
) -> Iterator[tuple[tuple[str, str, str], tuple[str, float]]]:
    values = table.numbers(rate, least=-0.9 if rate == "R" else 0, optional=True).tolist()
    given = [row for row in rows if not math.isnan(values[row.place_in_table])]
    for i, group, place, areas, _ in given:
        members = [p for p in populations if p.group == group]
        own = [row for row in given if row.group == group]
        # A value that is repeated beside each of a group's numbers is the whole group's.
        is_common = place == EVERYWHERE or (
            sum(row.number > 0 for row in own) == len(own) == len(members)
            and len({values[row.place_in_table] for row in own}) == 1
        )
        if rate == "T" and not (is_common and values[i].is_integer()):
            raise table.error(i, f"T must be one whole number for all {group}.")
        for p in members:
            if p.area in areas:
                label = p.usual_label(rate) if is_common else f"{group},{place}"
                yield (rate, group, p.area), (label, values[i])
