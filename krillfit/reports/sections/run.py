"""The report of a fit or a simulation."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from krillfit.core.intervals import cutoff
from krillfit.core.records import as_run, level_of
from krillfit.core.result import Result, yearly
from krillfit.reports import (
    data_figures,
    fit_figures,
    maps,
    pair_figures,
    sheets,
)
from krillfit.reports.blocks import Block, Remarks, Section, ShownTable, folded
from krillfit.reports.composition_figures import (
    composition_figures,
    is_composition,
    with_bins_as_areas,
)
from krillfit.reports.density_figures import density_figures
from krillfit.reports.effect_figures import effect_figures
from krillfit.reports.labels import Labels
from krillfit.reports.sections import checks
from krillfit.reports.sheets import Sheet, linear_names, percent, sheet
from krillfit.reports.trajectory_figures import trajectory_figures

_NOTABLE_CORRELATION = 0.5


def sections(result: Result) -> Iterator[Section]:
    record, tables, labels = as_run(result.record), result.tables, Labels.of_result(result)
    level, observed = level_of(record), data_figures.marked(tables["residuals"], record["inputs"])
    runs = pd.concat([yearly(tables["trajectories"]), tables["totals"]])
    used = set(runs.get("method", ()))
    method = (
        "explored" if "explored" in used else "profile" if "profile" in used else "delta-method"
    )
    band = f"{percent(level)} {method} band"
    index_fits = tables.get("index_fits")
    series, paths, compositions = observed, runs, []
    if "binned" in tables:
        series = with_bins_as_areas(observed[~is_composition(observed)])
        paths = pd.concat([runs, with_bins_as_areas(tables["binned"])])
        compositions = list(composition_figures(observed, tables["binned"], labels))
    fits = list(data_figures.series_figures(paths, series, labels, band, index_fits))
    yield Section("The fit to the data", fits[:1])
    if "estimates" in tables:
        yield _estimates(result)
    yield Section("Findings", [Remarks(record["findings"])] if record["findings"] else [])
    if "alternatives" in tables:
        yield _alternatives(result)
    figures = trajectory_figures(
        runs,
        observed,
        labels,
        line="Model",
        band=band,
        baseline=record.get("baseline", ""),
    )
    caveat = (
        "An explored band spans the trajectories of all parameter sets that were found within the "
        "cut-off. The true profile band is at least as wide."
    )
    yield Section("Trajectories", [caveat, *figures] if method == "explored" else list(figures))
    yield Section("Compositions", compositions)
    yield Section("Maps", list(maps.run_maps(result, runs)))
    catches = data_figures.catch_figures(tables.get("catch_history"), labels)
    harvests = data_figures.harvest_figures(tables.get("catch_history"), labels)
    availability = data_figures.availability_figures(observed, labels)
    yield Section("The data", [*fits[1:], *_scales(result), *availability, *catches, *harvests])
    yield Section(
        "Inside the model",
        list(fit_figures.chart_figures(record["charts"], tables["charts"], labels)),
    )
    if "effects" in tables:
        shown = {
            "name": "Name",
            "estimate": "Estimate",
            "se": "SE",
            "se_conditional": "SE, given the parameters",
        }
        figures = effect_figures(tables["effects"], labels)
        yield Section(
            "Random effects", [*figures, folded("Each effect", sheet(tables["effects"], shown))]
        )
    if "profiles" in tables:
        yield _profiles(result, labels)
    if "pairs" in tables:
        extent = ShownTable("The extent of each joint region", sheets.pairs_sheet(tables["pairs"]))
        yield Section("Joint regions", [*pair_figures.pair_figures(tables, labels), extent])
    if len(tables["residuals"]):
        yield _residuals(result)
    if record["kind"] != "fit":
        return
    if "posterior" in record:
        yield checks.posterior(result)
    for check, remarks in record.get("diagnostics", {}).items():
        yield checks.diagnostic(result, check, remarks)


def _profiles(result: Result, labels: Labels) -> Section:
    tables, level = result.tables, level_of(result.record)
    curves, limits, parameters = tables["profiles"], tables["profile_limits"], tables["parameters"]
    added = limits[~limits.name.isin(tables["estimates"].name) | (limits.level != level)]
    counts_priors = bool(result.record["settings"].get("fit_priors"))
    return Section(
        "Profiles",
        [
            ShownTable(
                "The limits that `krillfit profile` added", sheets.limits_sheet(added, None)
            ),
            *fit_figures.profile_figures(curves, limits, linear_names(parameters), labels),
            *density_figures(curves, limits, parameters, labels, counts_priors=counts_priors),
        ],
    )


def _scales(result: Result) -> Iterator[ShownTable]:
    if "index_scales" not in result.tables:
        return
    level = percent(level_of(result.record))
    columns = {"series": "Index", "group": "Of", "rows": "Observations", "scale": "Scale"}
    columns |= {"lower": f"{level} lower", "upper": f"{level} upper"}
    columns |= {"stated_lower": "Stated lower", "stated_upper": "Stated upper"}
    yield ShownTable(
        "The scale of each index",
        sheet(result.tables["index_scales"], columns, 3),
        "An index is its scale times the model's value, so its figure cannot show whether the "
        "stock is of the right size. An index in the model's own unit should have a scale near 1. "
        "Limits are by the delta method.",
    )


def _estimates(result: Result) -> Section:
    tables, level = result.tables, level_of(result.record)
    text = "The standard error (SE) treats any estimate that is on a bound as known."
    if tables["estimates"].lower.notna().any():
        text = (
            f"Limits are where the profile of −lnL rises by {cutoff(level):.4f}. An interval is "
            "open on a side where the profile meets a bound first. For an estimate on a bound, the "
            f"confidence level is only nominal. {text}"
        )
        if "profiles" not in tables:
            text += " To draw the profiles, run `krillfit profile` on these results."
    blocks: list[Block] = [
        ShownTable("Estimates", sheets.limits_sheet(tables["estimates"], level), text)
    ]
    derived = tables["derived"]
    is_constant = (derived.se == 0) | (derived.lower == derived.upper)
    is_constant |= derived.estimate.isin([np.inf, -np.inf])
    blocks.append(folded("Derived quantities", sheets.limits_sheet(derived[~is_constant], level)))
    pairs = tables["correlations"]
    strong = pairs[pairs.correlation.abs() > _NOTABLE_CORRELATION].sort_values(
        "correlation", key=np.abs, ascending=False
    )
    if len(strong):
        columns = {"name": "Parameter", "other": "Parameter", "correlation": "Correlation"}
        blocks.append(
            folded(f"Correlations beyond ±{_NOTABLE_CORRELATION}", sheet(strong, columns, 3))
        )
    blocks.append(
        folded("Where each start ended", sheet(tables["starts"], {"start": "Start", "nll": "−lnL"}))
    )
    return Section("Estimates", blocks)


def _alternatives(result: Result) -> Section:
    own = result.estimates.assign(
        alternative="This fit", nll=result.nll, converged=result.converged
    )
    table = pd.concat([own, result.tables["alternatives"]], ignore_index=True)
    cells = table.assign(
        text=[
            sheets.with_limits(row.estimate, row.lower, row.upper, "\n")
            for row in table.itertuples()
        ]
    )
    columns = dict(iter(cells.groupby("alternative", sort=False)))
    texts = [dict(zip(column.name, column.text, strict=True)) for column in columns.values()]
    nlls = [
        f"{c.nll.iloc[0]:.4f}" + ("" if c.converged.all() else " (not converged)")
        for c in columns.values()
    ]
    rows = [
        ["−lnL", *nlls],
        *([name, *(text.get(name, "") for text in texts)] for name in own.name),
    ]
    return Section(
        "Other assumptions",
        [
            ShownTable(
                "Estimates under other assumptions",
                Sheet(["Name", *map(str, columns)], rows, [False] + [True] * len(columns)),
                "The same fit with one assumption changed: estimates, with "
                f"{percent(level_of(result.record))} profile limits. Values of −lnL can be "
                "compared only between fits that weight repeated observations in the same way.",
            ),
        ],
    )


def _residuals(result: Result) -> Section:
    residuals = result.residuals
    components = (
        residuals.assign(square=residuals.residual**2)
        .groupby("series", sort=False)
        .agg(rows=("nll", "size"), nll=("nll", "sum"), square=("square", "mean"))
        .reset_index()
    )
    summary = {
        "series": "Series",
        "rows": "Observations",
        "nll": "−lnL",
        "rms": "Root mean square of the standardised residuals",
    }
    columns = [
        "series",
        "group",
        "area",
        "bin",
        "year",
        "end_year",
        "kind",
        "value",
        "predicted",
        "residual",
    ]
    return Section(
        "Residuals",
        [
            *fit_figures.residual_figures(
                residuals[~is_composition(residuals)], Labels.of_result(result)
            ),
            ShownTable(
                "Residuals by data series",
                sheet(components.assign(rms=np.sqrt(components.square)), summary, 3),
            ),
            folded(
                "Each observation",
                sheet(residuals, {c: c.replace("_", " ").capitalize() for c in columns}),
            ),
        ],
    )
