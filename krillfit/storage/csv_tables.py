"""Result tables as CSV: exact on the way back, and inert in a spreadsheet."""

import codecs
import io
import re
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from pandas.api import types

# A spreadsheet runs a cell that starts with one of these. A leading apostrophe makes it text.
_FORMULA = re.compile(r"^(?=\s*[=+\-@']|[\t\r])")
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_ROWS_AT_ONCE = 200_000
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


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return str(value)
    text = _FORMULA.sub("'", value)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _cells(column: pd.Series) -> list[str]:
    """Each distinct value is written once, which makes this several times quicker than pandas."""
    codes, values = pd.factorize(column)
    write = repr if types.is_float_dtype(column) else _cell
    if column.dtype == object:  # to factorize, 1 and True are the same
        return ["" if code < 0 else _cell(cell) for code, cell in zip(codes, column, strict=True)]
    return np.array([*map(write, values.tolist()), ""], object)[codes].tolist()


def to_csv(table: pd.DataFrame) -> bytes:
    pieces = [(",".join(map(_cell, table.columns)) + "\n").encode()]
    for first in range(0, len(table), _ROWS_AT_ONCE):
        columns = [_cells(column) for _, column in table[first : first + _ROWS_AT_ONCE].items()]
        pieces.append(("\n".join(map(",".join, zip(*columns, strict=True))) + "\n").encode())
    content = b"".join(pieces)
    # Excel needs the mark to see UTF-8. R before 4.2 on Windows reads it into the first heading.
    return content if content.isascii() else codecs.BOM_UTF8 + content


def from_csv(content: bytes, columns: Mapping[str, str]) -> pd.DataFrame:
    texts = pd.read_csv(
        io.BytesIO(content), header=0, names=list(columns), dtype=str, na_filter=False
    )
    return pd.DataFrame({name: _PARSERS[kind](texts[name]) for name, kind in columns.items()})
