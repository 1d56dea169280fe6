"""Maps, for any model whose areas have the names of those in the atlas."""

import itertools
import math
from collections.abc import Iterator

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize

from krillfit.core import registry
from krillfit.core.names import split
from krillfit.core.result import Result
from krillfit.reports import canvas
from krillfit.reports.canvas import INK, Panels, Picture
from krillfit.reports.labels import Labels

_ATLAS = registry.atlas()
(_WEST, _SOUTH), (_EAST, _NORTH) = _ATLAS.south_west, _ATLAS.north_east
_STRETCH = 1 / math.cos(math.radians(_ATLAS.parallels[len(_ATLAS.parallels) // 2]))
_MOST_MAPS, _RECENT_YEARS = 6, 5
_KEY = f" Darker is higher. White areas have no value, and land is outlined in black. {_ATLAS.note}"


def _draw(axes: Axes, values: pd.Series, scale: Normalize, *, is_named: bool) -> None:
    units, land = _ATLAS.outlines()
    shades = mpl.colormaps["YlGnBu"]

    def shade(value: float) -> tuple[float, ...]:
        return (1, 1, 1, 1) if pd.isna(value) else shades(0.15 + 0.75 * float(scale(value)))

    fills = [shade(values.get(name, math.nan)) for name in units]
    axes.add_collection(PolyCollection(list(units.values()), fc=fills, ec="#777777", lw=0.3))
    axes.add_collection(PolyCollection(land, fc="white", ec="black", lw=0.35))
    axes.set(
        xlim=(_WEST, _EAST), ylim=(_SOUTH, _NORTH), xticks=_ATLAS.meridians, yticks=_ATLAS.parallels
    )
    axes.xaxis.set_major_formatter(lambda x, _: f"{-x:.0f}°W")
    axes.yaxis.set_major_formatter(lambda y, _: f"{-y:.0f}°S")
    for name, place in _ATLAS.labels.items() if is_named else ():
        if name not in _ATLAS.open_sea:
            ends = np.array([place, (units[name].min(axis=0) + units[name].max(axis=0)) / 2])
            axes.plot(*ends.T, color=INK, lw=0.35)
        box = {"fc": "white", "lw": 0, "pad": 0.5}
        axes.text(*place, name, size=5.5, ha="center", va="center", bbox=box)

    (left, bottom), (right, top) = _ATLAS.colour_bar
    edges, levels = np.linspace(left, right, 8), scale.inverse(np.linspace(0, 1, 7))
    cells = [[(a, bottom), (b, bottom), (b, top), (a, top)] for a, b in itertools.pairwise(edges)]
    axes.add_collection(PolyCollection(cells, fc=list(map(shade, levels)), ec="#777777", lw=0.3))
    for i in (0, 3, 6):
        text = canvas.compact(float(f"{levels[i]:.2g}"))
        axes.text(edges[i] + 1, bottom - 0.2, text, size=6.5, ha="center", va="top")


def _maps(
    table: pd.DataFrame, title: str, caption: str, *, least_top: float | None = None
) -> Iterator[Picture]:
    """From the columns `panel`, `area` and `value`. With `least_top`, all share a scale from 0."""
    table = table[table.area.isin(_ATLAS.labels) & np.isfinite(table.value)][
        ["panel", "area", "value"]
    ]
    subjects = [each for each in table.groupby("panel", sort=False) if len(each[1]) > 1]
    for first in range(0, len(subjects), _MOST_MAPS):
        page = subjects[first : first + _MOST_MAPS]
        height = 2.98 * _STRETCH * (_NORTH - _SOUTH) / (_EAST - _WEST)
        panels = Panels(
            [name for name, _ in page], "Longitude", "Latitude", height=height, columns=2
        )
        for axes, (_, rows) in zip(panels.axes, page, strict=True):
            low, high = rows.value.min(), rows.value.max()
            size = max(abs(low), abs(high)) or 1
            if least_top is not None:
                low, high = 0, max(table.value.max(), least_top)
            elif high - low < 0.1 * size:  # a small difference should look small
                low, high = low - 0.05 * size, high + 0.05 * size
            values = rows.set_index("area").value
            scale = (LogNorm if high > 100 * low > 0 else Normalize)(low, high)
            _draw(axes, values, scale, is_named=axes is panels.axes[0])
        yield panels.picture(f"Map of {title}", caption + _KEY, pd.concat(rows for _, rows in page))


def run_maps(result: Result, runs: pd.DataFrame) -> Iterator[Picture]:
    tables, words, rows = result.tables, Labels.of_result(result), []
    for row in tables["estimates"].itertuples() if "estimates" in tables else ():
        _, labels = split(row.name)
        if labels:
            panel = words.with_unit(row.name).replace(f", {words.words(labels[-1])}", "")
            rows.append((panel, labels[-1], row.estimate))
    estimates = pd.DataFrame(rows, columns=["panel", "area", "value"]).astype({"value": float})
    yield from _maps(estimates, "estimates", "Each parameter that is estimated area by area.")

    first, last = runs.year.min(), runs.year.max()
    stocks = runs[runs.group.isin(tables["final_state"].group)]
    ends = stocks.groupby(["group", "area"], sort=False).value.agg(["first", "last"]).reset_index()
    ends = ends[(ends["first"] > 0) & (ends["last"] > 0)]
    rates = 100 * ((ends["last"] / ends["first"]) ** (1 / max(last - first, 1)) - 1)
    trends = ends.assign(panel=ends.group.map(words.title) + " (% a year)", value=rates)
    yield from _maps(
        trends, "trends", f"The mean change from {first} to {last}, in per cent a year."
    )

    if "catch_history" in tables:
        parts = []
        for group, own in tables["catch_history"].groupby("group", sort=False):
            end = own.year[own.value > 0].max()
            recent = own[own.year.between(end - _RECENT_YEARS + 1, end)]
            unit = result.record["units"].get(f"{group}_catch", "units")
            title = f"{words.title(group)}, {recent.year.min()}–{end} ({unit} a year)"
            parts.append(recent.groupby("area").value.mean().reset_index().assign(panel=title))
        yield from _maps(
            pd.concat(parts), "catches", "The mean catch in the last years of fishing."
        )


def projection_maps(result: Result, risks: pd.DataFrame) -> Iterator[Picture]:
    """`risks` are those of the main levels."""
    shown = risks[["case", "strategy", "level"]].drop_duplicates()
    prefix = (lambda t: t.case + ": ") if shown.case.nunique() > 1 else (lambda _: "")
    catches = result.tables["fishery"].merge(shown)
    yield from _maps(
        catches.assign(panel=prefix(catches) + catches.strategy, value=catches.catch),
        "projected catches",
        f"The mean catch taken under each strategy, in {result.record.get('catch_unit')} a year.",
        least_top=1e-9,
    )
    rows = risks.query("measure == 'depletion'")
    highest = rows.groupby(["case", "strategy", "area"], sort=False).probability.max().reset_index()
    yield from _maps(
        highest.assign(panel=prefix(highest) + highest.strategy, value=highest.probability),
        "risk",
        "The highest risk of depletion of any population in each area.",
        least_top=0.1,
    )
