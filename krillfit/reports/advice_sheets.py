"""The tables of advice: the largest catch, and how it differs among a reference set's members."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from krillfit.core.measures import RULE_ESCAPEMENT, RULE_LOW, RULE_RISK
from krillfit.core.records import ProjectionRecord
from krillfit.core.wording import listing, number
from krillfit.reports.blocks import ShownTable
from krillfit.reports.sheets import case_heading, percent, sheet, wide_sheet

_ERROR = (
    "The ± is Monte Carlo error only. It comes from the number of trials, and leaves out every "
    "doubt about the model."
)
_MEMBER = {"member": "Member", "assumptions": "Assumptions", "trials": "Trials"}


def tables_of(tables: Mapping[str, pd.DataFrame], record: ProjectionRecord) -> Iterator[ShownTable]:
    by_member = tables.get("member_largest_catch")
    if "largest_catch" in tables:
        yield _largest_catch(tables["largest_catch"], by_member, record)
    if by_member is not None:
        cells = [_level(row) for row in by_member.itertuples()]
        yield ShownTable(
            "The largest catch under each member",
            wide_sheet(by_member, case_heading(by_member) | _MEMBER, "strategy", cells),
            f"{record['level_label']}, from each member's own trials. {_ERROR}",
        )
    if "decisions" in tables:
        yield _decisions(tables["decisions"])


def decision_rule(
    table: pd.DataFrame, record: ProjectionRecord, omissions: list[str]
) -> ShownTable:
    rows = table.rename(columns={"catch": "level", "se": "level_se"}).itertuples()
    shown = table.assign(
        catch=list(map(_level, rows)), binding=table.binding.map({True: "binding", False: ""})
    )
    columns = {"strategy": "Strategy"} if table.strategy.nunique() > 1 else {}
    columns |= {"criterion": "Criterion", "catch": f"Catch ({record['catch_unit']} a year)"}
    ssb0, b0 = (number(table[name][0]) for name in ("SSB0", "B0"))
    return ShownTable(
        "The catch under each criterion",
        sheet(shown, columns | {"gamma": "Gamma", "binding": "The lower"}, 3),
        f"Under gamma1, the chance that the spawning stock is under {percent(RULE_LOW)} of SSB0 in "
        f"any of {record['fishing_years']} years is {percent(RULE_RISK)}. Under gamma2, the median "
        f"spawning stock in the last year is {percent(RULE_ESCAPEMENT)} of SSB0. The lower catch "
        f"is the limit. Gamma is the catch over B0. SSB0 = {ssb0} and B0 = {b0} are the median "
        f"spawning and fished stocks before exploitation. {_ERROR} These are not the Grym's "
        "gammas: the Grym starts unfished, varies its parameters between trials, and multiplies "
        "gamma by each trial's own survey. " + " ".join(omissions),
    )


def _level(row: Any, *, with_error: bool = True) -> str:
    if pd.isna(row.level):
        return ""
    if not row.is_reached:
        return f"over {number(row.level, 3)}"
    return number(row.level, 3) + f" ± {number(row.level_se, 2)}" * with_error


def _range(by_member: pd.DataFrame, strategy: str) -> str:
    own = by_member[by_member.strategy == strategy].dropna(subset="level").sort_values("level")
    ends = [_level(row, with_error=False) for row in own.itertuples()]
    return f"{ends[0]} to {ends[-1]}" if ends else ""


def _limit(row: Any) -> str:
    """The stock that limits the catch, and how little may be known of it."""
    if pd.isna(row.limited_by) or not row.limited_by:
        return ""
    doubts = ["no data"] if str(getattr(row, "has_data", "")) == "False" else []
    fixed = getattr(row, "fixed_values", "")
    doubts += ["fixed values"] if pd.notna(fixed) and fixed else []
    return f"{row.limited_by} ({', '.join(doubts)})" if doubts else str(row.limited_by)


def _largest_catch(
    table: pd.DataFrame, by_member: pd.DataFrame | None, record: ProjectionRecord
) -> ShownTable:
    rows = list(table.itertuples())
    shown = table.assign(level=list(map(_level, rows)), limited_by=list(map(_limit, rows)))
    if by_member is not None:
        shown["range"] = [_range(by_member, strategy) for strategy in table.strategy]
    if "lowest_area" in table:  # 0.2.0 did not store it
        shown["lowest"] = [
            f"{row.lowest_relative:.0%} in {row.lowest_area}"
            if pd.notna(row.lowest_relative)
            else ""
            for row in rows
        ]
    columns = {
        "strategy": "Strategy",
        "level": f"{record['level_label']} ± Monte Carlo error only",
        "range": "Range over members",
        "catch": f"Catch taken ({record['catch_unit']})",
        "limited_by": "Limited by",
        "lowest": "Fished stock left, where it is lowest",
    }
    stocks = "every predator stock, and for the fished stock as a whole"
    if record.get("risk_groups"):
        stocks = f"{listing(record['risk_groups'], 20)}. Other groups may have higher risks"
    pooled = "" if by_member is None else " It pools the members, so it is not safe under each one."
    return ShownTable(
        "The largest catch",
        sheet(shown, columns, 3),
        f"The largest total at which the risk of depletion is at most {percent(table.risk[0])} for "
        f'{stocks}.{pooled} {_ERROR} "Over" gives the highest total that was tried. The stock that '
        "is left is relative to no fishing, in the median trial. Caps in tonnes do not rise with "
        "the total. A stock that has collapsed already is not scored.",
    )


def _decisions(table: pd.DataFrame) -> ShownTable:
    cells = [
        " / ".join(
            f"{risk:.2f}" for risk in (row.highest_risk, row.stocks_depleted) if pd.notna(risk)
        )
        for row in table.itertuples()
    ]
    return ShownTable(
        "The decision table",
        wide_sheet(table, case_heading(table) | _MEMBER, "strategy", cells),
        "Each cell has the highest risk of depletion of any one stock, and the share of predator "
        "stocks depleted. A risk of 0 in n trials may truly be up to about 4/n. A stock that has "
        "collapsed already is not scored.",
    )
