"""The tables and remarks of the posterior and of the diagnostics, for the terminal and the page."""

from collections.abc import Iterator

import numpy as np

from krillfit.core.intervals import cutoff
from krillfit.core.measures import wilson_interval
from krillfit.core.records import as_fit, level_of
from krillfit.core.result import Result
from krillfit.core.wording import number
from krillfit.reports.blocks import ShownTable
from krillfit.reports.check_figures import group_totals
from krillfit.reports.sheets import Sheet, percent, sheet

TITLES = {
    "jitter": "Jitter",
    "retrospective": "Retrospective",
    "leave-out": "Leaving out each series",
    "self-test": "Self-test",
    "effects": "Checks of the random effects",
}


def posterior_verdict(result: Result) -> list[str]:
    facts, summary = as_fit(result.record)["posterior"], result.tables["posterior"]
    run = f"{facts['chains']} chains of {facts['draws']:,} draws"
    is_nuts = facts.get("method", "nuts") == "nuts"
    method = "NUTS"
    if not is_nuts:
        method = f"the mixture sampler, at {facts['thinning']:,} moves a draw"
    why = facts.get("reason")
    remarks = [f"Sampled by {method}, because {why}." if why else f"Sampled by {method}."]
    if not facts["converged"]:
        return [
            f"The chains have NOT CONVERGED, so their draws are not a posterior ({run}).",
            *facts["faults"],
            *remarks,
        ]
    if facts.get("least_nll", result.nll) > result.nll + cutoff(level_of(result.record)):
        remarks.append(
            f"The posterior lies far from the best fit: its median −lnL is "
            f"{number(facts['median_nll'], 3)} and its least {number(facts['least_nll'], 3)}, "
            f"against {number(result.nll, 3)}. A profile follows the best fit, even if few "
            "parameter sets come near it. A posterior also counts how many parameter sets fit, and "
            f"with {len(summary)} parameters nearly all of them fit less well. So the two "
            "intervals can differ. Where they do, the answer depends on the priors."
        )
    remarks += [each.text for each in result.findings if each.code == "posterior-conflict"]
    divergences = f", and divergences {facts['divergences']:.2%}" if is_nuts else ""
    return [
        f"The chains converged: R-hat is at most {summary.rhat.max():.4f}, bulk ESS at least "
        f"{summary.ess_bulk.min():.0f}, tail ESS at least {summary.ess_tail.min():.0f}"
        f"{divergences} ({run}).",
        *remarks,
    ]


def posterior_sheet(result: Result) -> Sheet:
    table = result.tables["posterior"]
    shown = table.round({"ess_bulk": 0, "ess_tail": 0}).assign(rhat=table.rhat.map("{:.3f}".format))
    if "contraction" in table:
        conflicts = table.name.isin(as_fit(result.record)["posterior"].get("conflicts", {}))
        shown["contraction"] = table.contraction.map("{:.0%}".format).mask(conflicts, "conflict")
    columns = {"name": "Name", "prior": "Prior", "median": "Median", "contraction": "Narrowed by"}
    return sheet(shown, columns | {"rhat": "R-hat", "ess_bulk": "Bulk ESS", "ess_tail": "Tail ESS"})


def intervals_sheet(result: Result) -> Sheet:
    table, level = result.tables["intervals"], percent(level_of(result.record))
    columns = {"name": "Name"}
    for kind in ("wald", "profile", "posterior"):
        ends = zip(table[f"{kind}_lower"], table[f"{kind}_upper"], strict=True)
        table = table.assign(
            **{kind: ["" if np.isnan(a) else f"{number(a, 3)} to {number(b, 3)}" for a, b in ends]}
        )
        columns[kind] = f"{kind.capitalize()} {level}"
    return sheet(table, columns | {"disagreement": "Disagreement"})


def diagnostic_tables(result: Result, check: str) -> Iterator[ShownTable]:
    tables = result.tables
    if check == "retrospective" and "mohns_rho" in tables:
        yield ShownTable(
            "Retrospective bias",
            sheet(
                group_totals(tables["mohns_rho"]),
                {"group": "Group", "rho": "Mohn's ρ", "peels": "Peels"},
                3,
            ),
        )
        forecasts = tables["retrospective_forecasts"]
        errors = (
            forecasts.assign(square=forecasts.log_error**2)
            .groupby("series", sort=False)
            .agg(
                count=("log_error", "count"), bias=("log_error", "mean"), square=("square", "mean")
            )
        )
        columns = {
            "series": "Series",
            "count": "Peeled values predicted",
            "bias": "Mean log error",
            "rms": "RMS log error",
        }
        errors = errors.assign(rms=np.sqrt(errors.square)).reset_index()
        yield ShownTable(
            "Errors in the peeled years", sheet(errors[errors["count"] > 0], columns, 3)
        )
    if check == "retrospective" and "hindcast" in tables:
        columns = {"series": "Series", "count": "Values", "mae": "Mean absolute error"}
        yield ShownTable(
            "Hindcast skill",
            sheet(
                tables["hindcast"].dropna(subset="mae"),
                columns | {"naive_mae": "That of no change", "mase": "MASE"},
                3,
            ),
            "Each value is predicted from the years before it. With a MASE under 1, the model "
            "beats a forecast of no change. Errors are of logarithms, for a lognormal series.",
        )
    if check == "leave-out" and "leave_out" in tables:
        parts = dict(iter(tables["leave_out"].groupby("left_out", sort=False)))
        first = next(iter(parts.values()))
        cells = [first.full_fit, *(part.estimate for part in parts.values())]
        texts = [[number(value, 3) or "open" for value in column] for column in cells]
        headings = ["Name", "All data", *(f"Without {name}" for name in parts)]
        rows = list(zip(first.name, *texts, strict=True))
        yield ShownTable(
            "Estimates without each series", Sheet(headings, rows, [False] + [True] * len(cells))
        )
    if check == "self-test" and "self_test" in tables:
        columns = {
            "name": "Name",
            "truth": "Truth",
            "mean_bias": "Mean bias",
            "median_bias": "Median bias",
        }
        columns |= {"coverage": "Coverage", "lower": "Its 95% limits: lower", "upper": "Upper"}
        table = tables["self_test"].dropna(subset="coverage")
        lower, upper = wilson_interval(table.coverage, table.replicates)
        shown = sheet(table.assign(lower=lower, upper=upper), columns, 3)
        yield ShownTable("Bias and coverage in simulated data", shown)
