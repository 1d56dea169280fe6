"""The risk measures of fished trials against their unfished twins, summed as trials come in."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from krillfit.core.labels import ALL_AREAS
from krillfit.core.measures import KRILL_ESCAPEMENT, KRILL_LOW, MOST_RECOVERY_YEARS
from krillfit.core.model import Flags, Floats
from krillfit.projection.trial import Path

PROBABILITIES = (
    "depletion",
    "no_recovery",
    "krill_low",
    "krill_escapement",
    "krill_low_relative",
    "krill_escapement_relative",
)
Measure = tuple[str, Any, Any]  # a name; each trial's numerator, denominator


@dataclass(frozen=True)
class Layout:
    """The labels of a model's populations. The fished group comes first."""

    populations: Sequence[tuple[str, str]]
    first_year: int
    regions: Mapping[str, Sequence[str]] = field(default_factory=dict)
    catch_lag: int = 0  # 1 if the first year is over before the projection begins

    @property
    def fished(self) -> str:
        return self.populations[0][0]


class Places:
    """Each population; then the totals of groups, and of krill in each region."""

    def __init__(self, layout: Layout) -> None:
        pairs = list(layout.populations)
        members = {pair: [pair] for pair in pairs}
        for group in dict.fromkeys(group for group, _ in pairs):
            own = [pair for pair in pairs if pair[0] == group]
            if len(own) > 1:
                for name, areas in layout.regions.items() if group == layout.fished else ():
                    members.setdefault((group, name), [pair for pair in own if pair[1] in areas])
                members[group, ALL_AREAS] = own
        self.labels = list(members)
        self.summing = np.array(
            [[pair in own for own in members.values()] for pair in pairs], float
        )
        # The place of each group's total, which is its last, or of its one population.
        self.wholes = {group: i for i, (group, _) in enumerate(self.labels)}
        self.is_krill = np.array([group == layout.fished for group, _ in self.labels])
        self.is_predator_stock = ~self.is_krill & (np.arange(len(members)) < len(pairs))

    def totals(self, populations: Floats) -> Floats:
        return populations @ self.summing[: populations.shape[-1]]


@dataclass(frozen=True)
class Scoring:
    places: Places
    fishing_years: int
    depletion: float  # the share of its unfished size under which a population is depleted


@dataclass
class Tally:
    """The results of one scenario so far.

    A measure is Σ numerator / Σ denominator over trials. Its `sums` are those of n, d, n², nd, d².
    """

    sums: dict[str, Floats] = field(default_factory=dict)
    kept: dict[str, list[Floats]] = field(default_factory=dict)  # pieces, with a row for each trial
    peaks: dict[str, Floats] = field(default_factory=dict)  # the most in any trial
    # How many trials share each random draw of the parameters. They count as one in the errors.
    repeats: float = 1

    def add(self, other: "Tally") -> "Tally":
        for name, sums in other.sums.items():
            self.sums[name] = self.sums.get(name, 0) + sums
        for name, pieces in other.kept.items():
            self.kept.setdefault(name, []).extend(pieces)
        for name, peak in other.peaks.items():
            self.peaks[name] = np.maximum(self.peaks.get(name, peak), peak)
        self.repeats = max(self.repeats, other.repeats)
        return self

    def every(self, name: str) -> Floats:
        return np.concatenate(self.kept[name])

    def estimate(self, name: str) -> tuple[Floats, Floats, Floats]:
        """A measure, its Monte Carlo standard error, and its denominator."""
        top, bottom, tops, products, bottoms = self.sums[name]
        ratio = divide(top, bottom)
        scatter = tops - 2 * ratio * products + ratio**2 * bottoms
        return (
            ratio,
            divide(np.sqrt(np.where(scatter > 1e-13 * tops, scatter * self.repeats, 0)), bottom),
            bottom,
        )


def pooled(tallies: Sequence[Tally]) -> Tally:
    return functools.reduce(Tally.add, tallies, Tally())


def divide(top: Floats, bottom: Floats) -> Floats:
    """NaN where there is nothing to divide by."""
    with np.errstate(all="ignore"):
        return np.where(bottom > 0, top / bottom, np.nan)


