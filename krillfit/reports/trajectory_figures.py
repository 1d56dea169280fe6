"""Populations through time, against their observations."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from krillfit.reports import canvas
from krillfit.reports.canvas import FAINT, INK, MODEL, OBSERVED, Panels, Picture
from krillfit.reports.labels import Labels

_MOST_AREA_PANELS = 800  # over all groups. Each takes about 30 ms to draw.
Place = tuple[str, str]


def trajectory_figures(
    runs: pd.DataFrame,
    observed: pd.DataFrame,
    labels: Labels,
    *,
    line: str,
    band: str,
    members: pd.DataFrame | None = None,
    baseline: str = "",
) -> Iterator[Picture]:
    """An overview of the groups' totals, then a figure for each group with a panel an area.

    `line`, `band` and `baseline` name the columns `value`, `lower` to `upper`, and `baseline`.
    `members` are drawn behind.
    """
    series = dict(iter(runs.groupby(["group", "area"], sort=False)))
    points = dict(iter(observed.groupby(["group", "area"], sort=False)))
    others = {} if members is None else dict(iter(members.groupby(["group", "area"], sort=False)))

    def figure(
        places: list[Place], titles: list[str], y_label: str, title: str, note: str = ""
    ) -> Picture:
        panels = Panels(titles, "Year", y_label)
        for axes, place in zip(panels.axes, places, strict=True):
            draw_run(axes, series[place], others.get(place), line, band)
            if "baseline" in runs:
                years, values = series[place][["year", "baseline"]].to_numpy().T
                axes.plot(years, values, color=INK, lw=0.8, ls="--", label=baseline)
            if place in points:
                draw_observations(axes, points[place], series[place])
            if _needs_log_scale(series[place], points.get(place)):
                axes.set_yscale("log")
                axes.set_ylim(bottom=series[place].value.min() / 3)
                canvas.use_compact_labels(axes.yaxis)
            elif series[place].value.min() >= 0:
                axes.set_ylim(bottom=0)
        text = caption([series[p] for p in places], [points[p] for p in places if p in points])
        return panels.picture(title, text + note)

    groups: dict[str, list[Place]] = {}
    for place in series:
        groups.setdefault(place[0], []).append(place)
    totals = [
        (group, "all") if (group, "all") in places else places[0]
        for group, places in groups.items()
        if (group, "all") in places or len(places) == 1
    ]
    for page in canvas.pages(totals):
        titles = [labels.with_unit(group) for group, _ in page]
        yield figure(list(page), titles, "Total over all areas", "All areas together")
    for group, places in groups.items():
        areas = [place for place in places if place not in totals]
        if (
            not any(place in points for place in areas)
            and len(areas) < len(places)
            and _all_alike([series[p] for p in areas])
        ):
            continue
        shown, note = areas, ""
        if len(series) > _MOST_AREA_PANELS and len(areas) * len(groups) > _MOST_AREA_PANELS:
            shown = areas[: math.ceil(_MOST_AREA_PANELS / len(groups))]
            note = f" Only the first {len(shown)} of {len(areas)} areas are drawn."
        for page in canvas.pages(shown):
            titles = [labels.title(area) for _, area in page]
            title = f"{labels.title(group)} by area"
            yield figure(list(page), titles, labels.with_unit(group), title, note)


def _needs_log_scale(run: pd.DataFrame, points: pd.DataFrame | None) -> bool:
    """Whether some observations would otherwise be lost on the axis, as a depleted stock's are."""
    if points is None or not run.value.min() > 0:
        return False
    return bool(run.value[run.year.isin(points.year)].min() < 0.02 * run.value.max())


def _all_alike(runs: list[pd.DataFrame]) -> bool:
    """Whether each is known exactly and has one shape, as a prescribed stock has: the total's."""
    if any("lower" in run and (run.lower != run.upper).any() for run in runs):
        return False
    paths = [run.value.to_numpy() for run in runs]
    return all(np.allclose(path * paths[0][0], paths[0] * path[0], atol=0) for path in paths)


def caption(runs: list[pd.DataFrame], points: list[pd.DataFrame], *, is_scaled: bool = True) -> str:
    text = "Each panel has its own vertical scale, which is logarithmic where it does not reach 0."
    if not all("lower" in run for run in runs):
        text += " There are no bands, as these values have no estimated errors."
    elif any(run.lower.isna().any() for run in runs):
        text += (
            " No band is drawn where a trajectory depends on an estimate that is on a bound or "
            "not identified. A fit with profiles gives such bands."
        )
    kinds = {kind for table in points for kind in table.kind}
    if any(t.sd_below[t.kind != "trend"].notna().any() for t in points):
        text += " Thin whiskers show one standard deviation of the observation error."
    if "index" in kinds and is_scaled:
        text += " Each index is divided by its fitted scale, and has its own marker."
    if any("effort" in table and table.effort.notna().any() for table in points):
        text += " An observation that has an effort is divided by it."
    if "trend" in kinds:
        text += " An observed trend is drawn with its own slope, at the height of the model."
    return text


