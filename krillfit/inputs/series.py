"""A yearly table, wide or long, as an array for a model's years."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from krillfit.core import limits
from krillfit.core.errors import InputError
from krillfit.core.model import Flags, Floats, Integers
from krillfit.core.names import Vocabulary
from krillfit.core.wording import counted, listing, year_spans
from krillfit.inputs.entries import check_catches, read_entries, summed
from krillfit.inputs.tables import Table

CONTINUATIONS = ("refuse", "zero", "nearest", "mean")


@dataclass(frozen=True)
class Series:
    table: Table
    labels: Sequence[str]
    rows: dict[int, Floats]  # by year, with NaN for a gap
    are_catches: bool

    def over(
        self, years: Sequence[int], name: str, before: str, after: str, *, sparse: bool
    ) -> Floats:
        """Years × labels. `before` and `after` say how to continue it beyond its ends."""
        label = self.table.label
        known = sorted(year for year, row in self.rows.items() if not np.all(np.isnan(row)))
        if not known:
            raise InputError(f"{label} has no values.")
        if known[-1] - known[0] >= limits.YEARS:
            raise InputError(f"{label} spans more than the limit of {limits.YEARS} years.")
        span, wanted = np.arange(known[0], known[-1] + 1), np.array(years, int)
        blank = np.full(len(self.labels), np.nan)
        values = np.array([self.rows.get(year, blank) for year in span.tolist()])
        sides = (("before", before, wanted < span[0]), ("after", after, wanted > span[-1]))

        is_used = np.isin(span, wanted)
        for end, (_, rule, beyond) in zip((0, -1), sides, strict=True):
            if self.are_catches and beyond.any() and rule in ("nearest", "mean"):
                is_used[end if rule == "nearest" else slice(None)] = True
        if sparse:
            is_used &= np.isin(span, list(self.rows))
        self._account_for(np.isnan(values) & is_used[:, np.newaxis], span)
        if self.are_catches:
            values = np.nan_to_num(values)

        result = values[np.clip(wanted - span[0], 0, len(span) - 1)]
        for side, rule, beyond in sides:
            if beyond.any() and (rule == "refuse" or np.isnan(result).any()):
                raise InputError(
                    f"{label} covers {span[0]}–{span[-1]}, but the model also needs "
                    f"{year_spans(wanted[beyond])}. Add those years, or say how to continue it: "
                    f"set {name}_{side} to zero, nearest (repeat its end year) or mean."
                )
            if rule in ("zero", "mean"):
                result[beyond] = 0 if rule == "zero" else np.nanmean(values, axis=0)
            empty = [year for year in wanted[beyond].tolist() if year in self.rows]
            if empty:
                self.table.note(
                    f"its rows for {year_spans(empty)} are blank, so follow {name}_{side}"
                )
        return result

    def _account_for(self, gaps: Flags, span: Integers) -> None:
        """A gap among catches is no catch, and gets a note. In any other series it is an error."""
        if not gaps.any():
            return
        labels = np.array(self.labels)
        where = (
            f"for {listing(labels[gaps.any(axis=0)], most=20)} in "
            f"{year_spans(span[gaps.any(axis=1)])}"
        )
        if not self.are_catches:
            raise InputError(f"{self.table.label} has no value {where}.")
        self.table.note(f"{counted(int(gaps.sum()), 'missing value')} {where} taken as no catch")
        lasts = [
            max((year for year, row in self.rows.items() if not np.isnan(row[i])), default=None)
            for i in range(len(labels))
        ]
        early = [
            f"{label} after {last}"
            for label, last, own in zip(labels, lasts, gaps.T, strict=True)
            if last is not None and own[span > last].any()
        ]
        if early:
            self.table.note(
                f"the catch goes blank before the table ends, for {listing(early, most=20)}. If "
                "fishing stopped, write 0; if the catch is only unknown, this understates it"
            )


def read_series(table: Table, vocabulary: Vocabulary, *, catches: bool) -> Series:
    """Catches by month or by date are added up into their seasons."""
    entries = read_entries(table, vocabulary, catches=catches)
    if catches:
        check_catches(table, entries, {label: [label] for label in vocabulary.labels})
    place_of = {label: place for place, label in enumerate(vocabulary.labels)}
    rows = {entry.year: np.full(len(place_of), np.nan) for entry in entries}
    for (year, label), total in summed(((e.year, e.label), e.value) for e in entries).items():
        rows[year][place_of[label]] = total
    return Series(table, vocabulary.labels, rows, catches)
