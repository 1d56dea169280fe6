"""The report of a comparison of fits."""

from collections.abc import Iterator

import pandas as pd

from krillfit.core.result import Result
from krillfit.reports import canvas, fit_figures, sheets
from krillfit.reports.blocks import Section, ShownTable
from krillfit.reports.canvas import Panels, Picture
from krillfit.reports.check_figures import group_totals
from krillfit.reports.labels import Labels


def sections(result: Result) -> Iterator[Section]:
    tables, estimates, labels = result.tables, result.estimates, Labels.of_result(result)
    caption = (
        "AIC is twice the sum of −lnL and the number of parameters. The scale of each index counts "
        "as a parameter, unless it is integrated out. Random effects are not counted."
    )
    yield Section(
        "The fits", [ShownTable("The fits", sheets.models_sheet(tables["models"]), caption)]
    )
    yield Section("Trajectories", list(_overlaid(tables["trajectories"], labels)))

    cells = [
        sheets.with_limits(row.estimate, row.lower, row.upper) for row in estimates.itertuples()
    ]
    limits = "Profile limits are shown where a fit has them, each at its own confidence level."
    wide = sheets.wide_sheet(estimates, {"name": "Name"}, "fit", cells)
    order = ", ".join(f"{i} is {fit}" for i, fit in enumerate(estimates.fit.unique(), start=1))
    figures = fit_figures.interval_figures(
        estimates,
        "fit",
        sheets.linear_names(estimates),
        labels,
        "Estimates by fit",
        f"Fit {order}. {limits}",
    )
    yield Section("Estimates", [ShownTable("Estimates by fit", wide, limits), *figures])

    rows = tables["differences"]
    wide = sheets.wide_sheet(rows, {"kind": "Kind", "item": "Name"}, "fit", list(rows.value))
    table = ShownTable(
        "What differs in the inputs", wide, "In brackets is a checksum of the content."
    )
    yield Section("What differs", [table if len(rows) else "The inputs are the same."])


def _overlaid(runs: pd.DataFrame, labels: Labels) -> Iterator[Picture]:
    fits = list(runs.fit.unique())
    is_total = runs.index.isin(runs.groupby("fit", group_keys=False).apply(group_totals).index)
    subjects = {"each group": (runs[is_total], "group")}
    for group, rows in runs[~is_total].groupby("group", sort=False):
        subjects[f"{labels.words(group)} by area"] = (rows, "area")
    for subject, (rows, key) in subjects.items():
        for page in canvas.pages(list(rows.groupby(key, sort=False))):
            titles = [labels.with_unit(name) for name, _ in page]
            y_label = (
                "Total over all areas" if key == "group" else labels.with_unit(rows.group.iloc[0])
            )
            panels = Panels(titles, "Year", y_label)
            for axes, (_, own) in zip(panels.axes, page, strict=True):
                for fit, run in own.groupby("fit", sort=False):
                    years, style = run.year.to_numpy(), canvas.line_style(fits.index(fit))
                    axes.plot(years, run.value.to_numpy(), label=fit, **style)
                    band = {
                        "color": style["color"],
                        "alpha": 0.13,
                        "lw": 0,
                        "label": canvas.unlisted(fit),
                    }
                    axes.fill_between(years, run.lower.to_numpy(), run.upper.to_numpy(), **band)
                top = min(own[["value", "upper"]].max(axis=None), 3 * own.value.abs().max())
                axes.set_ylim(min(0, own.value.min()), 1.05 * top if top > 0 else None)
                canvas.use_year_labels(axes.xaxis)
                canvas.use_compact_labels(axes.yaxis)
            yield panels.picture(
                f"Trajectories of {subject}", "Each fit, with its own band shaded."
            )