def draw_run(
    axes: Axes, run: pd.DataFrame, members: pd.DataFrame | None, line: str, band: str
) -> None:
    years = run.year.to_numpy()
    if "predictive_lower" in run and run.predictive_lower.notna().any():
        edges = run[["predictive_lower", "predictive_upper"]].to_numpy()
        axes.plot(years, edges, color=MODEL, lw=0.6, ls=":")[0].set_label("Predictive band")
    if "lower" in run and (run.upper > run.lower).any():
        # A band far above the trajectory would flatten it; such a band runs off the top.
        upper = run.upper.to_numpy()
        axes.fill_between(
            years,
            run.lower.to_numpy(),
            np.minimum(upper, 1e3 * run.value.abs().max()),
            color=MODEL,
            alpha=0.2,
            lw=0,
            label=band,
        )
    for place, (member, own) in enumerate(() if members is None else members.groupby("member")):
        style = {"lw": 0.6, "label": f"Member {member}", **canvas.line_style(place)}
        axes.plot(own.year.to_numpy(), own.value.to_numpy(), **style)
    colour, marker = MODEL if members is None else INK, "o" if len(years) == 1 else ""
    axes.plot(years, run.value.to_numpy(), color=colour, label=line, marker=marker)
    canvas.use_year_labels(axes.xaxis)
    canvas.use_compact_labels(axes.yaxis)


def exposures(rows: pd.DataFrame) -> np.ndarray:
    """Each row's trials or effort. Its value is drawn for one trial, or for one unit of effort."""
    return rows.reindex(columns=["trials", "effort"]).astype(float).prod(axis=1).to_numpy()


def index_scale(rows: pd.DataFrame, run: pd.DataFrame) -> float:
    """An index's q: its own units for each of the model's."""
    rows, model = rows[rows.kind == "index"], run.set_index("year").value
    per_unit = rows.get("predicted", rows.value) / exposures(rows)
    with np.errstate(all="ignore"):
        offsets = np.log(per_unit / model[rows.year].to_numpy())
    return float(np.exp(np.nan_to_num(offsets[np.isfinite(offsets)].mean())))


def draw_observations(
    axes: Axes,
    points: pd.DataFrame,
    run: pd.DataFrame,
    *,
    is_scaled: bool = True,
    colour: str = INK,
) -> None:
    """If `is_scaled`, each index is put in the model's units."""
    model = pd.Series(run.value.to_numpy(), run.year.to_numpy())
    is_trend = points.kind.to_numpy() == "trend"
    for row in points[is_trend].itertuples() if is_trend.any() else ():
        years = np.arange(row.year, row.end_year + 1)
        level = np.sqrt(abs(model[row.year] * model[row.end_year]))
        path = level * (1 + row.value) ** (years - years.mean())
        label = "Assumed trend" if row.is_assumed else "Observed trend"
        axes.plot(years, path, color=OBSERVED, ls=(0, (2, 1)), label=label)

    others = points[~is_trend] if is_trend.any() else points
    keys = list(zip(others.series, others.kind, others.is_assumed, strict=True))
    indices = list(dict.fromkeys(series for series, kind, _ in keys if kind == "index"))
    distinct = dict.fromkeys(keys)
    for key in distinct:
        series, kind, is_assumed = key
        rows = others[[each == key for each in keys]] if len(distinct) > 1 else others
        scale = 1 / exposures(rows)
        marker, label = "o", "Observed"
        if kind == "index" and is_scaled:
            scale *= 1 / index_scale(points[points.series == series], run)
            place = indices.index(series)
            marker, label = canvas.marker(1 + place), f"Index {place + 1}" if place else "Index"
        if is_assumed:
            marker, label = "x", "Assumed"
        years, values = rows.year.to_numpy(), rows.value.to_numpy() * scale
        below, above = rows.sd_below.to_numpy() * scale, rows.sd_above.to_numpy() * scale
        canvas.whiskers(axes, years, below, above, color=FAINT, lw=0.6)
        is_range = rows.value.isna().to_numpy()
        low, high = rows.low.to_numpy() * scale, rows.high.to_numpy() * scale
        has_both = ~np.isnan(low + high) & ~is_range
        if has_both.any():
            ends = (years[has_both], low[has_both], high[has_both])
            canvas.whiskers(
                axes, *ends, color=OBSERVED, lw=2.6, alpha=0.75, label="Plausible range"
            )
        if is_range.any():
            top = 1.2 * np.nanmax([*low, *high, model.max()])
            ends = (
                years[is_range],
                np.nan_to_num(low[is_range]),
                np.nan_to_num(high[is_range], nan=top),
            )
            canvas.whiskers(axes, *ends, color=OBSERVED, lw=2, alpha=0.5, label=f"{label} range")
        if is_range.all():
            continue
        size = 3 if len(others) < 15 else 2.2
        style: dict[str, Any] = {"ls": "", "marker": marker, "ms": size, "mfc": "white", "mew": 0.7}
        if colour != INK:  # the legend's key is black, as it stands for all colours
            axes.plot([], [], mec=INK, label=label, **style)
            label = canvas.unlisted(label)
        axes.plot(years, values, mec=colour, label=label, **style)
