"""The tables of a projection, for the terminal and the page."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from krillfit.core.exhibits import exhibits_of
from krillfit.core.measures import (
    MOST_RECOVERY_YEARS,
    STOCK_ESCAPEMENT,
    STOCK_LOW,
    wilson_interval,
)
from krillfit.core.records import as_projection
from krillfit.core.registry import USUAL_FISHED
from krillfit.core.result import Result
from krillfit.reports import advice_sheets
from krillfit.reports.blocks import ShownTable
from krillfit.reports.sheets import Sheet, case_heading, percent, sheet, wide_sheet

_MOST_RISKS = 10
_COLUMNS = {
    "Share taken": "Share taken is the catch divided by its limit.",
    "Variability": "Variability is the mean yearly change in catch, divided by the mean catch.",
    "Closed": "Closed is the share of fishing seasons that a threshold closed.",
}


def meanings(record: Mapping[str, Any]) -> dict[str, str]:
    level = f"{percent(record['depletion'])} of the same trial without fishing"
    fished, start = record.get("fished", USUAL_FISHED), "its size when the projection starts"
    return {
        "depletion": f"The chance of being under {level} when fishing ends.",
        "no_recovery": f"The chance of still being under {level}, "
        f"{min(record['recovery_years'], MOST_RECOVERY_YEARS)} years after fishing ends.",
        "krill_low": f"The chance that {fished} is under {percent(STOCK_LOW)} of {start}, in any "
        "year of fishing. This counts natural variation and trends too.",
        "krill_escapement": f"The chance that {fished} is under {percent(STOCK_ESCAPEMENT)} of "
        f"{start}, in the last year of fishing. This counts natural variation and trends too.",
    }


def _with_error(table: pd.DataFrame, column: str, error: str) -> list[str]:
    """Where no trial failed, or every one did, there is a count and its 95% limit instead."""
    independent = table.get("independent_trials", table.trials)
    _, limits = wilson_interval(0, independent)
    if "upper" in table:
        limits = table.upper.where(table[column] == 0, 1 - table.lower)

    def text(value: float, se: float, trials: int, limit: float) -> str:
        if value == 0:
            return f"0 of {trials:,} (under {limit:#.2g})"
        if value == 1:
            return f"{trials:,} of {trials:,} (over {1 - limit:.3f})"
        if pd.isna(value):
            return ""
        places = 3 if abs(value) >= 0.0005 else 1 - math.floor(math.log10(abs(value)))
        return f"{value:.{places}f}\N{NO-BREAK SPACE}±\N{NO-BREAK SPACE}{se:.{places}f}"

    return list(map(text, table[column], table[error], table.trials, limits))


def omissions(record: Mapping[str, Any]) -> list[str]:
    texts = record.get("omissions")
    return [f"These risks leave out: {'; '.join(texts)}."] if texts else []


def summary_sheet(table: pd.DataFrame, record: Mapping[str, Any]) -> Sheet:
    risks = {
        "closure": "Closed",
        "stocks_depleted": "Predator stocks depleted",
        "krill_depleted": f"{record.get('fished', USUAL_FISHED).capitalize()} depleted",
    }
    shown = table.assign(**{name: _with_error(table, name, f"{name}_se") for name in risks})
    if not table.closure.any():
        shown["closure"] = ""
    shown["variability"] = table.variability.round(3)
    columns = case_heading(table) | {
        "strategy": "Strategy",
        "level": "Catch level",
        "trials": "Trials",
    }
    columns |= {"catch": f"Catch ({record['catch_unit']})", "share_taken": "Share taken"}
    if "lost" in table and (table.lost > 1e-6 * table.level).any():
        shown["lost"], columns["lost"] = table.lost.round(), "Lost"
    return sheet(shown, columns | {"variability": "Variability"} | risks, 3)


def risk_sheet(table: pd.DataFrame) -> Sheet:
    marks = [f"in {share:.0%} of trials" if share else "" for share in table.collapsed]
    shown = table.assign(probability=_with_error(table, "probability", "se"), collapsed=marks)
    columns = case_heading(table) | {"strategy": "Strategy", "group": "Group", "area": "Area"}
    columns |= {"measure": "Measure", "probability": "Probability ± SE"}
    return sheet(shown, columns | {"collapsed": "Already collapsed"})


def shown_cases(record: Mapping[str, Any], summary: pd.DataFrame) -> list[str]:
    """All of them; or their average alone, which comes first, where there is one."""
    return list(summary.case.unique()[: 1 if record["is_averaged"] else None])


def main_risks(result: Result) -> pd.DataFrame:
    """Those of the main level, and of the average where there is one."""
    summary = result.tables["summary"]
    cases = shown_cases(result.record, summary)
    main = summary[summary.is_main & summary.case.isin(cases)]
    return result.tables["risk"].merge(main[["case", "strategy", "level"]])


def leading_tables(result: Result) -> Iterator[ShownTable]:
    """What to read first."""
    tables, record = result.tables, as_projection(result.record)
    own = [table for table in study_tables(result) if not table.is_folded]
    yield from own
    if "decision_rule" in tables:  # the level at which its search began is of no interest
        yield advice_sheets.decision_rule(tables["decision_rule"], record, omissions(record))
        yield from advice_sheets.tables_of(tables, record) if "largest_catch" in tables else ()
        return
    if own and not record["sources"]:  # a study with no fit is read through its own tables
        return
    main = summary_sheet(tables["summary"].query("is_main"), record)
    yield ShownTable("Catch and risk", main, _summary_caption(result, main))
    yield from advice_sheets.tables_of(tables, record)
    risks = main_risks(result).query("measure == 'depletion' and probability > 0")
    if len(risks):
        yield ShownTable(
            "The highest risks of depletion", risk_sheet(risks.nlargest(_MOST_RISKS, "probability"))
        )


def _summary_caption(result: Result, shown: Sheet) -> str:
    record, summary = as_projection(result.record), result.tables["summary"]
    texts = ["All areas together. Catch is the yearly mean.", *first_year(result)]
    texts += [text for heading, text in _COLUMNS.items() if heading in shown.headings]
    texts.append(
        f"Depleted means under {percent(record['depletion'])} of the same trial without fishing, "
        "when fishing ends. A ± is a Monte Carlo standard error. Where no trial or every trial "
        "failed, a 95% limit is given in brackets."
    )
    if not summary.is_main.all():
        texts.append("The report and summary.csv also have the other catch levels that were run.")
    return " ".join([*texts, *omissions(record)])


def first_year(result: Result) -> list[str]:
    """The last year of a fit is often the first of its projection, which is easily overlooked."""
    catches = result.tables.get("catches")
    if catches is None or catches.empty or not as_projection(result.record)["sources"]:
        return []
    return [f"The projected catches start in {catches.year.min()}, and replace any recorded then."]


def harvest_table(result: Result) -> Iterator[ShownTable]:
    summary, fishery = result.tables["summary"], result.tables["fishery"]
    if "harvest_rate" not in fishery:  # 0.2.0 did not store it
        return
    main = summary[summary.is_main & summary.case.isin(shown_cases(result.record, summary))]
    rows = fishery.merge(main[["case", "strategy", "level"]])
    cells = [f"{rate:.3f}" if pd.notna(rate) else "" for rate in rows.harvest_rate]
    yield ShownTable(
        "The harvest rate by area",
        wide_sheet(rows, case_heading(rows) | {"area": "Area"}, "strategy", cells),
        "The mean yearly catch, divided by the mean stock at the start of the year.",
    )


def with_remarks(result: Result) -> Result:
    """For showing: each strategy's remark, such as "incomplete", becomes part of its name."""
    tables = dict(result.tables)
    for name, table in tables.items():
        if "strategy_remark" in table:
            remarks = table.strategy_remark.fillna("").astype(str)
            shown = table.strategy.where(remarks == "", table.strategy + " (" + remarks + ")")
            tables[name] = table.assign(strategy=shown).drop(columns="strategy_remark")
    return dataclasses.replace(result, tables=tables)


def study_tables(result: Result) -> list[ShownTable]:
    """Those that the study itself chose to show."""
    return [
        ShownTable(
            each.title,
            sheet(each.table, {heading: heading for heading in each.table}),
            each.caption,
            each.is_folded,
        )
        for each in exhibits_of(result)
    ]
