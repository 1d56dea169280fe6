"""Observations that say the same thing twice: repeats, copies, and totals beside their parts."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Hashable, Sequence

from krillfit.core.errors import InputError
from krillfit.core.labels import Trajectories
from krillfit.core.wording import counted
from krillfit.inputs.observations.rows import Observation, check_value
from krillfit.inputs.tables import Table, totals

# Two series of counts are copies if they would agree so well less often than this by chance.
_COINCIDENCE = 0.01


def _key(row: Observation) -> Hashable:
    return (*row.subject, row.series, row.statement, row.family.name)


def merge_repeats(table: Table, rows: list[Observation]) -> list[Observation]:
    """Refuse, keep, average or add up the rows of one series, place and year, as its file asks."""
    rule = table.source.repeats
    if rule == "refuse":
        table.require_unique(
            list(map(_key, rows)),
            "group, area, year and series",
            'Remove one, or give this file repeats = "keep", "mean" or "sum" in the TOML.',
        )
        return rows
    is_kept = totals.drop_totals_among_repeats(table, list(map(_key, rows)))
    rows = [row for row, keep in zip(rows, is_kept, strict=True) if keep]
    keys = list(map(_key, rows))
    totals.note_unlabelled_totals(table, table.rows, keys, [row.value for row in rows])
    if rule == "keep":
        return rows

    repeats = defaultdict(list)
    for key, row in zip(keys, rows, strict=True):
        repeats[key].append(row)
    merged = [_merged(members, is_sum=rule == "sum") for members in repeats.values()]
    if len(merged) < len(rows):
        table.note(f"took the {rule} of repeats, so {len(rows)} rows became {len(merged)}")
    return merged


def _merged(members: Sequence[Observation], *, is_sum: bool) -> Observation:
    first, count = members[0], len(members)
    where = f"{first.file}, row {first.row}, with its repeats"
    if is_sum and count > 1 and first.kind == "trend":
        raise InputError(f"{where}: trends cannot be summed.")
    if count > 1 and not math.isnan(first.n):
        raise InputError(f"{where}: compositions with an n cannot be merged. Give each a series.")
    for name in ("effort", "dispersion"):
        if len({math.isnan(getattr(row, name)) for row in members}) > 1:
            what = "an effort" if name == "effort" else "an error"
            raise InputError(f"{where}: only some have {what}. Give one for all, or for none.")

    def combined(name: str) -> float:
        return math.fsum(getattr(row, name) for row in members) / (1 if is_sum else count)

    spreads = [row.dispersion for row in members]
    merged = dataclasses.replace(
        first,
        value=combined("value"),
        low=combined("low"),
        high=combined("high"),
        trials=combined("trials"),
        effort=combined("effort"),
        # Repeats are seldom independent, so merging them does not shrink their CV.
        dispersion=first.family.spread_of_sum(spreads) if is_sum else math.fsum(spreads) / count,
    )
    try:
        check_value(merged)
    except InputError as error:
        raise InputError(f'{where}: {error} Or give repeats = "keep".') from None
    return merged


def refuse_copies(earlier: Sequence[Observation], added: Sequence[Observation]) -> None:
    """Refuse rows that an earlier file has too.

    Small counts often agree by chance. So counts are copies only where two series agree in all
    their shared years, and better than chance would explain.
    """
    of_subject = defaultdict(list)
    for row in earlier:
        of_subject[row.subject].append(row)
    pairs_of_counts = defaultdict(list)
    for row in added:
        for other in of_subject.get(row.subject, ()):
            if row.family.is_discrete:
                pairs_of_counts[row.series, other.series].append((row, other))
            elif _reading(row) == _reading(other):
                raise _copy_error(row, other)

    for pairs in pairs_of_counts.values():
        agreeing = {
            id(row): (row, other) for row, other in pairs if _reading(row) == _reading(other)
        }
        if len(agreeing) < len({id(row) for row, _ in pairs}):
            continue
        chance = math.prod(_chance_of_agreeing(row) for row, _ in agreeing.values())
        if chance < _COINCIDENCE:
            raise _copy_error(*next(iter(agreeing.values())))


def _reading(row: Observation) -> tuple[float | None, ...]:
    numbers = [getattr(row, name) for name in row.family.columns]
    return tuple(None if math.isnan(number) else number for number in numbers)


def _chance_of_agreeing(row: Observation) -> float:
    """Two independent counts of variance v are equal with a chance of about 1/√(4πv)."""
    variance = row.value if math.isnan(row.trials) else row.value * (1 - row.value / row.trials)
    if row.family.is_composition:
        variance = row.n * row.value * (1 - row.value)
    return 1 / math.sqrt(1 + 4 * math.pi * variance)


def _copy_error(row: Observation, other: Observation) -> InputError:
    return InputError(
        f"{row.file}, row {row.row}: the same observation as {other.file}, row {other.row}, so it "
        "would count twice."
    )


def note_totals(table: Table, rows: Sequence[Observation], labels: Trajectories) -> None:
    """Name each row for a region that is only the sum of rows for its areas."""
    together = defaultdict(list)
    for row in rows:
        if row.kind != "trend" and row.value > 0 and not row.family.is_composition:
            together[row.group, row.bin, row.year, row.kind].append(row)
    suspects = []
    for (group, *_), members in together.items():
        areas = [set(labels.members(group, row.area)) for row in members]
        for row, whole in zip(members, areas, strict=True):
            if len(whole) > 1:
                parts = [p.value for p, own in zip(members, areas, strict=True) if own < whole]
                if totals.is_sum(row.value, sum(parts)):
                    suspects.append(row.row)
    if suspects:
        table.note(
            f"in {counted(len(suspects), 'row')}, a region's value equals the sum of the rows for "
            "its areas, so the same data may count twice. Leave out any such total with the option "
            "`drop`",
            sorted(suspects),
        )
