"""The figure of which assumption moves the largest catch most."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

from krillfit.core.errors import shorten
from krillfit.reports import canvas
from krillfit.reports.canvas import INK, MODEL, Panels, Picture

_LONGEST_NAME = 24
_ROW_INCHES = 0.36


def assumption_figures(effects: pd.DataFrame | None, level_label: str) -> Iterator[Picture]:
    if effects is None or effects.empty:
        return
    most = effects.level.max()
    for (case, strategy), rows in effects.groupby(["case", "strategy"], sort=False):
        title = f"{case}: {strategy}" if effects.case.nunique() > 1 else str(strategy)
        height = _ROW_INCHES * (rows.assumption.nunique() + 0.5)
        panels = Panels([title], level_label, "", left=1.45, height=height)
        _draw_bars(panels.axes[0], rows)
        panels.axes[0].set_xlim(0, 1.2 * most)
        yield panels.picture(
            f"Which assumption moves the largest catch most: {title}",
            "Each dot is the largest catch under one choice, as a weighted mean of the members "
            "that make it. The widest bar is at the top. An open dot is the highest level that was "
            "tried, and the largest catch is higher still.",
            rows,
        )


def _draw_bars(axes: Axes, rows: pd.DataFrame) -> None:
    by_assumption = rows.groupby("assumption", sort=False)
    widths = (by_assumption["level"].max() - by_assumption["level"].min()).sort_values(
        kind="stable"
    )
    for y, assumption in enumerate(widths.index):
        own = by_assumption.get_group(assumption).sort_values("level")
        axes.plot(own.level, [y] * len(own), color=MODEL, lw=5, alpha=0.3, solid_capstyle="butt")
        for place, row in enumerate(own.itertuples()):
            face = MODEL if row.is_reached else "white"
            axes.plot(row.level, y, "o", ms=4, color=MODEL, mfc=face)
            # The ends are named outside the bar, and the others above it, so none overlap.
            offset, side = (0, 7), "center"
            if place in (0, len(own) - 1):
                offset, side = ((-6, 0), "right") if place == 0 else ((6, 0), "left")
            style = {"ha": side, "va": "center", "fontsize": 6.5, "color": INK}
            name = shorten(str(row.choice).replace("_", " "), _LONGEST_NAME)
            axes.annotate(name, (row.level, y), offset, textcoords="offset points", **style)  # type: ignore[arg-type]
    names = [shorten(str(name), _LONGEST_NAME) for name in widths.index]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(-0.6, len(names) - 0.3)
    canvas.use_compact_labels(axes.xaxis)
