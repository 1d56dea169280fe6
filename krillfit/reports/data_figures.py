"""Figures of the data: each series with its fit, the years that have data, and past catches."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from krillfit.core import registry
from krillfit.reports import canvas, trajectory_figures
from krillfit.reports.canvas import INK, MODEL, Panels, Picture
from krillfit.reports.labels import Labels

_MOST_LAYERS = 7
_MOST_TRACKS = 200  # areas of one series, in its panel


def marked(observed: pd.DataFrame, inputs: Sequence[Mapping[str, str]]) -> pd.DataFrame:
    """With the column `is_assumed`, from the status of each row's file."""
    files = [PurePosixPath(each["file"]).name for each in inputs if each["status"] == "assumed"]
    # A reference set of release 0.1.0 has no column for the file.
    names = observed.reindex(columns=["file"]).file.astype(str).replace(r".*[/\\]", "", regex=True)
    observed = observed.assign(is_assumed=names.isin(files))
    return observed if "sd_below" in observed else _with_whiskers(observed)


def _with_whiskers(observed: pd.DataFrame) -> pd.DataFrame:
    """A reference set, or a fit of release 0.2.0 or earlier, stores only each row's sigma."""
    from krillfit.likelihood.families import FAMILIES, LOGNORMAL  # slow to import

    names = observed.get("family", [LOGNORMAL.name] * len(observed))
    per_sigma = np.array(
        [FAMILIES[n].log_sd_per_sigma if n in FAMILIES else None for n in names], float
    )
    factor = np.exp(per_sigma * observed.get("total_sigma", observed.sigma))
    return observed.assign(sd_below=observed.value / factor, sd_above=observed.value * factor)


def series_figures(
    runs: pd.DataFrame,
    observed: pd.DataFrame,
    labels: Labels,
    band: str,
    index_fits: pd.DataFrame | None = None,
) -> Iterator[Picture]:
    """A panel for each series. Where they fill several figures, the first has the longest."""
    paths = dict(iter(runs.groupby(["group", "area"], sort=False)))
    fitted = {} if index_fits is None else dict(iter(index_fits.groupby("series")))
    series = list(observed.groupby("series", sort=False))
    longest = sorted(range(len(series)), key=lambda i: -len(series[i][1]))
    pages = canvas.pages(longest)
    for number, places in enumerate(pages):
        page = [series[i] for i in sorted(places)]
        titles = [_title(name, rows, labels) for name, rows in page]
        panels = Panels(titles, "Year", "Observed and fitted value")
        styles = _area_styles([rows for _, rows in page], labels)
        for axes, (name, rows) in zip(panels.axes, page, strict=True):
            _draw_series(axes, rows, paths, band, fitted.get(name), styles)
        shown = [
            paths[place] for _, rows in page for place in rows.groupby(["group", "area"]).groups
        ]
        text = trajectory_figures.caption(shown, [rows for _, rows in page], is_scaled=False)
        if any((rows.kind == "index").any() for _, rows in page):
            text += " For an index, the model is multiplied by the fitted scale."
        if any(name in fitted for name, _ in page):
            text += " The band of an index is a confidence band for that product."
        if any(rows.area.nunique() > 1 for _, rows in page):
            text += " A series over several areas or bins has a line for each, and no band."
            text += "" if styles else " They are too many to name here; see the figures by area."
        if any(rows.groupby(["group", "area"]).ngroups > _MOST_TRACKS for _, rows in page):
            text += f" Only a series' first {_MOST_TRACKS} areas are drawn."
        part = "" if len(pages) == 1 else ": further series" if number else ": the longest series"
        yield panels.picture(f"The fit to the data{part}", text)


def _title(name: str, rows: pd.DataFrame, labels: Labels) -> str:
    if (rows.kind == "index").any():
        return f"{labels.title(name)} (index)"
    return labels.with_unit(name, rows.group.iloc[0] if rows.group.nunique() == 1 else "")


def _area_styles(series: Sequence[pd.DataFrame], labels: Labels) -> dict[str, dict[str, Any]]:
    """For the series that have several lines: each area's line and name, unless too many."""
    shared = [rows for rows in series if rows.groupby(["group", "area"]).ngroups > 1]
    areas = dict.fromkeys(area for rows in shared for area in rows.area)
    if len(areas) > canvas.MOST_NAMED_LINES:
        return {}
    return {a: {"label": labels.title(a), **canvas.line_style(i)} for i, a in enumerate(areas, 1)}


