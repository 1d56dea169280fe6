"""Figures of advice: the decision rule, and which assumption moves the largest catch most."""

from collections.abc import Iterator, Mapping

import pandas as pd
from matplotlib.axes import Axes

from krillfit.core.errors import shorten
from krillfit.core.measures import RULE_ESCAPEMENT, RULE_LOW, RULE_RISK
from krillfit.reports import canvas
from krillfit.reports.canvas import INK, MODEL, OBSERVED, Panels, Picture
from krillfit.reports.labels import Labels

_LONGEST_NAME = 30
_LETTERS = 100  # of a choice's name, across the panel
_ROW_INCHES = 0.36


def rule_figures(tables: Mapping[str, pd.DataFrame], unit: str) -> Iterator[Picture]:
    if "decision_rule" not in tables:
        return
    panels_of = {
        "gamma1": ("risk", RULE_RISK, f"Chance of falling under {RULE_LOW:.0%} of SSB0"),
        "gamma2": ("escapement", RULE_ESCAPEMENT, "Median final spawning stock, relative to SSB0"),
    }
    for strategy, curves in tables["decision_rule_curves"].groupby("strategy", sort=False):
        rule = tables["decision_rule"][tables["decision_rule"].strategy == strategy]
        catches = rule.set_index("criterion").catch
        titles = [f"{name}: {title}" for name, (_, _, title) in panels_of.items()]
        panels = Panels(titles, f"Constant catch ({unit} a year)", "Probability, or share")
        for axes, (name, (column, target, _)) in zip(panels.axes, panels_of.items(), strict=True):
            axes.plot(curves.catch, curves[column], "o-", ms=2, color=MODEL, label="Trials")
            axes.axhline(target, color=INK, lw=0.7, ls="--", label="Criterion")
            axes.axvline(catches[name], color=OBSERVED, lw=0.9, label="Catch that meets it")
            axes.set(
                xlim=(0, 2 * catches.max() or curves.catch.max()),
                ylim=(-0.02, 1.02 * max(curves[column].max(), 1)),
            )
        named = f": {strategy}" if len(rule) < len(tables["decision_rule"]) else ""
        yield panels.picture(
            f"The two criteria of the decision rule{named}",
            "Each dot is one catch that was tried. The catch limit is the lower of the two "
            "vertical lines. SSB0 is the median spawning stock before exploitation.",
            curves,
        )


def assumption_figures(
    effects: pd.DataFrame | None, level_label: str, labels: Labels
) -> Iterator[Picture]:
    if effects is None or effects.empty:
        return
    most = effects.level.max()
    for (case, strategy), rows in effects.groupby(["case", "strategy"], sort=False):
        title = f"{case}: {strategy}" if effects.case.nunique() > 1 else str(strategy)
        height = _ROW_INCHES * (rows.assumption.nunique() + 0.5)
        panels = Panels([title], level_label, "", left=1.9, height=height)
        panels.axes[0].set_xlim(0, 1.2 * most)
        _draw_bars(panels.axes[0], rows, labels)
        yield panels.picture(
            f"Which assumption moves the largest catch most: {title}",
            "Each dot is the largest catch under one choice, as a weighted mean of the members "
            "that make it. The widest bar is at the top. An open dot is the highest total that was "
            "tried, and the largest catch is higher still.",
            rows,
        )


def _draw_bars(axes: Axes, rows: pd.DataFrame, labels: Labels) -> None:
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
            name = shorten(labels.words(row.choice), _LONGEST_NAME)
            # The ends are named outside the bar, and the others above it, so none overlap.
            offset, side = (0, 7), "center"
            if place == len(own) - 1:
                offset, side = (6, 0), "left"
            elif place == 0:
                has_room = len(name) + 2 < _LETTERS * row.level / axes.get_xlim()[1]
                offset, side = ((-6, 0), "right") if has_room else ((-3, -8), "left")
            style = {"ha": side, "va": "center", "fontsize": 6.5, "color": INK}
            axes.annotate(name, (row.level, y), offset, textcoords="offset points", **style)  # type: ignore[arg-type]
    names = [" and ".join(map(labels.title, str(name).split(" and "))) for name in widths.index]
    names = [shorten(name, _LONGEST_NAME) for name in names]
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(-0.6, len(names) - 0.3)
    canvas.use_compact_labels(axes.xaxis)
