"""Catch tables, by area or region and by year or half-year, joined into one history."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.core.wording import year_spans
from krillfit.inputs.series import Series, read_series
from krillfit.inputs.tables import Table

HALVES = ("summer", "winter")
_WINTER_MONTHS = range(4, 10)


class Catches(NamedTuple):
    tonnes: Floats  # years × halves × areas
    has_halves: bool  # whether any table gave them


class _Part(NamedTuple):
    """One table's catches for one half-year, or for whole years."""

    series: Series
    half: int | None


@dataclass(frozen=True)
class CatchReader:
    name: str
    areas: Sequence[str]
    regions: Mapping[str, Sequence[str]]
    aliases: Mapping[str, str]
    timing: Floats  # halves × areas: how a whole year's catch is divided
    split: Callable[[], str]  # the rule for dividing a region's catch

    def read(
        self, openers: Sequence[Callable[[], Table]], years: Sequence[int], ends: Sequence[str]
    ) -> Catches:
        """Where tables share a year, the later table counts. `ends` say how to continue them."""
        tables = [list(self._parts(opener)) for opener in openers]
        known: dict[int, Floats] = {}
        for parts in tables:
            if set(parts[0].series.labels) <= set(self.areas):
                known |= self._by_year(parts, {})
        rows: dict[int, Floats] = {}
        for parts in tables:
            own = self._by_year(parts, known)
            if shared := own.keys() & rows.keys():
                parts[0].series.table.note(f"it replaces earlier catches in {year_spans(shared)}")
            rows |= own
        last = tables[-1][0].series.table
        halves = [
            Series(last, self.areas, {year: row[half] for year, row in rows.items()}, True)
            for half in range(len(HALVES))
        ]
        tonnes = [each.over(years, self.name, *ends, sparse=False) for each in halves]
        has_halves = any(part.half is not None for parts in tables for part in parts)
        return Catches(np.stack(tonnes, axis=1), has_halves)

    def _parts(self, opener: Callable[[], Table]) -> Iterator[_Part]:
        table = opener()
        halves = _halves(table)
        for half in dict.fromkeys(halves or [None]):
            if len(set(halves)) > 1:
                table = opener()
            vocabulary = self._places(table)
            table.select([own == half for own in _halves(table)])
            yield _Part(read_series(table, vocabulary, catches=True), half)

    def _places(self, table: Table) -> Vocabulary:
        """The areas; or the regions that a table names, with any areas outside them."""
        column = next((name for name in ("area", "ssmu") if name in table), None)
        # A spreadsheet with decimal commas saves Subarea 48.1 as 48,1.
        aliases = {**{name.replace(".", ","): name for name in self.regions}, **self.aliases}
        every = Vocabulary([*self.regions, *self.areas], aliases)
        named = set(map(every.find, table.texts(column) if column else table.columns))
        regions = [name for name in self.regions if name in named and name not in self.areas]
        if not regions or (not column and named.issuperset(self.areas)):
            return Vocabulary(self.areas, self.aliases)
        places = [*regions, *(area for area in self.areas if area in named)]
        covered = [area for place in places for area in self.regions.get(place, [place])]
        for area in self.areas:
            if covered.count(area) > 1:
                raise InputError(f"{table.label} counts {area} twice, as its places overlap.")
        if absent := [area for area in self.areas if area not in covered]:
            table.note(f"it has no catch for {', '.join(absent)}, so none was taken there")
        return Vocabulary(places, {k: area for k, area in aliases.items() if area in places})

    def _by_year(self, parts: Sequence[_Part], known: Mapping[int, Floats]) -> dict[int, Floats]:
        """Halves × areas, with NaN where the table has nothing for an area in a whole year."""
        pieces: dict[int, list[Floats]] = {}
        for series, half in parts:
            when = self.timing if half is None else np.eye(len(HALVES))[:, [half]]
            shares = np.array([self._shares(series.table, at, half, known) for at in series.labels])
            for year, row in series.rows.items():
                is_blank = np.isnan(row) @ shares > 0
                pieces.setdefault(year, []).append(
                    when * np.where(is_blank, np.nan, np.nan_to_num(row) @ shares)
                )
        return {
            year: np.where(np.isnan(own).all(axis=0), np.nan, np.nansum(own, axis=0))
            for year, own in pieces.items()
        }

    def _shares(
        self, table: Table, place: str, half: int | None, known: Mapping[int, Floats]
    ) -> Floats:
        inside = np.isin(self.areas, [place] if place in self.areas else self.regions[place])
        if inside.sum() == 1 or fold(rule := self.split()) == "equal":
            return inside / inside.sum()
        if not (span := re.fullmatch(r"\s*(\d{4})\s*(?:[-–:]\s*(\d{4}))?\s*", rule)):
            raise InputError(
                f"{table.label} gives the catch of {place} as a whole. Say how to divide it: set "
                f'{self.name}_split to "equal", or to years such as "2011-2015", whose shares '
                "another catch table gives by area."
            )
        years = range(int(span[1]), int(span[2] or span[1]) + 1)
        if absent := [year for year in years if year not in known]:
            raise InputError(
                f"{self.name}_split needs the catch by area in {year_spans(absent)}, which no "
                "table gives."
            )
        past = (
            np.nansum([np.zeros_like(self.timing), *(known[year] for year in years)], axis=0)
            * inside
        )
        weights = past[half] if half is not None and past[half].any() else past.sum(axis=0)
        if not weights.any():
            raise InputError(f"{self.name}_split: nothing was caught in {place} in {rule}.")
        table.note(f"its catches were divided among areas by their shares in {rule} (assumed)")
        return weights / weights.sum()


def _halves(table: Table) -> list[int | None]:
    if "half" in table:
        names = table.choices("half", Vocabulary([*HALVES, "year"]), "half-year")
        return [HALVES.index(name) if name in HALVES else None for name in names]
    if table.is_dated:
        return [month and int(month in _WINTER_MONTHS) for month in table.months()]
    return [None] * len(table)
