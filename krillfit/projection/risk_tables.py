"""The tallies of a projection as tidy tables."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.division import divide
from krillfit.core.labels import ALL_AREAS
from krillfit.core.measures import wilson_interval
from krillfit.core.model import Floats
from krillfit.core.study import Scenario
from krillfit.projection.ensembles import Ensemble
from krillfit.projection.places import Places
from krillfit.projection.scoring import OF_ALL_PLACES, OF_THE_FISHED_STOCK
from krillfit.projection.tally import Tally, quantiles
from krillfit.projection.trial_runs import AVERAGE, UNFISHED, Outcome

NAMES = ("summary", "risk", "relative", "fishery", "fans", "trials", "catches")
_FAN = {"lower": 0.05, "median": 0.5, "upper": 0.95}
_BY_AREA_ONLY = ("open_catch", "open_catch_cv", "harvest_rate", "harvest_rate_se")
Columns = dict[str, Any]  # each is an array, or one value that fills its column


def tables(outcomes: Sequence[Outcome]) -> dict[str, pd.DataFrame]:
    parts: dict[str, list[Columns]] = {name: [] for name in NAMES}
    for outcome in outcomes:
        for scenario, tally in outcome.scenarios():
            labels = {"case": outcome.name, "strategy": scenario.strategy, "level": scenario.level}
            for name, columns in _parts(outcome, scenario, tally):
                parts[name].append(labels | columns)
    found = {name: _joined(own) for name, own in parts.items()}
    order = ["strategy", "area", "season", "year", "mean", "max", "case", "level"]
    return found | {"catches": found["catches"][order]}


def _joined(parts: Sequence[Columns]) -> pd.DataFrame:
    """One table from many small ones. This is far quicker than a DataFrame for each."""
    lengths = [max(np.size(values) for values in part.values()) for part in parts]

    def column(name: str) -> np.ndarray:
        pieces = zip(parts, lengths, strict=True)
        return np.concatenate([np.broadcast_to(part.get(name, np.nan), n) for part, n in pieces])

    names = dict.fromkeys(name for part in parts for name in part)  # cases may differ in groups
    return pd.DataFrame({name: column(name) for name in names})


def _parts(outcome: Outcome, scenario: Scenario, tally: Tally) -> Iterator[tuple[str, Columns]]:
    """One scenario's rows in each table."""
    ensemble, places = outcome.ensemble, outcome.ensemble.places
    groups, areas = np.array(places.labels).T
    collapsed = tally.estimate("collapsed").value
    for measure in (*OF_ALL_PLACES, *OF_THE_FISHED_STOCK):
        if measure in tally.sums:
            rows = places.is_fished | (measure in OF_ALL_PLACES)
            labels = {"group": groups[rows], "area": areas[rows], "measure": measure}
            yield "risk", labels | _probabilities(tally, measure) | {"collapsed": collapsed[rows]}
    if scenario.is_main:
        yield "fans", _fans(places, tally, outcome.unfished)
    if scenario is UNFISHED:
        return

    sizes = quantiles(tally.every("relative"), _FAN)
    yield "relative", {"group": groups, "area": areas, **sizes, "collapsed": collapsed}
    fishery = _fishery(tally)
    by_area = {"area": np.array([*places.fished_areas, ALL_AREAS]), **fishery}
    if places.fished_areas == (ALL_AREAS,):  # its one area is its total
        by_area = {name: values[-1:] for name, values in by_area.items()}
    yield "fishery", by_area
    yield "summary", _summary(places, scenario, tally, fishery)
    if scenario.is_main:
        yield "catches", _catches(ensemble, areas[places.is_fished], tally)
    if scenario.is_main and outcome.name != AVERAGE:
        yield "trials", _trials(ensemble, tally)


def _probabilities(tally: Tally, measure: str) -> Columns:
    chance, error, trials = tally.estimate(measure)
    lower, upper = wilson_interval(chance, trials / tally.repeats)
    return {
        "probability": chance,
        "se": error,
        "lower": lower,
        "upper": upper,
        "trials": trials.astype(int),
    }


def _fishery(tally: Tally) -> Columns:
    columns = {}
    for name in ("catch", "variability", "closure"):
        columns[name], columns[f"{name}_se"], _ = tally.estimate(name)
    for name in ("open_catch", "share_taken"):
        columns[name], columns[f"{name}_cv"] = tally.estimate(name).value, _cv(tally, name)
    columns["harvest_rate"], columns["harvest_rate_se"], _ = tally.estimate("harvest_rate")
    return columns


def _cv(tally: Tally, name: str) -> Floats:
    """The coefficient of variation over all years with a limit, in all trials."""
    mean, _, count = tally.estimate(name)
    mean_square = tally.estimate(f"{name}_squared").value
    variance = mean_square - mean**2
    variance = np.where(variance > 1e-13 * mean_square, variance, 0)  # else only rounding error
    return divide(np.sqrt(variance * divide(count, count - 1)), mean)


def _summary(places: Places, scenario: Scenario, tally: Tally, fishery: Columns) -> Columns:
    """All areas together: what the fishery gains, against what it risks."""
    stocks, depletion = tally.estimate("stocks_depleted"), tally.estimate("depletion")
    whole_stock = places.wholes[places.fished]
    return {
        "is_main": scenario.is_main,
        "trials": tally.trials,
        **{name: values[-1] for name, values in fishery.items() if name not in _BY_AREA_ONLY},
        "stocks_depleted": stocks.value[0],
        "stocks_depleted_se": stocks.se[0],
        "krill_depleted": depletion.value[whole_stock],
        "krill_depleted_se": depletion.se[whole_stock],
        "independent_trials": tally.trials / tally.repeats,
        "lost": tally.estimate("lost").value[0],
        "harvest_rate": fishery["harvest_rate"][-1],
    }


def _trials(ensemble: Ensemble, tally: Tally) -> Columns:
    relative, wholes = tally.every("relative"), ensemble.places.wholes
    return {
        "trial": np.arange(tally.trials) + 1,
        "set": ensemble.numbers(tally.trials),
        "catch": tally.every("catch"),
        "variability": tally.every("variability"),
        **{f"relative[{group}]": relative[:, place] for group, place in wholes.items()},
    }


def _catches(ensemble: Ensemble, areas: np.ndarray, tally: Tally) -> Columns:
    """For each area and region. Their total is left out, as `max` does not add up."""
    mean, most = tally.estimate("catches").value.T, tally.peaks["catches"].T
    years = ensemble.places.first_year + ensemble.places.catch_lag + np.arange(mean.shape[-1])
    area, season, year = np.meshgrid(areas, ensemble.fishery.seasons, years, indexing="ij")
    columns = {"area": area, "season": season, "year": year, "mean": mean, "max": most}
    kept = (areas != ALL_AREAS) | (len(areas) == 1)
    return {name: values[kept].ravel() for name, values in columns.items()}


def _fans(places: Places, tally: Tally, unfished: Tally) -> Columns:
    sizes, twins = tally.every("abundance"), unfished.every("abundance")  # trials × years × places
    relative = np.where(tally.every("is_scored")[:, np.newaxis], divide(sizes, twins), np.nan)
    fans = quantiles(sizes, _FAN)
    fans |= {f"relative_{name}": values for name, values in quantiles(relative, _FAN).items()}
    groups, areas = np.array(places.labels).T
    years = places.first_year + np.arange(sizes.shape[1])
    return {
        "group": np.repeat(groups, len(years)),
        "area": np.repeat(areas, len(years)),
        "year": np.tile(years, len(groups)),
        **{name: values.T.ravel() for name, values in fans.items()},
    }
