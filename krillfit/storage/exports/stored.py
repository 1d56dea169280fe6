"""The parameter sets that a result holds. No model is run for these."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

from krillfit.core.records import as_conditioned
from krillfit.core.result import Result
from krillfit.core.version import __version__
from krillfit.storage.exports.document import Entry, Export, ParameterSet


def parts(result: Result) -> list[tuple[Mapping[str, Any], Mapping[str, pd.DataFrame]]]:
    """The facts and tables of the best fit, or of each fitted member of a reference set."""
    record, tables = as_conditioned(result.record), result.tables
    if record["kind"] != "reference-set":
        return [
            ({**record, **record["verdict"], "member": 1, "weight": 1.0, "nll": result.nll}, tables)
        ]
    split = {
        name.removeprefix("member_"): (
            table.drop(columns="member"),
            table.groupby("member").indices,
        )
        for name, table in tables.items()
        if name.startswith("member_")
    }
    return [
        (
            {**row, "settings": record["member_settings"][str(row["member"])]},
            {
                name: table.iloc[rows.get(row["member"], [])]
                for name, (table, rows) in split.items()
            },
        )
        for row in tables["members"].to_dict("records")
        if not row["error"]
    ]


def entries(tables: Mapping[str, pd.DataFrame]) -> list[Entry]:
    declared = [
        Entry(
            name=row.name,
            value=row.value,
            role=row.role,
            unit=row.unit,
            lower_bound=row.lower_bound if row.role == "estimated" else math.nan,
            upper_bound=row.upper_bound if row.role == "estimated" else math.nan,
            prior=getattr(row, "prior", ""),  # a column that release 0.2.0 lacks
        )
        for row in tables["parameters"].itertuples()
    ]
    derived = tables["derived"].itertuples()
    effects = tables["effects"].itertuples() if "effects" in tables else ()
    return [
        *declared,
        *(
            Entry(name=row.name, value=row.estimate, role="derived", unit=row.unit)
            for row in derived
        ),
        *(Entry(name=row.name, value=row.estimate, role="effect") for row in effects),
    ]


def gather(result: Result) -> Export:
    record = result.record
    sets = [
        ParameterSet(
            set=facts["member"],
            values=entries(tables),
            **{key: facts[key] for key in ("weight", "nll", "converged", "settings")},
        )
        for facts, tables in parts(result)
    ]
    return Export(
        krillfit_version=__version__,
        fit=record["name"],
        fit_id=record["fit_id"],
        origin="reference set" if record["kind"] == "reference-set" else "best fit",
        input_hashes=record["input_hashes"],
        sets=sets,
        warnings=[],
    )
