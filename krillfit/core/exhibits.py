"""The tables that a study shows in its report, as fit.json holds them."""

from typing import Any

import pandas as pd

from krillfit.core import registry
from krillfit.core.records import as_projection
from krillfit.core.result import Result
from krillfit.core.study import Exhibit


def as_entry(exhibit: Exhibit) -> dict[str, Any]:
    cells = exhibit.table.astype(object).where(exhibit.table.notna(), None)
    return {
        "title": exhibit.title,
        "caption": exhibit.caption,
        "is_folded": exhibit.is_folded,
        "headings": list(map(str, cells.columns)),
        "rows": [list(map(_as_cell, row)) for row in cells.itertuples(index=False)],
    }


def _as_cell(value: object) -> object:
    return value if value is None or isinstance(value, int | float) else str(value)


def exhibits_of(result: Result) -> list[Exhibit]:
    record = as_projection(result.record)
    if "exhibits" not in record:  # earlier releases had only the shipped studies, and stored none
        is_study = record["name"] in registry.STUDIES and not record["sources"]
        return registry.module(record["name"]).exhibits(result.tables) if is_study else []
    return [
        Exhibit(
            entry["title"],
            pd.DataFrame(entry["rows"], columns=entry["headings"]),
            entry["caption"],
            entry["is_folded"],
        )
        for entry in record["exhibits"]
    ]
