"""Figures of the posterior and of the diagnostics."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from krillfit.reports import canvas
from krillfit.reports.canvas import FAINT, INK, MODEL, OBSERVED, Panels, Picture, colour
from krillfit.reports.density_figures import profile_likelihood
from krillfit.reports.fit_figures import value_axis
from krillfit.reports.labels import Labels


def posterior_figures(
    densities: pd.DataFrame,
    summary: pd.DataFrame,
    profiles: pd.DataFrame | None,
    linear: set[str],
    labels: Labels,
) -> Iterator[Picture]:
    by_name = dict(iter(densities.groupby("name", sort=False)))
    curves = {} if profiles is None else dict(iter(profiles.groupby("name", sort=False)))
    for page in canvas.pages(list(summary.name)):
        panels = Panels(list(map(labels.with_unit, page)), "Value", "Density")
        for axes, name in zip(panels.axes, page, strict=True):
            bins, is_log = by_name[name], name not in linear
            edges = np.append(bins["from"], bins.to.iloc[-1])
            axes.stairs(
                bins.posterior, edges, fill=True, color=MODEL, alpha=0.35, label="Posterior"
            )
            axes.plot(
                (edges[1:] + edges[:-1]) / 2,
                bins.prior.to_numpy(),
                color=INK,
                lw=1,
                ls="--",
                label="Prior",
            )
            if name in curves:
                _draw_profile(axes, curves[name], edges, bins.posterior.to_numpy(), is_log=is_log)
            axes.set(yticks=[], xlim=(edges[0], edges[-1]))
            value_axis(axes, pd.Series(edges), is_log=is_log, least_ratio=1)
        yield panels.picture(
            "Prior, posterior and profile",
            "Densities are on each parameter's own scale. The profile likelihood is scaled to the "
            "same area as the posterior, over the values that it covers.",
        )


def _draw_profile(
    axes: Axes, curve: pd.DataFrame, edges: np.ndarray, posterior: np.ndarray, *, is_log: bool
) -> None:
    fine, likelihood = profile_likelihood(curve, is_log=is_log)
    edges = np.log(edges) if is_log else edges
    mass = np.ptp(
        np.interp(fine[[0, -1]], edges, np.append(0, np.cumsum(posterior * np.diff(edges))))
    )
    area = np.trapezoid(likelihood, fine)
    if area > 0:
        axes.plot(
            np.exp(fine) if is_log else fine,
            likelihood * mass / area,
            color=OBSERVED,
            label="Profile",
        )


def trace_figures(draws: pd.DataFrame, summary: pd.DataFrame, labels: Labels) -> Iterator[Picture]:
    worst = list(summary.sort_values("rhat", ascending=False, na_position="first").name[:4])
    panels = Panels(list(map(labels.with_unit, worst)), "Draw", "Value")
    for axes, name in zip(panels.axes, worst, strict=True):
        for chain, rows in draws.groupby("chain"):
            x, y = rows.draw.to_numpy(), rows[f"at {name}"].to_numpy()
            axes.plot(
                x, y, lw=0.3, color=colour(chain - 1), label=canvas.unlisted(f"Chain {chain}")
            )
            axes.plot([], [], color=colour(chain - 1), label=f"Chain {chain}")  # a bolder key
        canvas.use_compact_labels(axes.yaxis)
    yield panels.picture(
        "Chains", "The parameters with the highest R-hat. Converged chains overlap throughout."
    )


def waterfall(jitter: pd.DataFrame, nll: float) -> Picture:
    panels = Panels([""], "Jittered start, in order of −lnL", "−lnL above this fit", height=1.8)
    (axes,) = panels.axes
    rises = np.sort(jitter.nll[np.isfinite(jitter.nll)].to_numpy()) - nll
    axes.axhline(0, color=FAINT, lw=0.7)
    axes.plot(np.arange(len(rises)) + 1, rises, "o-", ms=3, lw=0.6, color=MODEL)
    axes.set_yscale("symlog", linthresh=1)
    axes.set_ylim(min(-0.1, 1.5 * rises.min(initial=0)), max(1.1, 1.5 * rises.max(initial=0)))
    canvas.use_compact_labels(axes.yaxis)
    canvas.use_year_labels(axes.xaxis)
    return panels.picture(
        "Fits from jittered starts",
        "Each step is another minimum. A point under zero is a better fit than this one.",
    )


def group_totals(table: pd.DataFrame) -> pd.DataFrame:
    """The rows of each group's total, or of its one area."""
    return table[(table.area == "all") | (table.groupby("group").area.transform("nunique") == 1)]


def retrospective_figures(
    runs: pd.DataFrame, rho: pd.DataFrame, labels: Labels
) -> Iterator[Picture]:
    rhos = group_totals(rho).set_index("group").rho
    for page in canvas.pages(list(group_totals(runs).groupby("group", sort=False))):
        titles = [
            labels.with_unit(group) + ("" if np.isnan(rhos[group]) else f", ρ = {rhos[group]:.2f}")
            for group, _ in page
        ]
        panels = Panels(titles, "Year", "Total over all areas")
        for axes, (_, rows) in zip(panels.axes, page, strict=True):
            full = rows[rows.peel == 1]
            axes.plot(
                full.year.to_numpy(),
                full.full_fit.to_numpy(),
                color="#c8c8c8",
                lw=3.2,
                label="All data",
            )
            for (peel, last_year), run in rows[rows.year <= rows.last_year].groupby(
                ["peel", "last_year"]
            ):
                years, label = run.year.to_numpy(), f"To {last_year}"
                axes.plot(
                    years,
                    run.value.to_numpy(),
                    marker=canvas.marker(peel - 1),
                    **canvas.line_style(peel - 1),
                    lw=1,
                    ms=3,
                    markevery=[-1],
                    label=label,
                )
            axes.set_ylim(bottom=min(0, full.full_fit.min()))
            canvas.use_year_labels(axes.xaxis)
            canvas.use_compact_labels(axes.yaxis)
        yield panels.picture(
            "Retrospective",
            "The fit without its latest years of data. Mohn's ρ is the mean relative "
            "error at the dots. A peel is left out of ρ where its data leave that value "
            "undetermined, or where no estimate affects it.",
        )
