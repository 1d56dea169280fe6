"""The tables of a projection, for the terminal and the page."""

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
from krillfit.core.wording import number
from krillfit.reports.blocks import ShownTable
from krillfit.reports.sheets import Sheet, percent, sheet, wide_sheet

_MOST_RISKS = 10


def meanings(record: Mapping[str, Any]) -> dict[str, str]:
    level = f"{percent(record['depletion'])} of the same trial unfished"
    fished, start = record.get("fished", USUAL_FISHED), "its level when the projection starts"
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


def _case_heading(table: pd.DataFrame) -> dict[str, str]:
    return {"case": "Case"} if table.case.nunique() > 1 else {}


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
    columns = _case_heading(table) | {"strategy": "Strategy", "level": "Level", "trials": "Trials"}
    columns |= {"catch": f"Catch ({record['catch_unit']})", "share_taken": "Share taken"}
    if "lost" in table and (table.lost > 1e-6 * table.level).any():
        shown["lost"], columns["lost"] = table.lost.round(), "Lost"
    return sheet(shown, columns | {"variability": "Variability"} | risks, 3)


def risk_sheet(table: pd.DataFrame) -> Sheet:
    marks = [f"in {share:.0%} of trials" if share else "" for share in table.collapsed]
    shown = table.assign(probability=_with_error(table, "probability", "se"), collapsed=marks)
    columns = _case_heading(table) | {"strategy": "Strategy", "group": "Group", "area": "Area"}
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
    if own and not record["sources"]:  # a study with no fit is read through its own tables
        return
    yield ShownTable(
        "Catch and risk",
        summary_sheet(tables["summary"].query("is_main"), record),
        "All areas together, with Monte Carlo standard errors, or 95% limits in brackets. Catch is "
        "the yearly mean; variability is its mean yearly change over that mean; closed is the "
        "share of fishing seasons lost to a threshold. Depleted means under "
        f"{percent(record['depletion'])} of the same trial unfished, when fishing ends. "
        + " ".join(omissions(record)),
    )
    if "largest_catch" in tables:
        yield _largest_catch(tables["largest_catch"], record)
    if "decisions" in tables:
        yield _decisions(tables["decisions"])
    risks = main_risks(result).query("measure == 'depletion' and probability > 0")
    if len(risks):
        yield ShownTable(
            "The highest risks of depletion", risk_sheet(risks.nlargest(_MOST_RISKS, "probability"))
        )


def _largest_catch(table: pd.DataFrame, record: Mapping[str, Any]) -> ShownTable:
    levels = [
        f"{number(row.level, 3)} ± {number(row.level_se, 2)}"
        if row.is_reached
        else f"over {number(row.level, 3)}" * pd.notna(row.level)
        for row in table.itertuples()
    ]
    columns = {"strategy": "Strategy", "level": record["level_label"]}
    columns |= {"catch": f"Catch taken ({record['catch_unit']})", "limited_by": "Limited by"}
    return ShownTable(
        title="The largest catch",
        caption="The largest level at which the risk of depletion is at most "
        f"{percent(table.risk[0])} for "
        "every predator stock, and for the fished stock as a whole, with its Monte Carlo standard "
        'error. "Over" gives the highest level tried. Caps in tonnes do not rise with the level. '
        "A stock that has collapsed already is not scored.",
        sheet=sheet(table.assign(level=levels), columns, 3),
    )


def _decisions(table: pd.DataFrame) -> ShownTable:
    cells = [
        " / ".join(
            f"{risk:.2f}" for risk in (row.highest_risk, row.stocks_depleted) if pd.notna(risk)
        )
        for row in table.itertuples()
    ]
    keys = _case_heading(table) | {
        "member": "Member",
        "assumptions": "Assumptions",
        "trials": "Trials",
    }
    return ShownTable(
        "The decision table",
        wide_sheet(table, keys, "strategy", cells),
        "Each cell has the highest risk of depletion of any one stock, and the share of predator "
        "stocks depleted. A risk of 0 in n trials may truly be up to about 4/n. A stock that has "
        "collapsed already is not scored.",
    )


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
