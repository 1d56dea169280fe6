"""The sections for a posterior, and for diagnostics."""

from collections.abc import Sequence

from krillfit.core.records import as_fit, level_of
from krillfit.core.result import Result
from krillfit.reports import (
    check_figures,
    check_sheets,
    data_figures,
)
from krillfit.reports.blocks import Banner, Block, Section, ShownTable
from krillfit.reports.labels import Labels
from krillfit.reports.sheets import linear_names, percent
from krillfit.reports.trajectory_figures import trajectory_figures


def posterior(result: Result) -> Section:
    tables, is_sound = result.tables, as_fit(result.record)["posterior"]["converged"]
    labels = Labels.of_result(result)
    headline, *faults = check_sheets.posterior_verdict(result)
    blocks: list[Block] = [
        Banner(headline, is_sound),
        *faults,
        ShownTable(
            "The posterior",
            check_sheets.posterior_sheet(result),
            'The column "Narrowed by" is 1 − posterior variance/prior variance, on the '
            "parameter's scale. If it is near zero, the data add little to the prior." * is_sound,
        ),
    ]
    if is_sound:
        linear, level = linear_names(tables["parameters"]), percent(level_of(result.record))
        blocks += [
            ShownTable(
                "Three kinds of interval",
                check_sheets.intervals_sheet(result),
                "Two intervals disagree when an end differs by more than a fifth of the width. "
                "Wald intervals assume a normal likelihood. Posterior intervals are equal-tailed, "
                "and depend on the prior.",
            ),
            *check_figures.posterior_figures(
                tables["posterior_densities"],
                tables["posterior"],
                tables.get("profiles"),
                linear,
                labels,
            ),
            "The shaded bands below are for the trajectory. The dotted, predictive bands are for a "
            "new observation of it, with the mean error of its group's observations.",
            *trajectory_figures(
                tables["posterior_trajectories"],
                data_figures.marked(tables["residuals"], result.record["inputs"]),
                labels,
                line="Posterior median",
                band=f"{level} posterior band",
            ),
        ]
    blocks += check_figures.trace_figures(tables["posterior_draws"], tables["posterior"], labels)
    return Section("Posterior" if is_sound else "Unconverged chains", blocks)


def diagnostic(result: Result, check: str, remarks: Sequence[str]) -> Section:
    tables = result.tables
    blocks: list[Block] = [*remarks, *check_sheets.diagnostic_tables(result, check)]
    if check == "jitter":
        blocks.append(check_figures.waterfall(tables["jitter"], result.nll))
    if check == "retrospective" and "retrospective" in tables:
        blocks += check_figures.retrospective_figures(
            tables["retrospective"], tables["mohns_rho"], Labels.of_result(result)
        )
    return Section(check_sheets.TITLES[check], blocks)