def _draw_series(
    axes: Axes,
    rows: pd.DataFrame,
    paths: Mapping[tuple[str, str], pd.DataFrame],
    band: str,
    index_fit: pd.DataFrame | None,
    styles: Mapping[str, Mapping[str, Any]],
) -> None:
    tracks = list(rows.groupby(["group", "area"], sort=False))[:_MOST_TRACKS]
    first, last = rows.year.min(), rows.end_year.fillna(rows.year).max()
    per_unit = rows.value / trajectory_figures.exposures(rows)
    margin, levels = max(3, (last - first) // 8), [*per_unit[rows.kind != "trend"].dropna()]
    for place, own in tracks:
        run = paths[place] if index_fit is None else index_fit
        run = run[run.year.between(first - margin, last + margin)]
        if index_fit is None and (own.kind == "index").any():
            # The band of the model's own value, times the scale, would be far too wide.
            run = run[["year"]].assign(value=run.value * trajectory_figures.index_scale(own, run))
        if len(tracks) == 1:
            name = band if index_fit is None else "Band of an index"
            trajectory_figures.draw_run(axes, run, None, "Model", name)
            trajectory_figures.draw_observations(axes, own, run, is_scaled=False)
        else:
            style = styles.get(place[1], {"color": MODEL, "label": "Model"})
            axes.plot(run.year.to_numpy(), run.value.to_numpy(), lw=0.8, **style)
            own = own.assign(low=own.low.where(own.value.isna()), sd_below=np.nan)
            colour = style["color"]
            trajectory_figures.draw_observations(axes, own, run, is_scaled=False, colour=colour)
        levels += [run.value.min(), run.value.max()]
    if min(levels) > 0 and max(levels) > 60 * min(levels):
        axes.set_yscale("log")
        axes.set_ylim(min(levels) / 2, max(levels) * 2)
    elif min(levels) >= 0 and max(levels) > 0:
        axes.set_ylim(0, min(axes.get_ylim()[1], 2 * max(levels)))
    canvas.use_year_labels(axes.xaxis)
    canvas.use_compact_labels(axes.yaxis)


def availability_figures(observed: pd.DataFrame, labels: Labels) -> Iterator[Picture]:
    counts = (
        observed.groupby(["series", "year", "is_assumed"], sort=False)
        .size()
        .reset_index(name="rows")
    )
    names = list(counts.series.unique())
    for first in range(0, len(names), canvas.MOST_NAMED_ROWS):
        page = names[first : first + canvas.MOST_NAMED_ROWS]
        shown = counts[counts.series.isin(page)]
        panels = canvas.names_panel(list(map(labels.title, page)), "Year")
        (axes,) = panels.axes
        for is_assumed, rows in shown.groupby("is_assumed"):
            style: dict[str, Any] = (
                {"marker": "x", "label": "Assumed"}
                if is_assumed
                else {"marker": "s", "label": "Observed"}
            )
            y = rows.series.map(page.index).to_numpy()
            axes.plot(
                rows.year.to_numpy(), y, ls="", ms=3.2, color=INK if is_assumed else MODEL, **style
            )
        axes.set_xlim(counts.year.min() - 1, counts.year.max() + 1)
        canvas.use_year_labels(axes.xaxis)
        yield panels.picture("The years with data", "A trend is shown at its first year.", shown)


def catch_figures(catches: pd.DataFrame | None, labels: Labels) -> Iterator[Picture]:
    if catches is None:
        return
    subareas = {area: name for name, areas in registry.atlas().subareas.items() for area in areas}
    layers = catches.area.map(lambda area: subareas.get(area, area))
    catches = catches.assign(layer=layers if layers.nunique() <= _MOST_LAYERS else "all areas")
    names = list(catches.layer.unique())
    for page in canvas.pages(list(catches.groupby("group", sort=False))):
        titles = [
            labels.with_unit(group, f"{group}_catch" if f"{group}_catch" in labels.units else group)
            for group, _ in page
        ]
        panels = Panels(titles, "Year", "Catch", height=1.6)
        for axes, (_, rows) in zip(panels.axes, page, strict=True):
            table = rows.pivot_table("value", "year", "layer", "sum", sort=False)
            years, base = table.index.to_numpy(), np.zeros(len(table))
            for name, values in table.items():
                style = canvas.area_style(names.index(name))
                label = labels.title(name) if len(names) > 1 else canvas.unlisted(name)
                top = base + values.to_numpy()
                axes.fill_between(years, base, top, step="mid", label=label, **style)
                base = top
            axes.set_ylim(bottom=0)
            canvas.use_year_labels(axes.xaxis)
            canvas.use_compact_labels(axes.yaxis)
        numbers = pd.concat([rows for _, rows in page]).drop(columns="layer")
        yield panels.picture("The catch history", "The catches that the model was given.", numbers)


def harvest_figures(catches: pd.DataFrame | None, labels: Labels) -> Iterator[Picture]:
    if catches is None or "harvest_rate" not in catches:  # 0.2.0 did not store it
        return
    rates = catches.dropna(subset="harvest_rate")
    for page in canvas.pages(list(rates.groupby(["group", "area"], sort=False))):
        titles = [
            labels.title(group if area == "all" else f"{group}[{area}]")
            for (group, area), _ in page
        ]
        panels = Panels(titles, "Year", "Harvest rate")
        for axes, (_, rows) in zip(panels.axes, page, strict=True):
            axes.plot(rows.year, rows.harvest_rate, color=canvas.MODEL, drawstyle="steps-mid")
            axes.set_ylim(0, 1.05 * rates.harvest_rate.max() or 1)
            canvas.use_year_labels(axes.xaxis)
        yield panels.picture(
            "The harvest rate by area",
            "Each year's catch, as a share of the model's stock in that area and year.",
        )
