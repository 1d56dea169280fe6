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
    curves: pd.DataFrame, limits: pd.DataFrame, linear: set[str]
) -> Iterator[Picture]:
    """`linear` names the parameters that are estimated on a linear scale."""
    by_name = dict(iter(curves.groupby("name", sort=False)))
    components = [column for column in curves if column.startswith("delta[")]
    for page in canvas.pages([row for row in limits.itertuples() if row.name in by_name]):
        panels = Panels([row.name for row in page], "Value", "Rise in −lnL")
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
                    axes.plot(
                        x, part, lw=1.1, label=column[len("delta[") : -1], **canvas.line_style(i)
                    )
                    lowest = min(lowest, part.min())
            closed = [
                v
                for v, s in ((row.lower, row.lower_status), (row.upper, row.upper_status))
                if s == "closed"
            ]
            axes.plot(closed, [rise] * len(closed), "o", ms=3, mfc="white", mec=INK, mew=0.7)
            axes.set_ylim(max(lowest, -2 * rise) - 0.08 * rise, 1.7 * rise)
            value_axis(axes, curve.value, is_log=row.name not in linear)
        yield panels.picture(
            "Likelihood profiles",
            "The least −lnL at each value, with all other parameters estimated again inside their "
            "bounds. Circles are the limits; a curve that ends under the cut-off has met a bound. "
            "Thin lines are each data component's part of the rise, where it has one.",
        )


def residual_figures(residuals: pd.DataFrame) -> Iterator[Picture]:
    usable = residuals[np.isfinite(residuals.residual)]
    if usable.empty:
        return
    kind = (
        "One-step-ahead residuals: each observation against what the earlier ones predict of it."
        if "conditional_residual" in residuals
        else "Quantile residuals, which for lognormal errors are ln(observed/predicted) over its "
        "standard deviation."
    )
    reach = max(2.5, 1.1 * usable.residual.abs().max())
    years = (usable.year + usable.end_year.fillna(usable.year)).astype(float) / 2
    margin = max(1, 0.05 * (years.max() - years.min()))
    for page in canvas.pages(list(usable.groupby("series", sort=False))):
        panels = Panels([str(name) for name, _ in page], "Year", "Standardised residual")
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
            "Residuals by data component",
            f"{kind} A point above zero is an observation above the model. 95% should lie in the "
            "grey band, in no pattern. Points can coincide.",
        )


def effect_figures(effects: pd.DataFrame) -> Iterator[Picture]:
    for page in canvas.pages(list(effects.groupby("effect", sort=False))):
        panels = Panels([str(name) for name, _ in page], "Label, or place in order", "Effect")
        for axes, (_, own) in zip(panels.axes, page, strict=True):
            for _, row in own.groupby("row", sort=False):
                years, y = pd.to_numeric(row.label, errors="coerce"), row.estimate.to_numpy()
                x = np.arange(len(y)) + 1 if years.isna().any() else years.to_numpy()
                if len(row) < len(own):
                    axes.plot(x, y, color=MODEL, lw=0.6, alpha=0.6)
                    continue
                reach = 1.96 * row.se.to_numpy()
                canvas.whiskers(axes, x, y - reach, y + reach, color=MODEL, lw=0.7, alpha=0.5)
                axes.plot(x, y, "o", ms=2.2, color=MODEL)
            canvas.use_year_labels(axes.xaxis)
        yield panels.picture(
            "Random effects",
            "The most likely value of each effect, ± 1.96 standard errors, which include the error "
            "of the parameters. An effect with several rows has a line for each, and no errors.",
        )


def interval_figures(
    table: pd.DataFrame,
    by: str,
    linear: set[str],
    title: str,
    caption: str,
    faded: Sequence[object] = (),
) -> Iterator[Picture]:
    """A panel for each parameter, with a row for each value of the column `by`."""
    rows = {row: place for place, row in enumerate(table[by].unique(), start=1)}
    for page in canvas.pages(list(table.groupby("name", sort=False))):
        height = min(max(0.11 * len(rows), 0.6), 1.6)
        panels = Panels([str(name) for name, _ in page], "Value", by.capitalize(), height=height)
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
    captions: Sequence[Mapping[str, Any]], numbers: pd.DataFrame
) -> Iterator[Picture]:
    for chart in captions:
        rows = numbers[numbers.chart == chart["title"]]
        labels = list(dict.fromkeys(rows.label))
        for page in canvas.pages(list(rows.groupby("panel", sort=False))):
            panels = Panels([str(name) for name, _ in page], chart["x_label"], chart["y_label"])
            for axes, (_, panel) in zip(panels.axes, page, strict=True):
                _draw_chart(axes, panel, labels, stacked=chart["stacked"])
                if chart["x_label"] == "Year":
                    canvas.use_year_labels(axes.xaxis)
            yield panels.picture(chart["title"], chart["caption"])


def _draw_chart(axes: Axes, panel: pd.DataFrame, labels: list[str], *, stacked: bool) -> None:
    base: Any = 0
    for label, curve in panel.groupby("label", sort=False):
        x, y, place = curve.x.to_numpy(), curve.y.to_numpy(), labels.index(label)
        if stacked:
            axes.fill_between(x, base, base + y, label=label, **canvas.area_style(place))
            base = base + y
        else:
            shown = label if panel.label.nunique() > 1 else canvas.unlisted(label)
            axes.plot(x, y, label=shown, **canvas.line_style(place))
            axes.fill_between(
                x,
                curve.lower.to_numpy(),
                curve.upper.to_numpy(),
                color=colour(place),
                alpha=0.2,
                lw=0,
            )
    axes.margins(x=0)
    axes.set_ylim(bottom=min(0, panel.y.min()))
    canvas.use_compact_labels(axes.yaxis)
