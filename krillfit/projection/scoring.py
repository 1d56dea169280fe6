"""The measures of risk and of catch in a block of fished trials, against their unfished twins.

    depletion, no_recovery   a place is under a share of its twin: when fishing ends, and later
    …_low                    the fished stock is under 20% of its reference level in any year
    …_escapement             it is under 75% of that level in the last year of fishing
    harvest_rate             the mean catch, over the mean stock at the start of the year
    variability              the mean yearly change in the catch, over the mean catch
    closure                  the share of fishing seasons in which a threshold stopped the fishery

The first axis of every array is the trial.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from krillfit.core.division import divide
from krillfit.core.measures import MOST_RECOVERY_YEARS, STOCK_ESCAPEMENT, STOCK_LOW
from krillfit.core.model import Flags, Floats
from krillfit.projection.places import Places
from krillfit.projection.simulator import Path
from krillfit.projection.tally import Tally, five_sums

OF_ALL_PLACES = ("depletion", "no_recovery")
OF_THE_FISHED_STOCK = (
    "krill_low",
    "krill_escapement",
    "krill_low_relative",
    "krill_escapement_relative",
)
Parts = tuple[str, Any, Any]  # a measure's name, and each trial's numerator and denominator


def score(
    path: Path,
    unfished: Path,
    *,
    places: Places,
    stock_before: Floats,
    collapsed: Flags,
    fishing_years: int,
    depletion: float,
    fans: int,
) -> Tally:
    """The first `fans` trials keep their trajectories."""
    # A place is not scored if all its populations had collapsed before the projection began.
    is_scored = places.totals((~collapsed).astype(float)) > 0

    def relative(year: int) -> Floats:
        sizes, twins = path.abundance[:, year], unfished.abundance[:, year]
        return np.where(is_scored, divide(places.totals(sizes), places.totals(twins)), np.nan)

    final = relative(fishing_years)
    is_depleted, has_value = final < depletion, ~np.isnan(final)
    stocks = places.is_predator_stock
    lost = np.maximum(path.lost[:, :fishing_years], 0).sum(axis=1, keepdims=True)
    fishery = list(_fishery(path, fishing_years))
    measures: list[Parts] = [
        ("collapsed", ~is_scored, np.ones_like(final)),
        ("depletion", is_depleted, has_value),
        ("stocks_depleted", _count(is_depleted[:, stocks]), _count(has_value[:, stocks])),
        *_stock_levels(path, unfished, places, stock_before, is_scored, fishing_years),
        *fishery,
        ("lost", lost, np.full_like(lost, fishing_years)),
    ]
    last_year = path.abundance.shape[1] - 1
    if last_year > fishing_years:
        later = relative(min(last_year, fishing_years + MOST_RECOVERY_YEARS))
        measures.append(("no_recovery", later < depletion, ~np.isnan(later)))

    over_all_areas = {name: divide(top[:, -1], bottom[:, -1]) for name, top, bottom in fishery}
    kept: dict[str, Any] = {
        "relative": final,
        "catch": over_all_areas["catch"],
        "variability": over_all_areas["variability"],
    }
    if fans > 0:
        kept["abundance"] = places.totals(path.abundance[:fans])
        kept["is_scored"] = is_scored[:fans]
    return Tally(
        sums={name: five_sums(top * 1.0, bottom * 1.0) for name, top, bottom in measures},
        kept={name: [np.array(values)] for name, values in kept.items()},
    )


def seasonal_catches(path: Path, places: Places, fishing_years: int) -> Tally:
    """The mean and the largest catch, as years × seasons × the fished group's places."""
    taken = places.fished_totals(path.seasonal_catch[:, :fishing_years])
    return Tally(
        sums={"catches": five_sums(taken, np.ones_like(taken))},
        peaks={"catches": taken.max(axis=0)},
    )


def _count(flags: Flags) -> Floats:
    return flags.sum(axis=1, keepdims=True, dtype=float)


def _stock_levels(
    path: Path, unfished: Path, places: Places, before: Floats, is_scored: Flags, years: int
) -> Iterator[Parts]:
    """Whether the fished stock is ever very low, and whether it is low in the last year.

    Each is judged against the level before fishing, and against the unfished twin.
    """
    stock = places.fished_totals(path.mean_stock[:, :years])
    references = {
        "": places.fished_totals(before)[:, np.newaxis],
        "_relative": places.fished_totals(unfished.mean_stock[:, :years]),
    }
    is_scored = is_scored[:, places.is_fished]
    for suffix, reference in references.items():
        is_low = np.any(stock < STOCK_LOW * reference, axis=1)
        is_short = stock[:, -1] < STOCK_ESCAPEMENT * reference[:, -1]
        yield f"krill_low{suffix}", is_low & is_scored, is_scored
        yield f"krill_escapement{suffix}", is_short & is_scored, is_scored


def _over_years(rows: Any) -> Floats:
    return np.ones(rows.shape[1]) @ rows  # several times quicker than a sum over a middle axis


def _with_total(areas: Floats) -> Floats:
    """With a last column for all areas together."""
    return np.concatenate([areas, areas @ np.ones((areas.shape[-1], 1))], axis=-1)


def _fishery(path: Path, years: int) -> Iterator[Parts]:
    catch, allowed = _with_total(path.catch[:, :years]), _with_total(path.allowed[:, :years])
    total = _over_years(catch)
    yield "catch", total, np.full_like(total, years)
    yield "harvest_rate", total, _with_total(_over_years(path.stock[:, :years]))

    # Over the years with a limit. The squares give a coefficient of variation.
    is_open = allowed > 0
    share_taken, open_years = catch / np.where(is_open, allowed, 1), _over_years(is_open)
    for name, values in {"open_catch": catch, "share_taken": share_taken}.items():
        yield name, _over_years(values), open_years
        yield f"{name}_squared", np.einsum("tya,tya->ta", values, values), open_years

    mean_change = _over_years(np.abs(np.diff(catch, axis=1))) / max(years - 1, 1)
    yield "variability", np.nan_to_num(divide(mean_change, total / years)), total > 0

    closed_steps = _with_total(_over_years(path.closed_steps))
    yield "closure", closed_steps, _with_total(_over_years(path.open_steps))
