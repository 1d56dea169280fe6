"""The tallies of a projection as tidy tables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from krillfit.core.labels import ALL_AREAS
from krillfit.core.measures import UNFISHED_STRATEGY, wilson_interval
from krillfit.core.model import Floats
from krillfit.core.wording import listing
from krillfit.modelling.collapse import COLLAPSE
from krillfit.projection.study import UNFISHED, Case, Scenario, Study
from krillfit.projection.tally import PROBABILITIES, Places, Tally, divide, quantiles

AVERAGE = "average"
_FAN = {"lower": 0.05, "median": 0.5, "upper": 0.95}
Columns = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    name: str
    case: Case
    tallies: Sequence[Tally]  # unfished first


def tables(outcomes: Sequence[Outcome]) -> dict[str, pd.DataFrame]:
    parts: dict[str, list[Columns]] = {}
    for outcome in outcomes:
        case, places = outcome.case, Places(outcome.case.first.layout)
        for scenario, tally in zip([UNFISHED, *case.scenarios], outcome.tallies, strict=True):
            labels = {"case": outcome.name, "strategy": scenario.strategy, "level": scenario.level}
            for name, columns in _parts(outcome, places, scenario, tally):
                parts.setdefault(name, []).append(labels | columns)
    order = ["summary", "risk", "relative", "fishery", "fans", "trials", "catches"]
    found = {name: _joined(parts[name]) for name in order if name in parts}
    if "catches" in found:
        first = ["strategy", "area", "season", "year", "mean", "max"]
        found["catches"] = found["catches"][[*first, "case", "level"]]
    return found


def _joined(parts: Sequence[Columns]) -> pd.DataFrame:
    """One table from many small ones, whose single values fill their columns."""
    lengths = [max(np.size(values) for values in part.values()) for part in parts]
    return pd.DataFrame(
        {
            name: np.concatenate(
                [
                    np.broadcast_to(p.get(name, np.nan), n)
                    for p, n in zip(parts, lengths, strict=True)
                ]
            )
            for name in dict.fromkeys(name for part in parts for name in part)
        }
    )


def _parts(
    outcome: Outcome, places: Places, scenario: Scenario, tally: Tally
) -> Iterator[tuple[str, Columns]]:
    groups, areas = np.array(places.labels).T
    labels = {"group": groups, "area": areas}
    collapsed = tally.estimate("collapsed")[0]
    for measure in filter(tally.sums.__contains__, PROBABILITIES):
        rows = places.is_krill | (not measure.startswith("krill"))
        own = {name: values[rows] for name, values in labels.items()}
        numbers = _probabilities(tally, measure)
        yield "risk", own | {"measure": measure} | numbers | {"collapsed": collapsed[rows]}
    if scenario.is_main:
        yield "fans", _fans(outcome, labels, tally)
    if scenario is UNFISHED:
        return
    relative = tally.every("relative")
    yield "relative", labels | quantiles(relative, _FAN) | {"collapsed": collapsed}
    fishery = _fishery(tally)
    fished = outcome.case.first.world.areas
    rows = slice(-1, None) if fished == (ALL_AREAS,) else slice(None)
    yield (
        "fishery",
        {k: np.array(v)[rows] for k, v in {"area": [*fished, ALL_AREAS], **fishery}.items()},
    )
    yield "summary", _summary(places, outcome.case.first.layout.fished, scenario, tally, fishery)
    if "catches" in tally.sums:
        yield "catches", _catches(outcome.case, areas[places.is_krill], tally)
    if scenario.is_main and outcome.name != AVERAGE:
        count = len(relative)
        yield (
            "trials",
            {
                "trial": np.arange(count) + 1,
                "set": outcome.case.numbers(count),
                **{name: tally.every(name) for name in ("catch", "variability")},
                **{f"relative[{g}]": relative[:, i] for g, i in places.wholes.items()},
            },
        )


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
    def variation(name: str) -> Floats:
        """The CV over all years with a limit, in all trials."""
        (mean, _, count), square = tally.estimate(name), tally.estimate(f"{name}_squared")[0]
        variance = np.where(square - mean**2 > 1e-13 * square, square - mean**2, 0)
        return divide(np.sqrt(variance * divide(count, count - 1)), mean)

    columns = {}
    for name in ("catch", "variability", "closure"):
        columns[name], columns[f"{name}_se"], _ = tally.estimate(name)
    for name in ("open_catch", "share_taken"):
        columns[name], columns[f"{name}_cv"] = tally.estimate(name)[0], variation(name)
    return columns


def _summary(
    places: Places, fished: str, scenario: Scenario, tally: Tally, fishery: Columns
) -> Columns:
    """All areas together: what the fishery gains, against what it risks."""
    depleted, error, _ = tally.estimate("stocks_depleted")
    krill, krill_error, _ = (
        values[places.wholes[fished]] for values in tally.estimate("depletion")
    )
    count = len(tally.every("catch"))
    return {
        "is_main": scenario.is_main,
        "trials": count,
        **{name: values[-1] for name, values in fishery.items() if "open" not in name},
        "stocks_depleted": depleted[0],
        "stocks_depleted_se": error[0],
        "krill_depleted": krill,
        "krill_depleted_se": krill_error,
        "independent_trials": count / tally.repeats,
        "lost": tally.estimate("lost")[0][0] if "lost" in tally.sums else np.nan,
    }


def _catches(case: Case, areas: Any, tally: Tally) -> Columns:
    """For each area and subarea. Their total is left out, as `max` does not add up."""
    mean, most = (each.T for each in (tally.estimate("catches")[0], tally.peaks["catches"]))
    layout = case.first.layout
    years = layout.first_year + layout.catch_lag + np.arange(mean.shape[-1])
    grids = np.meshgrid(areas, case.first.world.seasons, years, indexing="ij")
    columns = dict(
        zip(("area", "season", "year", "mean", "max"), (*grids, mean, most), strict=True)
    )
    kept = (areas != ALL_AREAS) | (len(areas) == 1)
    return {name: values[kept].ravel() for name, values in columns.items()}


def _fans(outcome: Outcome, labels: Columns, tally: Tally) -> Columns:
    paths, twins = tally.every("abundance"), outcome.tallies[0].every("abundance")
    relative = np.where(tally.every("is_scored")[:, np.newaxis], divide(paths, twins), np.nan)
    years = outcome.case.first.layout.first_year + np.arange(paths.shape[1])
    fans = quantiles(paths, _FAN) | {
        f"relative_{k}": v for k, v in quantiles(relative, _FAN).items()
    }
    return {
        **{name: np.repeat(values, len(years)) for name, values in labels.items()},
        "year": np.tile(years, paths.shape[2]),
        **{name: values.T.ravel() for name, values in fans.items()},
    }


def warnings(risks: Mapping[str, pd.DataFrame], study: Study) -> Iterator[str]:
    def names(rows: pd.DataFrame) -> str:
        texts = rows.group + "[" + rows.area + "]"
        if len(study.cases) > 1:
            texts += " in " + rows.case
        return listing(texts.unique(), most=12)

    risk, fans = (risks[name].query("case != @AVERAGE") for name in ("risk", "fans"))
    if len(rows := risk[risk.collapsed > 0]):
        yield (
            f"Already collapsed in the fit, and so marked and not scored: {names(rows)}. Where "
            "that holds for only some parameter sets, the others are scored."
        )
    ends = fans[fans.strategy == UNFISHED_STRATEGY].groupby(["case", "group", "area"], sort=False)
    ends = ends.agg(
        first=("median", "first"), last=("median", "last"), scored=("relative_median", "count")
    )
    if len(
        rows := ends[(ends["last"] < COLLAPSE * ends["first"]) & (ends.scored > 0)].reset_index()
    ):
        yield (
            f"Even unfished, these fall to under {COLLAPSE:.0%} of their first size in the median "
            f"trial: {names(rows)}. Their size relative to unfished says little."
        )
    most = ends.index.get_level_values("group").map(lambda group: study.runaways.get(group, np.inf))
    if len(rows := ends[ends["last"] > most.to_numpy() * ends["first"]].reset_index()):
        yield (
            f"Even unfished, these run away in the median trial, past the plausible multiple of "
            f"their first size: {names(rows)}. Their risks say little."
        )
