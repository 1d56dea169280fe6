"""Tables as text, ready for the terminal or the page."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from krillfit.core.names import split
from krillfit.core.records import as_set
from krillfit.core.result import Result
from krillfit.core.wording import number

_COUNTS = ("trials", "rows", "observations", "count")


@dataclass(frozen=True)
class Sheet:
    headings: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]  # for each column, whether to align it right


def sheet(table: pd.DataFrame, columns: dict[str, str], digits: int = 4) -> Sheet:
    """The given columns under the given headings, leaving out any that is empty."""

    def text(column: str, cell: object) -> str:
        if isinstance(cell, float) and column.endswith("year"):
            return number(cell).replace(",", "")
        if isinstance(cell, float):
            return f"{cell:.4f}" if column == "nll" and cell == cell else number(cell, digits)
        if pd.isna(cell):
            return ""
        return f"{cell:,}" if column in _COUNTS and isinstance(cell, int) else str(cell)

    texts = {c: [text(c, cell) for cell in table[c].tolist()] for c in columns if c in table}
    texts = {column: cells for column, cells in texts.items() if any(cells)}
    return Sheet(
        [columns[column] for column in texts],
        list(zip(*texts.values(), strict=True)),
        [pd.api.types.is_numeric_dtype(table[c]) or c == "published" for c in texts],
    )


def with_limits(value: float, lower: float, upper: float, gap: str = " ") -> str:
    limits = "" if pd.isna(lower) else f"{gap}({number(lower, 3)} to {number(upper, 3)})"
    return number(value, 3) + limits


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def case_heading(table: pd.DataFrame) -> dict[str, str]:
    """A projection's cases get a column only if there are several."""
    return {"case": "Case"} if table.case.nunique() > 1 else {}


def limits_sheet(table: pd.DataFrame, level: float | None) -> Sheet:
    """`level` is None where each row has its own."""
    prefix = "" if level is None else f"{percent(level)} "
    columns = {
        "name": "Name",
        "estimate": "Estimate",
        "bias_corrected": "Bias-corrected",
        "se": "SE",
    }
    columns |= {
        "lower": f"{prefix}lower".capitalize(),
        "upper": f"{prefix}upper".capitalize(),
        "level": "Confidence level",
    }
    if "published" in table:
        texts = [
            with_limits(row.published, row.published_lower, row.published_upper)
            for row in table.itertuples()
        ]
        table = table.assign(published=texts)
    shown = sheet(table, columns | {"published": "Published (95%)", "note": "Note"})
    return dataclasses.replace(shown, rows=list(map(_with_plain_years, shown.rows)))


def _with_plain_years(row: Sequence[str]) -> Sequence[str]:
    """The row of a quantity such as `peak_year` has 1953, and not 1,953."""
    name, *cells = row
    return [name, *(c.replace(",", "") for c in cells)] if split(name)[0].endswith("year") else row


def members_sheet(result: Result) -> Sheet:
    members = result.tables["members"]
    columns = {"member": "Member"} | {factor: factor for factor in as_set(result.record)["factors"]}
    columns |= {"nll": "−lnL", "weight": "Weight"}
    flags = members.flag.mask(
        members.flag == "unsustainable", members.unsustainable + " unsustainable"
    )
    flags = flags.mask((flags == "") & (members.collapsed != ""), "collapse")
    flags = flags.mask((flags == "") & (members.get("implausible", "") != ""), "implausible")
    flags = flags.mask((flags == "") & (members.misfit != ""), members.misfit + " misfit")
    return sheet(members.assign(flag=flags), columns | {"flag": "Flag"}, digits=3)


def parameters_sheet(table: pd.DataFrame) -> Sheet:
    is_free = table.role == "estimated"
    shown = table.assign(
        role=table.role.mask(table.role == "tied", "tied to " + table.tied_to.fillna("")),
        value=[
            "derived" if pd.isna(v) else number(v, 6) if isinstance(v, float) else str(v)
            for v in table.value
        ],
        lower_bound=table.lower_bound.where(is_free),
        upper_bound=table.upper_bound.where(is_free),
        scale=table.scale.where(is_free),
    )
    columns = {"name": "Name", "value": "Value", "role": "Role"}
    columns |= {"lower_bound": "Lower bound", "upper_bound": "Upper bound", "scale": "Scale"}
    return sheet(shown, columns | {"unit": "Unit", "source": "Source"})


def linear_names(parameters: pd.DataFrame) -> set[str]:
    return set(parameters.name[parameters.scale == "linear"])


def wide_sheet(
    table: pd.DataFrame, keys: dict[str, str], across: str, cells: Sequence[str]
) -> Sheet:
    """A row for each value of `keys`, and a column of `cells` for each value of `across`."""
    rows: dict[tuple[str, ...], dict[str, str]] = {}
    labels = table[list(keys)].astype(str).itertuples(index=False)
    for label, column, cell in zip(labels, table[across], cells, strict=True):
        rows.setdefault(label, {})[column] = cell
    columns = list(table[across].unique())
    return Sheet(
        [*keys.values(), *map(str, columns)],
        [[*label, *(row.get(column, "") for column in columns)] for label, row in rows.items()],
        [False] * (len(keys) + len(columns)),
    )


def models_sheet(table: pd.DataFrame) -> Sheet:
    decimals = {
        c: table[c].map("{:.2f}".format, "ignore") for c in ("nll_full", "aic", "delta_aic")
    }
    columns = {"fit": "Fit", "observations": "Observations", "parameters": "Parameters"}
    columns |= {"nll_full": "−lnL, with constants", "aic": "AIC", "delta_aic": "ΔAIC"}
    return sheet(table.assign(**decimals), columns | {"aic_weight": "Weight"}, 2)


def pairs_sheet(pairs: pd.DataFrame) -> Sheet:
    ends = pairs.groupby(["name", "other", "level"], sort=False)[["value", "other_value"]]
    rows = [
        (name, f"with {other}", percent(level), number(own.min()), number(own.max()))
        for (first, second, level), edge in ends
        for name, other, own in ((first, second, edge.value), (second, first, edge.other_value))
    ]
    return Sheet(
        ["Name", "Jointly", "Level", "Least", "Most"], rows, [False, False, True, True, True]
    )
