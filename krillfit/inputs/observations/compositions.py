"""Gather the rows of each composition, and turn their values into shares that add up to 1."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence

from krillfit.core.errors import InputError
from krillfit.core.labels import Trajectories
from krillfit.core.wording import counted, listing
from krillfit.inputs.observations.rows import Observation
from krillfit.inputs.tables import Table

_ROUNDING = 0.02  # by which proportions may miss 1


def completed(table: Table, rows: list[Observation], labels: Trajectories) -> list[Observation]:
    """Other rows come first. Each composition follows with a row for every bin, in their order."""
    samples = defaultdict(list)
    for row in rows:
        if row.family.is_composition:
            samples[row.series, row.statement, row.group, row.area, row.year].append(row)
    found = [row for row in rows if not row.family.is_composition]
    absent: dict[str, None] = {}
    uncounted = []
    for number, members in enumerate(samples.values()):
        first, by_bin = members[0], {row.bin: row for row in members}
        total = math.fsum(row.value for row in members)
        try:
            _check(members, total)
            size = _sample_size(members, total)
        except InputError as error:
            what = f"the composition of {first.series} in {first.year}"
            raise InputError(f"{first.file}, row {first.row}: {what} {error}") from None
        if all(math.isnan(row.n) for row in members):
            uncounted.append(first.row)

        stated = next((row.dispersion for row in members if row.dispersion > 0), math.nan)
        for label in labels.bins[first.group]:
            row = by_bin.get(label) or dataclasses.replace(first, bin=label, value=0.0)
            shared = {"n": size, "sample": number, "dispersion": stated}
            found.append(dataclasses.replace(row, value=row.value / total, **shared))  # type: ignore[arg-type]
            if label not in by_bin:
                absent[f"{labels.axes[first.group]} {label}"] = None

    if absent:
        table.note(f"took a bin with no value as empty, as for {listing(absent, most=6)}")
    if uncounted:
        table.note(
            f"took n from the counts of {counted(len(uncounted), 'composition')}. The effective "
            "sample size is usually far smaller, so give it in a column n",
            uncounted,
        )
    return found


def _check(members: Sequence[Observation], total: float) -> None:
    if len({row.bin for row in members}) < len(members):
        raise InputError("has a bin twice. Give each sample a series of its own.")
    if len({row.family.name for row in members}) > 1:
        raise InputError("has more than one family.")
    if len({row.dispersion for row in members if row.dispersion > 0}) > 1:
        raise InputError("has more than one dispersion.")
    if total == 0:
        raise InputError("has nothing in any bin. Leave it out.")
    # Counts and percentages add up to more, but proportions that miss 1 have lost or gained a row.
    if all(row.value < 1 for row in members) and abs(total - 1) > _ROUNDING:
        raise InputError(f"adds up to {total:.3g}. Give proportions that add up to 1, or counts.")


def _sample_size(members: Sequence[Observation], total: float) -> float:
    """n may be in every row, or in only one. Without it, whole counts are the sample itself."""
    sizes = {row.n for row in members if not math.isnan(row.n)}
    if len(sizes) > 1:
        raise InputError(f"has n = {min(sizes):g} and n = {max(sizes):g}. Give one sample size.")
    if not sizes and total > 1 and all(float(row.value).is_integer() for row in members):
        return total
    if not sizes:
        raise InputError("needs its effective sample size, in a column n.")
    if not min(sizes) > 0:
        raise InputError(f"has n = {min(sizes):g}, but a sample size must be positive.")
    return min(sizes)
