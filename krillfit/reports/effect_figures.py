"""Figures of the estimated random effects."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from krillfit.reports import canvas
from krillfit.reports.canvas import MODEL, Panels, Picture
from krillfit.reports.labels import Labels

_CAPTION = (
    "The most likely value of each effect, ± 1.96 standard errors. Those include the error of the "
    "parameters."
)
_SOME = " Only some are drawn. The table has them all."


def effect_figures(effects: pd.DataFrame, labels: Labels) -> Iterator[Picture]:
    """Effects over years share figures. Each effect over names gets a figure of its own."""
    effects = effects.assign(row=effects.row.fillna(""), reach=1.96 * effects.se)
    series, is_cut = [], False
    for effect, own in effects.groupby("effect", sort=False):
        if pd.to_numeric(own.label, errors="coerce").isna().any():
            yield _by_name(own, labels.title(effect), labels)
            continue
        rows = list(own.groupby("row", sort=False))
        is_cut |= len(rows) > canvas.MOST_NAMED_LINES
        for row, values in rows[: canvas.MOST_NAMED_LINES]:
            series.append((labels.title(f"{effect}[{row}]" if row else effect), values))

    for page in canvas.pages(series):
        are_years = all(pd.to_numeric(rows.label).min() > 1000 for _, rows in page)
        panels = Panels([title for title, _ in page], "Year" if are_years else "Label", "Effect")
        for axes, (_, own) in zip(panels.axes, page, strict=True):
            x, y = pd.to_numeric(own.label).to_numpy(), own.estimate.to_numpy()
            reach = own.reach.to_numpy()
            canvas.whiskers(axes, x, y - reach, y + reach, color=MODEL, lw=0.7, alpha=0.5)
            axes.plot(x, y, "o", ms=2.2, color=MODEL)
            canvas.use_year_labels(axes.xaxis)
        yield panels.picture("Random effects", _CAPTION + _SOME * is_cut)


def _by_name(effects: pd.DataFrame, title: str, labels: Labels) -> Picture:
    shown = effects[: canvas.MOST_NAMED_ROWS]
    names = [f"{row.row}, {row.label}".removeprefix(", ") for row in shown.itertuples()]
    panels = canvas.names_panel(list(map(labels.title, names)), title)
    (axes,), y = panels.axes, np.arange(len(shown))
    ends = (shown.estimate - shown.reach, shown.estimate + shown.reach)
    axes.hlines(y, *ends, color=MODEL, lw=0.7, alpha=0.5)
    axes.plot(shown.estimate.to_numpy(), y, "o", ms=2.2, color=MODEL)
    caption = _CAPTION + _SOME * (len(shown) < len(effects))
    return panels.picture(f"Random effects: {title}", caption, shown[["name", "estimate", "se"]])
