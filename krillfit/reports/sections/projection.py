"""The sections of a projection's report."""

from collections.abc import Iterator

from krillfit.core.measures import FAN_TRIALS
from krillfit.core.records import as_projection
from krillfit.core.result import Result
from krillfit.reports import maps, risk_sheets
from krillfit.reports.advice_figures import assumption_figures, rule_figures
from krillfit.reports.blocks import Block, Section, folded
from krillfit.reports.fit_figures import chart_figures
from krillfit.reports.labels import Labels
from krillfit.reports.risk_figures import RiskFigures


def sections(result: Result) -> Iterator[Section]:
    result, record = risk_sheets.with_remarks(result), as_projection(result.record)
    labels = Labels.of_result(result)
    figures = RiskFigures(record, result.tables, labels)
    meanings = risk_sheets.meanings(record)

    blocks: list[Block] = [*risk_sheets.leading_tables(result)]
    blocks[1:1] = rule_figures(result.tables, record["catch_unit"])  # beside its table, the first
    blocks += chart_figures(record.get("charts", ()), result.tables.get("charts"), labels)
    blocks += assumption_figures(
        result.tables.get("assumption_effects"), record["level_label"], labels
    )
    blocks += risk_sheets.harvest_table(result) if record["sources"] else ()
    blocks += [table for table in risk_sheets.study_tables(result) if table.is_folded]
    every = risk_sheets.summary_sheet(result.tables["summary"], record)
    yield Section(
        "Summary", [*blocks, folded("Every strategy and catch level", every), *figures.trade_off()]
    )

    blocks = [*figures.risk("depletion", meanings["depletion"], by_area=False)]
    blocks += figures.risk("depletion", meanings["depletion"], by_area=True)
    for measure in ("no_recovery", "krill_low"):
        blocks += figures.risk(measure, meanings[measure], by_area=False)
    risks = risk_sheets.main_risks(result)
    for measure, meaning in meanings.items():
        rows = risks[risks.measure == measure].drop(columns="measure")
        if len(rows):
            blocks.append(
                folded(f"At the main catch level: {meaning}", risk_sheets.risk_sheet(rows))
            )
    yield Section("Risk", blocks)
    yield Section("Maps", list(maps.projection_maps(result, risks)))

    blocks = [
        *figures.fans(is_relative=False, by_area=False),
        *figures.fans(is_relative=True, by_area=False),
        *figures.fans(is_relative=True, by_area=True),
    ]
    if record["trials"] > FAN_TRIALS:
        blocks.insert(0, f"These quantiles are from the first {FAN_TRIALS:,} trials.")
    yield Section("Trajectories", blocks)
