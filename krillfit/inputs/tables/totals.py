"""Keep a total from being added to its parts, and a row from counting twice."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence

from krillfit.core.names import fold
from krillfit.core.wording import counted
from krillfit.inputs.tables.body import TOTAL
from krillfit.inputs.tables.cells import as_text
from krillfit.inputs.tables.raw import RawTable

# Parts that were rounded may miss their total by this fraction of it.
_ROUNDING = 1e-3


def require_unique(table: RawTable, keys: Sequence[Hashable], what: str, remedy: str = "") -> None:
    """Refuse the first row whose key an earlier row has."""
    first_with: dict[Hashable, int] = {}
    for i, key in enumerate(keys):
        first = first_with.setdefault(key, i)
        if first != i:
            raise table.error(i, f"the same {what} as row {table.rows[first]}. {remedy}".strip())


def first_overlap(coverages: Iterable[Iterable[Hashable]]) -> tuple[int, int] | None:
    """The places in the list of the first two entries that cover the same thing.

    Each entry lists what it covers at the finest level, such as each area in each half-year. So a
    subarea overlaps its areas, and a year overlaps its halves.
    """
    owner: dict[Hashable, int] = {}
    for i, covered in enumerate(coverages):
        for part in covered:
            if owner.setdefault(part, i) != i:
                return owner[part], i
    return None


def drop_totals(table: RawTable, name: str, is_label: Callable[[str], object]) -> None:
    """Skip the rows that have a word such as Total where this column should have a label."""
    texts = [as_text(cell) for cell in table.column(name).cells]
    _skip(table, [bool(TOTAL.fullmatch(text)) and not is_label(text) for text in texts])


def drop_totals_among_repeats(table: RawTable, keys: Sequence[Hashable]) -> list[bool]:
    """Before rows of one key are added, skip any that an unread column calls their total.

    A column of countries, for example, may hold Total or All. Returns which rows were kept.
    """
    unread = table.unread()
    says_total = [
        any(_says_total(as_text(column.cells[i])) for column in unread) for i in range(len(table))
    ]
    with_parts = {key for key, is_total in zip(keys, says_total, strict=True) if not is_total}
    is_total = [says and key in with_parts for key, says in zip(keys, says_total, strict=True)]
    _skip(table, is_total)
    return [not own for own in is_total]


def note_unlabelled_totals(
    table: RawTable, rows: Sequence[int], keys: Sequence[Hashable], values: Sequence[float]
) -> None:
    """Name any row that equals the sum of two or more others to which it is added."""
    members = defaultdict(list)
    for row, key, value in zip(rows, keys, values, strict=True):
        if value > 0:
            members[key].append((value, row))
    suspects = set()
    for own in members.values():
        largest, row = max(own)
        if len(own) > 2 and is_sum(largest, sum(value for value, _ in own) - largest):
            suspects.add(row)
    if suspects:
        table.note(
            f"{counted(len(suspects), 'row')} may be a total, as the value equals the sum of the "
            "other rows that it was added to. Leave out any total with the option `drop`",
            sorted(suspects),
        )


def is_sum(total: float, sum_of_parts: float) -> bool:
    return math.isclose(total, sum_of_parts, rel_tol=_ROUNDING)


def _says_total(text: str) -> bool:
    return TOTAL.fullmatch(text) is not None or fold(text).partition("_")[0] in ("all", "total")


def _skip(table: RawTable, is_total: Sequence[bool]) -> None:
    rows = [row for row, own in zip(table.rows, is_total, strict=True) if own]
    if rows:
        table.note(f"skipped {counted(len(rows), 'row')} of totals", rows)
        table.select([not own for own in is_total])
