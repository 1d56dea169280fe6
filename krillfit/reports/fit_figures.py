"""Figures of the fit itself: profiles, residuals, intervals, and a model's own charts."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FixedLocator, MaxNLocator, NullFormatter

from krillfit.core.intervals import cutoff
from krillfit.reports import canvas
from krillfit.reports.canvas import FAINT, INK, MODEL, OBSERVED, Panels, Picture, colour
from krillfit.reports.labels import Labels

_TALLEST_BAND = 2.5  # times the highest line


def value_axis(axes: Axes, values: pd.Series, *, is_log: bool, least_ratio: float = 4) -> None:
    """Logarithmic if `is_log`, unless the values span less than `least_ratio`."""
    low, high = values.min(), values.max()
    if is_log and low > 0 and high > least_ratio * low:
        axes.set_xscale("log")
        decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
        for multiples in ((1, 2, 5), (1, 3), (1,)):
            ticks = [m * 10.0**d for d in decades for m in multiples if low <= m * 10.0**d <= high]
            if len(ticks) <= 3:
                break
        few = FixedLocator(ticks, nbins=2 if len(ticks) > 3 else None)
        axes.xaxis.set_major_locator(few if len(ticks) > 1 else MaxNLocator(3))
        axes.xaxis.set_minor_formatter(NullFormatter())
    canvas.use_compact_labels(axes.xaxis)


def profile_figures(
    curves: pd.DataFrame, limits: pd.DataFrame, linear: set[str], labels: Labels
) -> Iterator[Picture]:
    """`linear` names the parameters that are estimated on a linear scale."""
    by_name = dict(iter(curves.groupby("name", sort=False)))
    components = [column for column in curves if column.startswith("delta[")]
    for page in canvas.pages([row for row in limits.itertuples() if row.name in by_name]):
        panels = Panels([labels.with_unit(row.name) for row in page], "Value", "Rise in −lnL")
        for axes, row in zip(panels.axes, page, strict=True):
            curve, rise = by_name[row.name], cutoff(row.level)
            x = curve.value.to_numpy()
            axes.axhline(rise, color=FAINT, lw=0.7, ls="--", label="Cut-off")
            total = {"color": "#c8c8c8", "lw": 3.2} if len(components) > 1 else {"color": MODEL}
            axes.plot(x, curve.delta_nll.to_numpy(), label="Total", **total)
            lowest = 0.0
            for i, column in enumerate(components):
                part = curve[column].to_numpy()
                if len(components) > 1 and np.abs(part).max() > 0.01 * rise:
                    series = labels.title(column[len("delta[") : -1])
                    axes.plot(x, part, lw=1.1, label=series, **canvas.line_style(i))
                    lowest = min(lowest, part.min())
            closed = [
                v
                for v, s in ((row.lower, row.lower_status), (row.upper, row.upper_status))
                if s == "closed"
            ]
            style: dict[str, Any] = {"ms": 3, "mfc": "white", "mec": INK, "mew": 0.7}
            axes.plot(closed, [rise] * len(closed), "o", label="Limit", **style)
            axes.set_ylim(max(lowest, -2 * rise) - 0.08 * rise, 1.7 * rise)
            value_axis(axes, curve.value, is_log=row.name not in linear)
        yield panels.picture(
            "Likelihood profiles",
            "The least −lnL at each value, with all other parameters estimated again inside their "
            "bounds. A curve that ends under the cut-off has met a bound. Thin lines show how much "
            "of the rise comes from each data series.",
        )


def residual_figures(residuals: pd.DataFrame, labels: Labels) -> Iterator[Picture]:
    usable = residuals[np.isfinite(residuals.residual)]
    if usable.empty:
        return
    kind = (
        "One-step-ahead residuals compare each observation with what the earlier ones predict."
        if "conditional_residual" in residuals
        else "These are quantile residuals. For lognormal errors, they are ln(observed/predicted) "
        "divided by its standard deviation."
    )
    reach = max(2.5, 1.1 * usable.residual.abs().max())
    years = (usable.year + usable.end_year.fillna(usable.year)).astype(float) / 2
    margin = max(1, 0.05 * (years.max() - years.min()))
    for page in canvas.pages(list(usable.groupby("series", sort=False))):
        panels = Panels([labels.title(name) for name, _ in page], "Year", "Standardised residual")
        for axes, (_, rows) in zip(panels.axes, page, strict=True):
            axes.axhspan(-1.96, 1.96, color="#f0f0f0", lw=0)
            axes.axhline(0, color=FAINT, lw=0.7)
            axes.plot(
                years[rows.index].to_numpy(),
                rows.residual.to_numpy(),
                "o",
                ms=3.5,
                color=OBSERVED,
                alpha=0.6,
                mew=0,
            )
            axes.set(xlim=(years.min() - margin, years.max() + margin), ylim=(-reach, reach))
            canvas.use_year_labels(axes.xaxis)
        yield panels.picture(
            "Residuals by data series",
            f"{kind} A point above zero is an observation above the model. 95% should lie in the "
            "grey band, in no pattern. Points can coincide.",
        )


def interval_figures(
    table: pd.DataFrame,
    by: str,
    linear: set[str],
    labels: Labels,
    title: str,
    caption: str,
    faded: Sequence[object] = (),
) -> Iterator[Picture]:
    """A panel for each parameter, with a row for each value of the column `by`."""
    rows = {row: place for place, row in enumerate(table[by].unique(), start=1)}
    for page in canvas.pages(list(table.groupby("name", sort=False))):
        height = min(max(0.11 * len(rows), 0.6), 1.6)
        titles = [labels.with_unit(name) for name, _ in page]
        panels = Panels(titles, "Estimate", f"{by.capitalize()} number", height=height)
        for axes, (name, estimates) in zip(panels.axes, page, strict=True):
            for is_faded, part in estimates.groupby(estimates[by].isin(faded)):
                y = part[by].map(rows).to_numpy()
                shade = FAINT if is_faded else MODEL
                axes.hlines(y, part.lower, part.upper, color=shade, lw=1.1)
                axes.plot(part.estimate.to_numpy(), y, "o", ms=2.8, color=shade)
            axes.set_ylim(len(rows) + 0.7, 0.3)
            canvas.use_year_labels(axes.yaxis)
            value_axis(
                axes, estimates[["estimate", "lower", "upper"]].stack(), is_log=name not in linear
            )
        numbers = pd.concat(rows for _, rows in page)[["name", by, "estimate", "lower", "upper"]]
        yield panels.picture(title, caption, numbers)


def chart_figures(
    captions: Sequence[Mapping[str, Any]], numbers: pd.DataFrame, labels: Labels
) -> Iterator[Picture]:
    for chart in captions:
        rows = numbers[numbers.chart == chart["title"]]
        rows = rows.assign(label=rows.label.map(labels.title))
        names = list(dict.fromkeys(rows.label))
        for page in canvas.pages(list(rows.groupby("panel", sort=False))):
            titles = [labels.title(name) for name, _ in page]
            panels = Panels(titles, chart["x_label"], chart["y_label"])
            for axes, (_, panel) in zip(panels.axes, page, strict=True):
                _draw_chart(axes, panel, names, stacked=chart["stacked"])
                if chart["x_label"] == "Year":
                    canvas.use_year_labels(axes.xaxis)
            yield panels.picture(chart["title"], chart["caption"])


def _draw_chart(axes: Axes, panel: pd.DataFrame, names: list[str], *, stacked: bool) -> None:
    base: Any = 0
    for name, curve in panel.groupby("label", sort=False):
        x, y, place = curve.x.to_numpy(), curve.y.to_numpy(), names.index(name)
        if stacked:
            axes.fill_between(x, base, base + y, label=name, **canvas.area_style(place))
            base = base + y
        else:
            shown = name if panel.label.nunique() > 1 else canvas.unlisted(name)
            axes.plot(x, y, label=shown, **canvas.line_style(place))
            band = (curve.lower.to_numpy(), curve.upper.to_numpy())
            axes.fill_between(x, *band, color=colour(place), alpha=0.2, lw=0)
    axes.margins(x=0)
    axes.set_ylim(bottom=min(0, panel.y.min()))
    if panel.upper.max() > _TALLEST_BAND * panel.y.max() > 0:  # it would flatten the lines
        axes.set_ylim(top=_TALLEST_BAND * panel.y.max())
    canvas.use_compact_labels(axes.yaxis)
