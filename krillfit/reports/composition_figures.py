"""Figures of compositions: each year's fit, the residuals, and the mean age or length."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from krillfit.reports import canvas
from krillfit.reports.canvas import MODEL, OBSERVED, Panels, Picture
from krillfit.reports.labels import Labels

_BUBBLE = 22  # square points, for a residual of 1


def is_composition(rows: pd.DataFrame) -> pd.Series:
    return rows.n.notna() if "n" in rows else pd.Series(False, rows.index)


def with_bins_as_areas(table: pd.DataFrame) -> pd.DataFrame:
    """So that each bin of a series that is no composition is drawn as a line of its own."""
    if "bin" not in table:
        return table
    return table.assign(area=table.area + (", " + table.bin).where(table.bin != "", ""))


def composition_figures(
    residuals: pd.DataFrame, binned: pd.DataFrame, labels: Labels
) -> Iterator[Picture]:
    rows, axis_of = residuals[is_composition(residuals)], binned.groupby("group").axis.first()
    tracks = rows.groupby(["series", "group", "area"], sort=False)
    for (series, group, area), own in tracks:
        is_shared = (rows.series == series).sum() > len(own)
        name = labels.words(series) + f" in {labels.words(area)}" * bool(is_shared)
        axis = labels.words(axis_of[group])
        numbers = pd.to_numeric(own.bin, errors="coerce")
        own = own.assign(x=pd.factorize(own.bin)[0] if numbers.isna().any() else numbers)
        yield from _by_year(own, name, axis)
        yield _bubbles(own, name, axis)
        if numbers.notna().all():
            yield _means(own, name, axis)


def _label_bins(axis: Axis, rows: pd.DataFrame) -> None:
    bins = rows.drop_duplicates("x")
    if pd.to_numeric(bins.bin, errors="coerce").isna().any():
        shown = bins[:: max(len(bins) // 6, 1)]
        axis.set_ticks(shown.x, shown.bin)
    elif (bins.x % 1 == 0).all():
        canvas.use_year_labels(axis)


def _by_year(rows: pd.DataFrame, name: str, axis: str) -> Iterator[Picture]:
    top = 1.05 * max(rows.value.max(), rows.predicted.max())
    for page in canvas.pages(list(rows.groupby("year"))):
        titles = [f"{year}, n = {own.n.iloc[0]:.4g}" for year, own in page]
        panels = Panels(titles, axis[:1].upper() + axis[1:], "Proportion", height=0.8, columns=4)
        for axes, (_, own) in zip(panels.axes, page, strict=True):
            _draw_year(axes, own.sort_values("x"))
            axes.set_ylim(0, top)
        years = f"{page[0][0]}–{page[-1][0]}"
        yield panels.picture(
            f"Compositions: {name}, {years}",
            f"The observed and fitted proportions, by {axis}. n is the effective sample size.",
            pd.concat([own for _, own in page])[["year", "bin", "n", "value", "predicted"]],
        )


def _draw_year(axes: Axes, rows: pd.DataFrame) -> None:
    x = rows.x.to_numpy(float)
    middles = (x[1:] + x[:-1]) / 2 if len(x) > 1 else x + 0.5
    edges = np.array([2 * x[0] - middles[0], *middles[: len(x) - 1], 2 * x[-1] - middles[-1]])
    axes.stairs(rows.value, edges, fill=True, color=OBSERVED, alpha=0.45, label="Observed")
    axes.plot(x, rows.predicted.to_numpy(), color=MODEL, lw=1, label="Model")
    _label_bins(axes.xaxis, rows)


def _bubbles(rows: pd.DataFrame, name: str, axis: str) -> Picture:
    height = float(np.clip(0.15 * rows.x.nunique(), 1.8, 6))
    panels = Panels([""], "Year", axis[:1].upper() + axis[1:], height=height)
    (axes,), known = panels.axes, rows[np.isfinite(rows.residual)]
    for label, own, style in (
        ("Above the model", known[known.residual > 0], {"color": OBSERVED, "alpha": 0.7}),
        ("Below the model", known[known.residual <= 0], {"fc": "none", "ec": MODEL}),
    ):
        sizes = _BUBBLE * own.residual.abs().clip(upper=6)
        axes.scatter(own.year, own.x, sizes, lw=0.7, label=canvas.unlisted(label), **style)
        axes.scatter([], [], 2 * _BUBBLE, lw=0.7, label=f"{label}, by 2", **style)
    axes.margins(0.03, 0.08)
    canvas.use_year_labels(axes.xaxis)
    _label_bins(axes.yaxis, rows)
    return panels.picture(
        f"Composition residuals: {name}",
        "The quantile residual of each bin, given the lower bins and any random effects. A "
        "bubble's area is the size of the residual, and 95% should be under 2. The last bin has "
        "none. Look for bands along a year, a bin or a cohort.",
        rows[["year", "bin", "residual"]],
    )


def _means(rows: pd.DataFrame, name: str, axis: str) -> Picture:
    def of_year(own: pd.DataFrame) -> tuple[float, float, float]:
        fitted, n, theta = own.predicted @ own.x, own.n.iloc[0], own.dispersion.iloc[0]
        size = n if np.isnan(theta) else (1 + theta * n) / (1 + theta)
        return own.value @ own.x, fitted, np.sqrt(own.predicted @ (own.x - fitted) ** 2 / size)

    by_year = {year: of_year(own) for year, own in rows.groupby("year")}
    table = pd.DataFrame.from_dict(by_year, "index", columns=["observed", "fitted", "se"])
    panels = Panels([""], "Year", f"Mean {axis}", height=1.8)
    (axes,), years = panels.axes, table.index.to_numpy()
    ends = (table.observed.to_numpy() + side * 1.96 * table.se.to_numpy() for side in (-1, 1))
    canvas.whiskers(axes, years, *ends, color=OBSERVED, lw=0.7)
    axes.plot(years, table.observed.to_numpy(), "o", ms=3, color=OBSERVED, label="Observed")
    axes.plot(years, table.fitted.to_numpy(), color=MODEL, label="Model")
    canvas.use_year_labels(axes.xaxis)
    return panels.picture(
        f"Mean {axis}: {name}",
        "Each bin has the value of its label. Whiskers are ± 1.96 standard errors of a sample's "
        "mean. If more than 5% of them miss the line, the stated sample sizes are too large.",
        table.rename_axis("year").reset_index(),
    )
