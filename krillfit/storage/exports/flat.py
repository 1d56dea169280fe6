"""An export as one long table, for spreadsheets."""

import math

import pandas as pd

from krillfit.storage import csv_tables
from krillfit.storage.exports.document import Export


def to_csv(export: Export) -> bytes:
    """Settings and input hashes are rows too, with their content in the column `text`."""
    rows = []
    for one in export.sets:
        settings = [
            {"name": name, "role": "setting", "text": str(value)}
            for name, value in one.settings.items()
        ]
        inputs = [
            {"name": name, "role": "input", "text": digest}
            for name, digest in export.input_hashes.items()
        ]
        shared = one.model_dump(exclude={"settings", "values"})
        rows += [
            {"text": "", "unit": "", "value": math.nan, "prior": ""} | row | shared
            for row in (*map(dict, one.values), *settings, *inputs)
        ]
    columns = ["set", "name", "value", "role", "unit", "lower_bound", "upper_bound"]
    table = pd.DataFrame(rows, columns=[*columns, "text", "weight", "nll", "converged"])
    return csv_tables.to_csv(
        table.assign(
            **export.model_dump(exclude={"format", "input_hashes", "sets", "warnings"}),
            warnings=" ".join(export.warnings),
            prior=[row["prior"] for row in rows],
        )
    )
