"""The report of a reference set."""

from collections.abc import Iterator

import pandas as pd

from krillfit.core.records import as_set, level_of
from krillfit.core.result import Result, yearly
from krillfit.reports import (
    data_figures,
    fit_figures,
    sheets,
)
from krillfit.reports.blocks import Section, ShownTable, folded
from krillfit.reports.labels import Labels
from krillfit.reports.sheets import linear_names, percent, sheet
from krillfit.reports.trajectory_figures import trajectory_figures

_MOST_MEMBERS_DRAWN = 16  # that can be told apart


def sections(result: Result) -> Iterator[Section]:
    tables, members = result.tables, result.tables["members"]
    troubled = members[members.warnings != ""]
    yield Section(
        "Members",
        [
            ShownTable(
                "Members",
                sheets.members_sheet(result),
                "Weights are equal unless the fit's TOML gives others. They do not depend on the "
                "likelihood. A member has no weight if it failed, did not converge, or cannot "
                "sustain a population.",
            ),
            folded(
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
            data_figures.marked(tables["observations"], result.record["inputs"]),
            Labels.of_result(result),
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
            linear_names(tables["member_parameters"]),
            Labels.of_result(result),
            "Estimates by member",
            f"Each member's estimates{limits}. Grey members carry no weight.",
            faded=members.member[members.weight == 0].tolist(),
        )
        yield Section("Estimates", list(figures))
