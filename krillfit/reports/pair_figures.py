"""Joint confidence regions, with posterior draws laid over them."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from krillfit.reports import canvas
from krillfit.reports.canvas import INK, MODEL, OBSERVED, Panels, Picture
from krillfit.reports.fit_figures import value_axis
from krillfit.reports.labels import Labels
from krillfit.reports.sheets import linear_names, percent

_MOST_DRAWS = 1000


def pair_figures(tables: Mapping[str, pd.DataFrame], labels: Labels) -> Iterator[Picture]:
    linear = linear_names(tables["parameters"])
    for (name, other), edge in tables["pairs"].groupby(["name", "other"], sort=False):
        panels = Panels([""], labels.with_unit(name), labels.with_unit(other), left=0.8, height=3.4)
        (axes,) = panels.axes
        x, y = (np.append(values, values.iloc[0]) for values in (edge.value, edge.other_value))
        axes.fill(x, y, color=MODEL, alpha=0.15, lw=0)
        axes.plot(x, y, color=MODEL, label=f"{percent(edge.level.iloc[0])} joint region")
        draws = _draws(tables, name, other)
        if len(draws):
            axes.plot(*draws.T, ".", ms=2, color=INK, alpha=0.35, mew=0, label="Posterior draws")
        for status, marker, label in (
            ("open", "s", "On a bound"),
            ("stopped", "x", "Search stopped"),
        ):
            rows = edge[edge.status == status]
            if len(rows):
                axes.plot(rows.value, rows.other_value, marker, ms=3, color=OBSERVED, label=label)
        best = edge.iloc[0]
        axes.plot(best.estimate, best.other_estimate, "o", mfc="white", mec=INK, label="Estimate")
        value_axis(axes, edge.value, is_log=name not in linear, least_ratio=10)
        if other not in linear and y.max() > 10 * y.min() > 0:
            axes.set_yscale("log")
        canvas.use_compact_labels(axes.yaxis)
        yield panels.picture(
            f"The joint region of {name} and {other}",
            "Its edge is where −lnL, with all other parameters estimated again, has risen by half "
            "the chi-square quantile on two degrees of freedom. So it is wider than each "
            "quantity's own interval. At a mark, it met a bound or the search stopped.",
        )


def _draws(tables: Mapping[str, pd.DataFrame], name: str, other: str) -> np.ndarray:
    columns = [f"at {name}", f"at {other}"]
    if "posterior_trajectories" in tables and set(columns) <= set(tables["posterior_draws"]):
        draws = tables["posterior_draws"][columns].to_numpy()
        return draws[:: -(-len(draws) // _MOST_DRAWS)]
    rows = tables.get("pair_draws")
    if rows is None:
        return np.zeros((0, 2))
    return rows[(rows.name == name) & (rows.other == other)][["value", "other_value"]].to_numpy()
