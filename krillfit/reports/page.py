"""report.html: one self-contained page, drawn from a result's tables and nothing else."""

from collections.abc import Iterator, Sequence

import jinja2
import numpy as np
import pandas as pd

from krillfit.core.intervals import cutoff
from krillfit.core.records import as_fit, as_run, as_set, level_of
from krillfit.core.result import Result, yearly
from krillfit.core.wording import number
from krillfit.reports import check_figures, check_sheets, fit_figures, risk_page, sheets
from krillfit.reports.blocks import Banner, Block, Folded, Section
from krillfit.reports.canvas import house_style
from krillfit.reports.sheets import Sheet, percent, sheet
from krillfit.reports.trajectory_figures import trajectory_figures

_STATUSES = ("published", "reconstructed", "assumed", "not stated")
_MOST_ROWS = 500  # of a table on the page; its CSV file has them all
_MOST_MEMBERS_DRAWN = 50
_NOTABLE_CORRELATION = 0.5


def render(result: Result) -> str:
    kinds = {"reference-set": _reference_set, "projection": risk_page.sections}
    sections = kinds.get(result.record["kind"], _single_run)
    with house_style():
        drawn = [section for section in (*sections(result), _inputs(result)) if section.blocks]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("krillfit.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    template = environment.get_template("report.html")
    return template.render(
        result=result, record=result.record, sections=drawn, most_rows=_MOST_ROWS
    )


def _linear(parameters: pd.DataFrame) -> set[str]:
    return set(parameters.name[parameters.scale == "linear"])


def _single_run(result: Result) -> Iterator[Section]:
    record, tables = as_run(result.record), result.tables
    level = level_of(record)
    if "estimates" in tables:
        yield _estimates(result)
    if "alternatives" in tables:
        yield _alternatives(result)
    runs = pd.concat([yearly(tables["trajectories"]), tables["totals"]])
    methods = set(runs.get("method", ()))
    method = (
        "explored" if "explored" in methods else "delta-method" if "delta" in methods else "profile"
    )
    figures = trajectory_figures(
        runs,
        tables["residuals"],
        record["units"],
        line="Model",
        band=f"{percent(level)} {method} band",
    )
    caveat = (
        "An explored band spans the trajectories of all parameter sets that were found within the "
        "cut-off. The true profile band is at least as wide."
    )
    yield Section("Trajectories", [caveat, *figures] if method == "explored" else list(figures))
    yield Section(
        "Inside the model", list(fit_figures.chart_figures(record["charts"], tables["charts"]))
    )
    if "effects" in tables:
        shown = {
            "name": "Name",
            "estimate": "Estimate",
            "se": "SE",
            "se_conditional": "SE, given the parameters",
        }
        figures = fit_figures.effect_figures(tables["effects"])
        yield Section(
            "Random effects", [*figures, Folded("Each effect", sheet(tables["effects"], shown))]
        )
    if "profiles" in tables:
        limits = tables["profile_limits"]
        curves = fit_figures.profile_figures(
            tables["profiles"], limits, _linear(tables["parameters"])
        )
        added = limits[~limits.name.isin(tables["estimates"].name) | (limits.level != level)]
        yield Section(
            "Profiles", [*([sheets.limits_sheet(added, None)] if len(added) else []), *curves]
        )
    if len(tables["residuals"]):
        yield _residuals(result)
    if record["kind"] != "fit":
        return
    if "posterior" in record:
        yield _posterior(result)
    for check, remarks in record.get("diagnostics", {}).items():
        yield _diagnostic(result, check, remarks)


def _posterior(result: Result) -> Section:
    tables, is_sound = result.tables, as_fit(result.record)["posterior"]["converged"]
    headline, *faults = check_sheets.posterior_verdict(result)
    blocks: list[Block] = [
        Banner(headline, is_sound),
        *faults,
        check_sheets.posterior_sheet(result),
    ]
    if is_sound:
        linear, level = _linear(tables["parameters"]), percent(level_of(result.record))
        blocks += [
            "Narrowed by is 1 − posterior variance/prior variance, on the parameter's scale. Near "
            "zero, the posterior is only the prior.",
            check_sheets.intervals_sheet(result),
            "Intervals disagree when an end is off by over a fifth of the width. Wald intervals "
            "assume a normal likelihood; posterior intervals are equal-tailed, and owe something "
            "to the prior.",
            *check_figures.posterior_figures(
                tables["posterior_densities"], tables["posterior"], tables.get("profiles"), linear
            ),
            "The shaded bands below hold the trajectory. The dotted, predictive bands hold a new "
            "observation of it, with the mean error of its group's observations.",
            *trajectory_figures(
                tables["posterior_trajectories"],
                tables["residuals"],
                result.record["units"],
                line="Posterior median",
                band=f"{level} posterior band",
            ),
        ]
    blocks += check_figures.trace_figures(tables["posterior_draws"], tables["posterior"])
    return Section("Posterior" if is_sound else "Unconverged chains", blocks)


def _diagnostic(result: Result, check: str, remarks: Sequence[str]) -> Section:
    tables = result.tables
    blocks: list[Block] = [*remarks, *check_sheets.diagnostic_sheets(result, check)]
    if check == "jitter":
        blocks.append(check_figures.waterfall(tables["jitter"], result.nll))
    if check == "retrospective" and "retrospective" in tables:
        blocks += check_figures.retrospective_figures(tables["retrospective"], tables["mohns_rho"])
    return Section(check_sheets.TITLES[check], blocks)


def _estimates(result: Result) -> Section:
    tables, level = result.tables, level_of(result.record)
    text = "SE is from the Hessian, and takes any estimate that is on a bound as known."
    if tables["estimates"].lower.notna().any():
        text = (
            f"Limits are where the profile of −lnL rises by {cutoff(level):.4f}. An open side "
            "meets a bound first. For an estimate on a bound the level is nominal, as the "
            f"chi-square approximation does not hold there. {text}"
        )
    blocks: list[Block] = [sheets.limits_sheet(tables["estimates"], level), text]
    if len(tables["derived"]):
        blocks.append(Folded("Derived quantities", sheets.limits_sheet(tables["derived"], level)))
    pairs = tables["correlations"]
    strong = pairs[pairs.correlation.abs() > _NOTABLE_CORRELATION].sort_values(
        "correlation", key=np.abs, ascending=False
    )
    if len(strong):
        columns = {"name": "Parameter", "other": "Parameter", "correlation": "Correlation"}
        blocks.append(
            Folded(f"Correlations beyond ±{_NOTABLE_CORRELATION}", sheet(strong, columns, 3))
        )
    blocks.append(
        Folded("Where each start ended", sheet(tables["starts"], {"start": "Start", "nll": "−lnL"}))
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
            "The same fit with one assumption changed: estimates, with "
            f"{percent(level_of(result.record))} profile limits. Values of −lnL compare only "
            "between fits that count replicates alike.",
            Sheet(["Name", *map(str, columns)], rows, [False] + [True] * len(columns)),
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
        "series": "Component",
        "rows": "Observations",
        "nll": "−lnL",
        "rms": "RMS standardised residual",
    }
    columns = ["group", "area", "year", "end_year", "kind", "value", "predicted", "residual"]
    return Section(
        "Residuals",
        [
            *fit_figures.residual_figures(residuals),
            sheet(components.assign(rms=np.sqrt(components.square)), summary, 3),
            Folded(
                "Each observation",
                sheet(residuals, {c: c.replace("_", " ").capitalize() for c in columns}),
            ),
        ],
    )


def _reference_set(result: Result) -> Iterator[Section]:
    tables, members = result.tables, result.tables["members"]
    troubled = members[members.warnings != ""]
    yield Section(
        "Members",
        [
            sheets.members_sheet(result),
            "Weights are equal unless the fit's TOML gives others; they do not follow the "
            "likelihood. A member that failed, did not converge or cannot sustain a population "
            "has none.",
            Folded(
                "Each member's warnings",
                sheet(troubled, {"member": "Member", "warnings": "Warnings"}),
            ),
        ],
    )
    weighted = members.member[members.weight > 0]
    if "envelope" in tables:
        runs = None
        if len(weighted) <= _MOST_MEMBERS_DRAWN:
            runs = pd.concat([yearly(tables["member_trajectories"]), tables["member_totals"]])
            runs = runs[runs.member.isin(weighted)]
        figures = trajectory_figures(
            tables["envelope"],
            tables["observations"],
            result.record["units"],
            line="Weighted mean",
            band="Envelope",
            members=runs,
        )
        text = (
            "The envelope is the range of the best fits of the members that carry weight. It shows "
            "what the assumptions do, and leaves out each member's own estimation error."
        )
        yield Section("Trajectories", [text, *figures])
    if "member_estimates" in tables:
        limits = (
            f", with {percent(level_of(result.record))} profile limits"
            if as_set(result.record)["profile"]
            else ""
        )
        estimates = tables["member_estimates"]
        figures = fit_figures.interval_figures(
            estimates,
            "member",
            _linear(tables["member_parameters"]),
            "Estimates by member",
            f"Each member's estimates{limits}. Grey members carry no weight.",
            faded=members.member[members.weight == 0].tolist(),
        )
        yield Section("Estimates", list(figures))


def _inputs(result: Result) -> Section:
    record = result.record
    blocks: list[Block] = []
    if record["inputs"]:
        inputs = pd.DataFrame(record["inputs"]).sort_values(
            "status", key=lambda s: s.map(_STATUSES.index), kind="stable"
        )
        columns = {"status": "Status", "file": "File", "source": "Source", "caveat": "Caveat"}
        blocks.append(sheet(inputs, columns))
    if "parameters" in result.tables:
        table = result.tables["parameters"]
        unused = table.name.str.startswith("extra_sigma[") & (table.value == 0)
        table = table[~unused]
        for source, lead in (("assumed", "Assumed values"), ("user", "Values set by the user")):
            rows = table[(table.source == source) & table.value.notna()]
            if len(rows):
                values = ", ".join(
                    f"{row.name} = {number(row.value, 6)}" for row in rows.itertuples()
                )
                blocks.append(f"{lead}: {values}.")
        blocks.append(
            Folded("All parameters, with their bounds and sources", sheets.parameters_sheet(table))
        )
    settings = ", ".join(f"{name} = {value}" for name, value in record["settings"].items())
    if record["kind"] == "projection" and (sources := record["sources"]):
        blocks.append("From: " + ", ".join(f"{name} ({id})" for name, id in sources.items()) + ".")
    return Section("Inputs and their caveats", [*blocks, f"Settings: {settings}."])
