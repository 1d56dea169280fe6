"""Catch tables, by area or region and by year or half-year, joined into one history."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Flags, Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.core.wording import counted, listing, year_spans
from krillfit.inputs import entries
from krillfit.inputs.series import Series
from krillfit.inputs.tables import Table, periods
from krillfit.inputs.tables.dates import HALVES

_WHOLE_YEAR = dict.fromkeys(("all", "annual", "both", "whole year"), "year")
LAYOUT = dataclasses.replace(
    entries.CATCHES,
    optional=["area", "half"],
    labels={"half": Vocabulary([*HALVES, "year"], _WHOLE_YEAR)},
)

ByYear = dict[int, Floats]  # halves × areas, with NaN where a table has nothing for an area


class Catches(NamedTuple):
    tonnes: Floats  # years × halves × areas
    has_halves: bool  # whether any table gave them


class _Key(NamedTuple):
    year: int
    half: str | None  # None for the whole year
    place: str


class _Reported(NamedTuple):
    """One table's catches, for the places and periods in which it gives them."""

    table: Table
    places: Sequence[str]
    years: set[int]
    tonnes: dict[_Key, float]
    has_halves: bool


@dataclass(frozen=True)
class CatchReader:
    name: str
    areas: Sequence[str]
    regions: Mapping[str, Sequence[str]]
    aliases: Mapping[str, str]
    timing: Floats  # halves × areas: how a whole year's catch is divided
    split: Callable[[], str]  # the rule for dividing a region's catch

    def read(self, tables: Sequence[Table], years: Sequence[int], ends: Sequence[str]) -> Catches:
        """Where tables share a year, the later table counts. `ends` say how to continue them."""
        reports = [self._reported(table) for table in tables]
        # The years that are given by area show how to divide the catch of a region.
        known: ByYear = {}
        for report in reports:
            by_region = {key.year for key in report.tonnes if key.place not in self.areas}
            known |= self._by_area(report, report.years - by_region, {})
        history: ByYear = {}
        for report in reports:
            shared = report.years & history.keys()
            if shared:
                report.table.note(f"it replaces earlier catches in {year_spans(shared)}")
            history |= self._by_area(report, report.years, known)

        tonnes = []
        for half in range(len(HALVES)):
            rows = {year: catches[half] for year, catches in history.items()}
            series = Series(tables[-1], self.areas, rows, are_catches=True)
            tonnes.append(series.over(years, self.name, *ends, sparse=False))
        return Catches(np.stack(tonnes, axis=1), any(report.has_halves for report in reports))

    def _reported(self, table: Table) -> _Reported:
        places = self._places(table)
        listed = entries.read_entries(table, places, catches=True)
        halves = periods.read_halves(table)
        entries.check_catches(table, listed, {each: self._areas_of(each) for each in places.labels})
        by_key = [(_Key(e.year, halves[e.row], e.label), e.value) for e in listed]
        if "half" in table:
            _note_missing_halves(table, {key for key, _ in by_key})
        years = {entry.year for entry in listed}
        return _Reported(table, places.labels, years, entries.summed(by_key), any(halves))

    def _areas_of(self, place: str) -> Sequence[str]:
        return [place] if place in self.areas else self.regions[place]

    def _is_inside(self, place: str) -> Flags:
        return np.isin(self.areas, self._areas_of(place))

    def _places(self, table: Table) -> Vocabulary:
        """The areas; or the regions that a table names, with the areas that it names."""
        aliases = {**region_aliases(self.regions), **self.aliases}
        every = Vocabulary([*self.regions, *self.areas], aliases)
        is_long = entries.is_long(table, every)
        named = set(map(every.find, table.texts("area") if is_long else table.columns))
        regions = [name for name in self.regions if name in named and name not in self.areas]
        # Beside a column for every area, a region's column can only be their total.
        if not regions or (not is_long and named.issuperset(self.areas)):
            return Vocabulary(self.areas, self.aliases)

        places = [*regions, *(area for area in self.areas if area in named)]
        covered = {area for place in places for area in self._areas_of(place)}
        absent = [area for area in self.areas if area not in covered]
        if absent:
            table.note(f"it has no catch for {', '.join(absent)}, so none was taken there")
        return Vocabulary(places, {text: own for text, own in aliases.items() if own in places})

    def _by_area(self, report: _Reported, years: set[int], known: ByYear) -> ByYear:
        shape = (len(HALVES), len(self.areas))
        tonnes = {year: np.zeros(shape) for year in years}
        is_listed = np.any([self._is_inside(place) for place in report.places], axis=0)
        is_blank = {year: is_listed.copy() for year in years}
        shares: dict[tuple[str, str | None], Floats] = {}
        for (year, half, place), catch in sorted(report.tonnes.items(), key=str):
            if year not in years:
                continue
            if (place, half) not in shares:
                when = self.timing if half is None else np.equal(HALVES, half)[:, np.newaxis]
                shares[place, half] = when * self._shares(report.table, place, half, known)
            tonnes[year] += catch * shares[place, half]
            is_blank[year] &= ~self._is_inside(place)
        return {year: np.where(is_blank[year], np.nan, tonnes[year]) for year in sorted(years)}

    def _shares(self, table: Table, place: str, half: str | None, known: ByYear) -> Floats:
        """The share of a place's catch that is taken in each area."""
        inside = self._is_inside(place)
        if inside.sum() == 1 or fold(self.split()) == "equal":
            return inside / inside.sum()
        rule = self.split()
        span = re.fullmatch(r"\s*(\d{4})\s*(?:[-–:]\s*(\d{4}))?\s*", rule)
        if not span:
            raise InputError(
                f"{table.label} gives the catch of {place} as a whole. Say how to divide it: set "
                f'{self.name}_split to "equal", or to years such as "2011-2015", whose shares '
                "another catch table gives by area."
            )
        years = range(int(span[1]), int(span[2] or span[1]) + 1)
        absent = [year for year in years if year not in known]
        if absent:
            raise InputError(
                f"{self.name}_split needs the catch by area in {year_spans(absent)}, which no "
                "table gives."
            )
        past = np.zeros_like(self.timing)
        for year in years:
            past += np.nan_to_num(known[year]) * inside
        weights = past.sum(axis=0)
        if half is not None and past[HALVES.index(half)].any():
            weights = past[HALVES.index(half)]
        if not weights.any():
            raise InputError(f"{self.name}_split: nothing was caught in {place} in {rule}.")
        table.note(f"its catches were divided among areas by their shares in {rule} (assumed)")
        return weights / weights.sum()


def region_aliases(regions: Mapping[str, object]) -> dict[str, str]:
    """Other ways to write a subarea: 48,1 with a decimal comma, or 481 as CCAMLR's tables do."""
    return {
        prefix + name.replace(".", mark): name
        for name in regions
        for prefix in ("", "subarea ")
        for mark in (".", ",", "")
    }


def _note_missing_halves(table: Table, keys: set[_Key]) -> None:
    """A place that has a row for one half of a year should have one for the other."""
    missing = [
        key._replace(half=other)
        for key in keys
        for other in HALVES
        if key.half is not None and key._replace(half=other) not in keys
    ]
    if missing:
        places = listing(sorted({key.place for key in missing}))
        table.note(
            f"{counted(len(missing), 'half-year')} with no row taken as no catch, for {places} in "
            f"{year_spans(key.year for key in missing)}"
        )
