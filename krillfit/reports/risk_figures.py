"""Figures of a projection: the trade-off, risk against catch, and quantiles of trajectories."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from krillfit.core.measures import UNFISHED_STRATEGY, wilson_interval
from krillfit.core.registry import USUAL_FISHED
from krillfit.core.wording import number
from krillfit.reports import canvas
from krillfit.reports.canvas import FAINT, INK, Panels, Picture
from krillfit.reports.labels import Labels
from krillfit.reports.risk_sheets import shown_cases
from krillfit.reports.sheets import percent

Place = tuple[str, str, str]  # case, group, area
_RISKS = {
    "depletion": "Risk",
    "no_recovery": "Risk of no recovery",
    "krill_low": "Risk of a very low stock",
}
_MOST_MARKERS = 14  # on a curve. A search for the largest catch leaves many close points
_PLACE = ["case", "group", "area"]


class RiskFigures:
    def __init__(
        self, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], labels: Labels
    ) -> None:
        """Where there is an average of the cases, only that is drawn."""
        self._record, self._labels = record, labels
        self._stated_risk = tables["largest_catch"].risk[0] if "largest_catch" in tables else None
        cases = shown_cases(record, tables["summary"])
        self._summary, self._risk, self._fans = (
            tables[name][tables[name].case.isin(cases)] for name in ("summary", "risk", "fans")
        )
        self._has_cases = len(cases) > 1
        self._order = {name: i for i, name in enumerate(self._summary.strategy.unique())}
        places = list(dict.fromkeys(self._risk[_PLACE].itertuples(index=False, name=None)))
        # A group's total comes after its areas, so it is the one that stays here.
        self._wholes = list({place[:2]: place for place in places}.values())
        self._areas: dict[str, list[Place]] = {}
        for place in places:
            if place not in self._wholes:
                self._areas.setdefault(place[1], []).append(place)

    def _title(self, place: Place) -> str:
        case, group, _ = place
        if place not in self._wholes:
            return self._labels.title(place[2])
        return self._within(case, self._labels.title(group))

    def _within(self, case: str, title: str) -> str:
        return f"{self._labels.title(case)}\n{title}" if self._has_cases else title

    def _pages(self, *, by_area: bool) -> Iterator[tuple[str, Sequence[Place], list[str]]]:
        sets = self._areas if by_area else {"": self._wholes}
        for group, places in sets.items():
            for page in canvas.pages(places):
                yield (
                    f"{self._labels.words(group)} by area" if group else "each group",
                    page,
                    list(map(self._title, page)),
                )

    def trade_off(self) -> Iterator[Picture]:
        level = percent(self._record["depletion"])
        fished = self._labels.title(self._record.get("fished", USUAL_FISHED))
        measures = {
            "stocks_depleted": "Predators depleted",
            "krill_depleted": f"{fished} depleted",
        }
        panels = [
            (self._within(case, title), rows, name)
            for case, rows in self._summary.groupby("case", sort=False)
            for name, title in measures.items()
            if rows[name].notna().any()
        ]
        for page in canvas.pages(panels):
            x_label = f"Mean catch taken ({self._record['catch_unit']} a year)"
            has_shares = any(name == "stocks_depleted" for _, _, name in page)
            y_label = "Share of predator stocks, or probability" if has_shares else "Probability"
            figure = Panels([title for title, _, _ in page], x_label, y_label)
            for axes, (_, table, name) in zip(figure.axes, page, strict=True):
                for strategy, rows in table.groupby("strategy", sort=False):
                    x, y = rows.catch.to_numpy(), rows[name].to_numpy()
                    self._curve(axes, strategy, x, y, _interval(rows, name))
                risk = self._stated_risk if name == "krill_depleted" else None
                self._mark(axes, risk, is_catch_axis=True)
                top = max(0.05, 1.05 * np.nanmax(_interval(table, name)[1]), 1.2 * (risk or 0))
                axes.set_ylim(-0.02 * top, min(top, 1.04))
            yield figure.picture(
                "The trade-off between catch and risk",
                f"Each curve joins several catch levels. Depleted means under {level} of the same "
                "trial without fishing, when fishing ends. Whiskers are 95% Monte Carlo intervals. "
                "The best strategies have a high catch and a low risk.",
            )

    def _mark(self, axes: Axes, risk: float | None, *, is_catch_axis: bool) -> None:
        """The risk that the user stated, and the latest catch in the fit."""
        if risk is not None:
            axes.axhline(risk, color=INK, lw=0.6, ls="--", label=f"Stated risk, {percent(risk)}")
        last = self._record.get("last_catch")
        if last and is_catch_axis:
            axes.axvline(last["catch"], color=INK, lw=0.8, ls=":", label=f"Catch in {last['year']}")

    def _curve(self, axes: Axes, strategy: str, x: Any, y: Any, interval: tuple[Any, Any]) -> None:
        place = self._order[strategy]
        style = canvas.line_style(place)
        canvas.whiskers(axes, x, *interval, color=style["color"], lw=0.6)
        axes.plot(
            x,
            y,
            marker=canvas.marker(place),
            markevery=1 + len(x) // _MOST_MARKERS,
            lw=0.9,
            ms=3,
            mfc="none",
            mew=0.7,
            label=strategy,
            **style,
        )
        canvas.use_compact_labels(axes.xaxis)

    def risk(self, measure: str, meaning: str, *, by_area: bool) -> Iterator[Picture]:
        table = self._risk[
            (self._risk.measure == measure) & (self._risk.strategy != UNFISHED_STRATEGY)
        ]
        curves = _split(table, ["level", "probability", "lower", "upper"])
        is_catch_axis, levels = self._record.get("is_level_a_catch", False), [*table.level.unique()]
        if is_catch_axis and levels and self._record.get("last_catch"):
            levels.append(self._record["last_catch"]["catch"])
        least, most = min(levels, default=0), max(levels, default=0)
        risk = self._stated_risk if measure == "depletion" else None
        for subject, page, titles in self._pages(by_area=by_area):
            shown = [(p, title) for p, title in zip(page, titles, strict=True) if p in curves]
            if not shown:
                continue
            y_label = f"Probability, for {subject}" if by_area else "Probability"
            figure = Panels([t for _, t in shown], self._record["level_label"], y_label)
            for axes, (place, _) in zip(figure.axes, shown, strict=True):
                for strategy, (x, y, lower, upper) in curves[place].items():
                    self._curve(axes, strategy, x, y, (lower, upper))
                _mark_unscored(axes, y)
                self._mark(axes, risk, is_catch_axis=is_catch_axis)
                axes.set(ylim=(-0.03, 1.03), xlim=(0, 1.04 * most or 1))
                if 0 < 50 * least < most:
                    axes.set(xlim=(least / 1.2, most * 1.2), xscale="log")
                    canvas.use_compact_labels(axes.xaxis)
            yield figure.picture(
                f"{_RISKS[measure]} against catch: {subject}",
                f"{meaning} Whiskers are 95% Monte Carlo intervals.",
            )

    def fans(self, *, is_relative: bool, by_area: bool) -> Iterator[Picture]:
        prefix = "relative_" if is_relative else ""
        table = self._fans[self._fans.strategy != UNFISHED_STRATEGY] if is_relative else self._fans
        fans = _split(table, ["year", *(prefix + name for name in ("median", "lower", "upper"))])
        levels = self._fans.level[self._fans.strategy != UNFISHED_STRATEGY].unique()
        at = f"the catch level {number(levels[0])}" if len(levels) == 1 else "each one's own total"
        for subject, page, titles in self._pages(by_area=by_area) if len(levels) else ():
            units = self._record["units"]
            if not is_relative:
                titles = [
                    t + (f" ({units.get(p[1])})" if p[1] in units else "")
                    for p, t in zip(page, titles, strict=True)
                ]
            what = self._labels.title(page[0][1]) if by_area else "Abundance"
            figure = Panels(titles, "Year", what + ", relative to no fishing" * is_relative)
            for axes, place in zip(figure.axes, page, strict=True):
                self._draw_fans(axes, fans.get(place, {}), is_relative=is_relative)
            yield figure.picture(
                f"Trajectories{(' relative to unfished' if is_relative else '')}: {subject}",
                f"The strategies are at {at}. Lines are medians. Shading runs from the 5% to the "
                "95% quantile of the trials, for the first strategy"
                + ("." if is_relative else " and for no fishing.")
                + (" Fishing stops at the dotted line." if self._record["recovery_years"] else ""),
            )

    def _draw_fans(self, axes: Axes, fans: Mapping[str, Any], *, is_relative: bool) -> None:
        shaded = 1 if is_relative else 2
        for i, (strategy, (years, median, lower, upper)) in enumerate(fans.items()):
            place = self._order.get(strategy)
            style = {"color": FAINT, "lw": 2} if place is None else canvas.line_style(place)
            axes.plot(years, median, label=strategy, **{"lw": 1, **style})
            if i < shaded:
                axes.fill_between(years, lower, upper, color=style["color"], alpha=0.2, lw=0)
            if i == 0:
                _mark_unscored(axes, median)
                axes.set_xlim(years[0], years[-1])
                if self._record["recovery_years"]:
                    axes.axvline(years[self._record["fishing_years"]], color=INK, lw=0.6, ls=":")
        low, high = axes.get_ylim()
        # A relative axis always reaches the depletion level, so that a small effect looks small.
        least = min(low, self._record["depletion"] - 0.03) if is_relative else 0
        axes.set_ylim(max(least, 0), min(max(high, 1.03), 3) if is_relative else high)
        canvas.use_year_labels(axes.xaxis)
        canvas.use_compact_labels(axes.yaxis)


def _interval(summary: pd.DataFrame, name: str) -> tuple[Any, Any]:
    """Wilson's, for as many independent trials as would give the same standard error.

    A share of several stocks varies less between trials than one stock's depletion does.
    """
    share, error = summary[name], summary[f"{name}_se"]
    independent = summary.get("independent_trials", summary.trials)
    equivalent = (share * (1 - share) / error**2).where(error > 0, independent)
    return wilson_interval(share.to_numpy(), equivalent)


def _split(table: pd.DataFrame, columns: list[str]) -> dict[Place, dict[str, Any]]:
    """For each place and strategy, an array with a row for each of `columns`."""
    values, found = table[columns].to_numpy(float), {}  # type: ignore[var-annotated]
    groups = table.groupby([*_PLACE, "strategy"], sort=False).indices
    for (*place, strategy), rows in sorted(groups.items(), key=lambda item: item[1][0]):
        found.setdefault(tuple(place), {})[strategy] = values[rows].T
    return found


def _mark_unscored(axes: Axes, values: Any) -> None:
    if pd.isna(values).all():
        axes.text(0.5, 0.5, "collapsed", color=FAINT, ha="center", transform=axes.transAxes)