def score(
    scoring: Scoring, fans: int, path: Path, unfished: Path, krill_before: Floats, collapsed: Flags
) -> Tally:
    """The first axis of every array is the trial. The first `fans` keep their trajectories."""
    places, end = scoring.places, scoring.fishing_years
    is_scored = places.totals((~collapsed).astype(float)) > 0

    def relative(year: int) -> Floats:
        ratio = divide(*(places.totals(each.abundance[:, year]) for each in (path, unfished)))
        return np.where(is_scored, ratio, np.nan)

    final = relative(end)
    depleted, scored = final < scoring.depletion, ~np.isnan(final)
    stocks = places.is_predator_stock
    measures: list[Measure] = [
        ("collapsed", ~is_scored, np.ones_like(final)),
        ("depletion", depleted, scored),
        ("stocks_depleted", _summed(depleted[:, stocks]), _summed(scored[:, stocks])),
        *_krill_rules(scoring, path, unfished, krill_before, is_scored),
        *(fishery := list(_fishery(path, end))),
    ]
    if (last := path.abundance.shape[1] - 1) > end:
        later = relative(min(last, end + MOST_RECOVERY_YEARS))
        measures.append(("no_recovery", later < scoring.depletion, ~np.isnan(later)))

    if path.years.lost is not None:
        lost = np.maximum(path.years.lost[:, :end], 0).sum(axis=1, keepdims=True)
        measures.append(("lost", lost, np.full_like(lost, end)))
    overall = {name: divide(top[:, -1], bottom[:, -1]) for name, top, bottom in fishery}
    kept: dict[str, Any] = {
        "relative": final,
        "catch": overall["catch"],
        "variability": overall["variability"],
    }
    if fans > 0:
        kept["abundance"] = places.totals(path.abundance[:fans])
        kept["is_scored"] = is_scored[:fans]
    return Tally(
        {name: _sums(top * 1.0, bottom * 1.0) for name, top, bottom in measures},
        {name: [np.array(values)] for name, values in {**kept, **path.notes}.items()},
    )


def catches(scoring: Scoring, path: Path) -> Tally:
    """Years × seasons × places, for each area and region."""
    taken, places = path.years.by_season[:, : scoring.fishing_years], scoring.places
    taken = taken @ places.summing[: taken.shape[-1], places.is_krill]
    return Tally(
        {"catches": _sums(taken, np.ones_like(taken))}, peaks={"catches": taken.max(axis=0)}
    )


def _summed(columns: Flags) -> Floats:
    return columns.sum(axis=1, keepdims=True, dtype=float)


def _sums(top: Floats, bottom: Floats) -> Floats:
    return np.array([top, bottom, top * top, top * bottom, bottom * bottom]).sum(axis=1)


def _krill_rules(
    scoring: Scoring, path: Path, unfished: Path, before: Floats, is_scored: Flags
) -> Iterator[Measure]:
    """CCAMLR's two rules: against the level before fishing, and against the unfished twin."""
    places = scoring.places
    summing = places.summing[: before.shape[1], places.is_krill]
    krill, twin = (
        each.years.krill[:, : scoring.fishing_years] @ summing for each in (path, unfished)
    )
    is_scored = is_scored[:, places.is_krill]
    references = {"": (before @ summing)[:, np.newaxis], "_relative": twin}
    for suffix, reference in references.items():
        is_low = np.any(krill < KRILL_LOW * reference, axis=1)
        is_short = krill[:, -1] < KRILL_ESCAPEMENT * reference[:, -1]
        yield f"krill_low{suffix}", is_low & is_scored, is_scored
        yield f"krill_escapement{suffix}", is_short & is_scored, is_scored


def _over_years(rows: Any) -> Floats:
    return np.ones(rows.shape[1]) @ rows  # several times quicker than a sum over a middle axis


def _fishery(path: Path, years: int) -> Iterator[Measure]:
    """For each area, and last for all together."""

    def with_total(rows: Floats) -> Floats:
        return np.concatenate([rows, rows @ np.ones((rows.shape[-1], 1))], axis=-1)

    catch, allowed = (
        with_total(rows[:, :years]) for rows in (path.years.catch, path.years.allowed)
    )
    is_open, total = allowed > 0, _over_years(catch)
    taken, open_years = catch / np.where(is_open, allowed, 1), _over_years(is_open)
    yield "catch", total, np.full_like(total, years)
    for name, values in {"open_catch": catch, "share_taken": taken}.items():
        yield name, _over_years(values), open_years
        yield f"{name}_squared", np.einsum("tya,tya->ta", values, values), open_years
    change = _over_years(np.abs(np.diff(catch, axis=1))) / max(years - 1, 1)
    yield "variability", np.nan_to_num(divide(change, total / years)), total > 0
    closed, steps = (
        with_total(_over_years(rows)) for rows in (path.years.closed_steps, path.years.open_steps)
    )
    yield "closure", closed, steps


def quantiles(values: Floats, levels: Mapping[str, float]) -> dict[str, Floats]:
    """Over the first axis, leaving out NaN. This is np.nanquantile, which is far slower."""
    ordered = np.sort(np.moveaxis(values, 0, -1))
    last = np.maximum(np.sum(~np.isnan(ordered), axis=-1, keepdims=True) - 1, 0)
    found = {}
    for name, level in levels.items():
        place = level * last
        below, above = (
            np.take_along_axis(ordered, side(place).astype(int), -1) for side in (np.floor, np.ceil)
        )
        found[name] = (below + place % 1 * (above - below))[..., 0]
    return found
