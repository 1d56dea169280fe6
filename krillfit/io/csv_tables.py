"""Result tables as CSV: exact on the way back, and inert in a spreadsheet."""

import io
import re
from collections.abc import Callable, Mapping

import pandas as pd
from pandas.api import types

# A spreadsheet runs a cell that starts with one of these. A leading apostrophe makes it text.
_FORMULA = re.compile(r"^(?=\s*[=+\-@']|[\t\r])")
# Python's own float is exact to the last digit, which the parser of older pandas is not.
_PARSERS: dict[str, Callable[[pd.Series], pd.Series]] = {
    "text": lambda texts: texts.str.removeprefix("'"),
    "number": lambda texts: pd.Series([float(text or "nan") for text in texts], dtype=float),
    "integer": lambda texts: texts.astype("int64"),
    "optional integer": lambda texts: pd.Series(
        [int(t) if t else None for t in texts], dtype="Int64"
    ),
    "flag": lambda texts: texts == "True",
}


def column_types(table: pd.DataFrame) -> dict[str, str]:
    def kind(column: pd.Series) -> str:
        if column.dtype == bool:
            return "flag"
        if types.is_integer_dtype(column):
            return "optional integer" if column.dtype == "Int64" else "integer"
        return "number" if types.is_float_dtype(column) else "text"

    return {str(name): kind(column) for name, column in table.items()}


def _guard(cell: object) -> object:
    return _FORMULA.sub("'", cell) if isinstance(cell, str) else cell


def to_csv(table: pd.DataFrame) -> bytes:
    guarded = table.copy()
    for name, kind in column_types(table).items():
        if kind == "text":
            guarded[name] = table[name].map(_guard)
    return guarded.rename(columns=_guard).to_csv(index=False, lineterminator="\n").encode()


def from_csv(content: bytes, columns: Mapping[str, str]) -> pd.DataFrame:
    texts = pd.read_csv(
        io.BytesIO(content), header=0, names=list(columns), dtype=str, na_filter=False
    )
    return pd.DataFrame({name: _PARSERS[kind](texts[name]) for name, kind in columns.items()})
