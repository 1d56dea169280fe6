"""From a file of strategies to plans, in the areas and seasons of one model's fishery."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from krillfit.core.errors import InputError, unknown
from krillfit.core.labels import ALL_AREAS
from krillfit.core.model import Floats
from krillfit.core.names import Vocabulary, fold
from krillfit.core.study import Request, Study
from krillfit.fitting.problem import located
from krillfit.inputs.catches import region_aliases
from krillfit.inputs.config import TableSource
from krillfit.inputs.files import Files, label
from krillfit.inputs.rule_files import RuleFile
from krillfit.inputs.strategy_file import StrategyEntry, read_strategies
from krillfit.inputs.tables import Layout, Table, totals
from krillfit.inputs.tables.cells import as_text
from krillfit.projection.management import STOCK, Fishery, Plan, padded, whole_plan
from krillfit.projection.scenarios import Strategy, known_rules

_ROUNDING = 0.01  # by which shares may miss 1
_UNIT_HEADINGS = {"unit": ("management unit", "area", "ssmu", "subarea")}
_LARGEST_SMALL_TOTAL = 100  # beside a larger total, an amount under 1 is not taken for tonnes
_WHOLE_YEAR = ("", "all", "year", "annual", "both")
# The numbers are those of the options in Hewitt et al. (2004).
_ALLOCATION_ALIASES = {
    "recent catches": "recent",
    "1": "historical",
    "2": "demand",
    "3": "stock",
    "4": "stock-less-demand",
}
Cell = tuple[str, str, Any]  # a place, a season or "", and an amount


@dataclass
class StrategyFile:
    path: Path
    entries: Sequence[StrategyEntry]
    rules: Sequence[str | RuleFile]
    files: Files
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, path: Path) -> "StrategyFile":
        files = Files()
        entries = read_strategies(path, files)
        found = {
            text: RuleFile(files.script(text)) if text.endswith(".py") else text
            for text in {entry.rule for entry in entries}
        }
        return cls(path, entries, [found[entry.rule] for entry in entries], files)

    def contents(self) -> Iterator[dict[str, bytes]]:
        """Files of the same name go in different folders."""
        paths = [str(self.path), *(path for entry in self.entries for path in entry.paths)]
        while paths:
            named = {Path(path).name: path for path in reversed(paths)}
            yield {name: self.files.read(path) for name, path in named.items()}
            paths = [path for path in paths if path not in named.values()]

    def resolved(self, fishery: Fishery, study: Study) -> list[Strategy]:
        found = []
        for entry, rule in zip(self.entries, self.rules, strict=True):
            with located(f"{label(str(self.path))}, strategy '{entry.name}'"):
                planner = _Planner(entry, fishery, self.files)
                (chosen,) = Request(rules=[rule]).chosen_rules(known_rules(study)).values()
                plan, total = planner.plan()
                allocation = planner.allocation(study.undivided)
            labels = entry.model_dump(
                include={"status", "source", "caveat", "remark"}, exclude_none=True
            )
            found.append(Strategy(entry.name, allocation, chosen, plan, total, **labels))
            self.notes += [note for table in planner.tables for note in table.final_notes()]
        plans = padded([each.plan for each in found])
        return [dataclasses.replace(s, plan=plan) for s, plan in zip(found, plans, strict=True)]


class _Planner:
    """Turns one entry of the file into a plan, and refuses one that could be misread."""

    def __init__(self, entry: StrategyEntry, fishery: Fishery, files: Files) -> None:
        self._entry, self._fishery, self._files = entry, fishery, files
        self.tables: list[Table] = []
        self._regions = {ALL_AREAS: fishery.areas, **fishery.regions}
        subareas = region_aliases(fishery.regions)
        aliases = {k: v for k, v in fishery.aliases.items() if v in fishery.areas}
        self._places = Vocabulary([*fishery.areas, *self._regions], subareas | aliases)
        self._seasons = Vocabulary(fishery.seasons)
        self._units = self._read_units(entry.units) if entry.units else {}

    def allocation(self, undivided: Sequence[str]) -> str:
        """The weights by which a unit's part goes to its areas."""
        entry = self._entry
        names = [name for name in self._fishery.allocations if name not in undivided]
        text = entry.shares if isinstance(entry.shares, str) else entry.within or STOCK
        name = Vocabulary(names, _ALLOCATION_ALIASES).find(text)
        if name not in names:
            raise InputError("shares: " + unknown("allocation", text, names))
        return str(name)

    def plan(self) -> tuple[Plan, float | None]:
        entry, total = self._entry, self._entry.total
        plan = whole_plan(self._fishery, self._timing())
        if entry.limits:
            with located("limits"):
                cells = self._rows(entry.limits, "limit_t")
                total = sum(amount for *_, amount in cells)
                plan = self._divided(plan, cells)._replace(is_ceiling=True)
        elif not isinstance(entry.shares, str | None):
            with located("shares"):
                if isinstance(entry.shares, TableSource):
                    cells = self._rows(entry.shares, "share")
                else:
                    cells = list(self._cells(entry.shares))
                _require_whole(sum(amount for *_, amount in cells), "they")
                plan = self._divided(plan, cells)
        return self._capped(plan), total

    def _table(self, source: TableSource, layout: Layout) -> Table:
        self.tables.append(self._files.table(source, layout))
        return self.tables[-1]

    def _read_units(self, source: TableSource) -> dict[str, Floats]:
        areas = self._fishery.areas
        layout = Layout(
            required=["unit", "ssmu", "share"],
            key=["unit", "ssmu"],
            labels={"ssmu": Vocabulary(areas, self._fishery.aliases)},
        )
        table = self._table(source, layout)
        names = table.choices("unit", Vocabulary(table.texts("unit")), "unit")
        spelt = {fold(name): name for name in names}
        units: dict[str, Floats] = {}
        shares = table.numbers("share", least=0)
        for name, home, share in zip(names, table.texts("ssmu"), shares, strict=True):
            units.setdefault(spelt[fold(name)], np.zeros(len(areas)))[areas.index(home)] = share
        return units

    def _rows(self, source: TableSource, amount: str) -> list[Cell]:
        """Of a table of limits or shares."""
        layout = Layout(["unit", amount], ["season"], amounts=[amount], synonyms=_UNIT_HEADINGS)
        table, units = self._table(source, layout), Vocabulary(self._units)

        def is_known(text: str) -> bool:
            return bool(units.find(text) or self._places.find(text))

        totals.drop_totals(table, "unit", is_known)
        if "season" in table:
            totals.drop_totals(table, "season", self._seasons.find)
        if not len(table):
            raise InputError(f"{table.label} has no rows.")
        for i, text in enumerate(table.texts("unit")):
            if not is_known(text):
                raise table.error(i, unknown("unit", text, [*self._units, *self._places.labels]))
        amounts = table.numbers(amount, least=0)
        if amount == "limit_t":
            _require_tonnes(table, amounts)
        return list(zip(table.texts("unit"), table.optional_texts("season"), amounts, strict=True))

    def _cells(self, entries: Mapping[str, Any]) -> Iterator[Cell]:
        """A key is a place, whose value may be by season; or else a season, in all areas."""
        for key, value in entries.items():
            if isinstance(value, Mapping):
                yield from ((key, season, amount) for season, amount in value.items())
            elif self._seasons.find(key):
                yield ALL_AREAS, key, value
            else:
                yield key, "", value

    def _in_place(self, text: str) -> Floats:
        areas = self._fishery.areas
        name = self._places.find(text)
        if name is None:
            raise InputError(unknown("area", text, self._places.labels))
        return np.isin(areas, [name] if name in areas else self._regions[name]).astype(float)

    def _in_season(self, text: str) -> Floats:
        seasons = self._fishery.seasons
        if fold(text) in _WHOLE_YEAR:
            return np.ones(len(seasons))
        name = self._seasons.find(text)
        if name is None:
            raise InputError(unknown("season", text, seasons))
        return np.isin(seasons, name).astype(float)

    def _divided(self, plan: Plan, cells: Sequence[Cell]) -> Plan:
        units, rows = Vocabulary(self._units), []
        taken: dict[str, Floats] = {}
        whole = sum(amount for *_, amount in cells) or 1
        for place, season, amount in cells:
            when = self._in_season(season)
            unit = units.find(place)
            if unit:
                members = self._units[unit]
                _require_whole(members.sum(), f"the shares of {unit}")
            else:
                members = self._in_place(place)
            name = unit or str(self._places.find(place))
            taken[name] = taken.get(name, 0) + when
            if taken[name].max() > 1:
                raise InputError(f"{name} is given twice for the same season.")
            part, is_yearly = amount / whole, when.all()
            rows.append((members, unit is None, part * is_yearly, part * when * (not is_yearly)))
        self._refuse_nesting(taken)
        members, is_weighted, by_year, by_season = map(np.array, zip(*rows, strict=True))
        return plan._replace(
            members=members, is_weighted=is_weighted, by_year=by_year, by_season=by_season.T
        )

    def _refuse_nesting(self, seasons: Mapping[str, Floats]) -> None:
        """Management units may share an area with each other, but not with any other place."""

        def covered(name: str) -> list[tuple[int, int]]:
            areas = self._units[name] if name in self._units else self._in_place(name)
            return list(map(tuple, np.argwhere(np.outer(seasons[name], areas))))

        places = [name for name in seasons if name not in self._units]
        units = [name for name in seasons if name in self._units]
        for names in [places, *([*places, unit] for unit in units)]:
            overlap = totals.first_overlap(map(covered, names))
            if overlap:
                raise InputError(
                    f"{names[overlap[0]]} and {names[overlap[1]]} overlap, so their parts would be "
                    "added. For a ceiling on one within the other, use 'caps'."
                )

    def _timing(self) -> Floats | None:
        """A smaller place overrides a larger one."""
        if not self._entry.timing:
            return None
        by_place: dict[str, Floats] = {}
        timing = whole_plan(self._fishery).timing
        with located("timing"):
            for place, season, share in self._cells(self._entry.timing):
                by_place[place] = by_place.get(place, 0) + share * self._in_season(season)
            for place in sorted(by_place, key=lambda place: -self._in_place(place).sum()):
                shares = by_place[place]
                _require_whole(shares.sum(), f"the seasons of {place}")
                timing[:, self._in_place(place) > 0] = (shares / shares.sum())[:, np.newaxis]
        return timing

    def _closures(self) -> Iterator[Cell]:
        closed = self._entry.closed
        if isinstance(closed, Mapping):
            for place, seasons in closed.items():
                for season in [seasons] if isinstance(seasons, str) else seasons:
                    yield place, season, 0
            return
        for text in map(as_text, closed):
            place, _, season = text.replace(":", " ").replace(",", " ").rpartition(" ")
            if self._seasons.find(season):
                yield place.strip() or ALL_AREAS, season, 0
            else:
                yield text, "", 0

    def _capped(self, plan: Plan) -> Plan:
        rows = []
        for key, cells in {
            "caps": self._cells(self._entry.caps),
            "closed": self._closures(),
        }.items():
            with located(key):
                for place, season, cap in cells:
                    covered = np.outer(self._in_season(season), self._in_place(place))
                    rows.append((covered, *self._tonnes_and_share(place, cap)))
        if not rows:
            return plan
        capped, tonnes, shares = map(np.array, zip(*rows, strict=True))
        moves = self._entry.displaced != "lost" and not self._entry.limits
        return plan._replace(
            capped=capped, cap_tonnes=tonnes, cap_shares=shares, redistributes=moves
        )

    def _tonnes_and_share(self, place: str, cap: float | str) -> tuple[float, float]:
        if isinstance(cap, str):
            return 0, float(cap.removesuffix("%")) / 100
        if _is_fraction(cap, self._entry.total):
            raise InputError(
                f"the cap of {cap:g} for {place} would be read as tonnes. For a share of the "
                f'total, write "{100 * cap:g}%".'
            )
        return cap, 0


def _is_fraction(amount: float, total: float | None) -> bool:
    """Whether an amount that should be in tonnes is far more likely a share of the total."""
    return 0 < amount <= 1 and (total is None or total > _LARGEST_SMALL_TOTAL)


def _require_tonnes(table: Table, limits: Floats) -> None:
    are_shares = len(limits) > 1 and limits.max() < 1 and abs(limits.sum() - 1) <= _ROUNDING
    is_fraction = np.array([_is_fraction(limit, limits.sum()) for limit in limits])
    for i in np.flatnonzero(table.percentages("limit_t") | is_fraction | are_shares):
        raise table.error(
            i,
            f"the limit '{table.texts('limit_t')[i]}' looks like a share, but limits are in "
            "tonnes. For shares, give the strategy a 'total' and 'shares' in place of 'limits'.",
        )


def _require_whole(total: float, what: str) -> None:
    if round(abs(total - 1), 12) > _ROUNDING:
        raise InputError(f"{what} add up to {total:.4g}, but must add up to 1.")
