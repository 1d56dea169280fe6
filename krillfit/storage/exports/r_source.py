"""An export as R source, which assigns one list. Every name and text is a quoted string."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from krillfit.storage.exports.document import Export


def to_r(export: Export, runs: Sequence[Mapping[str, pd.DataFrame]]) -> bytes:
    """`runs` holds further tables for each set, such as its trajectories."""
    sets = [
        one.model_dump(exclude={"values"})
        | {"values": pd.DataFrame(map(dict, one.values)), **tables}
        for one, tables in zip(export.sets, runs, strict=True)
    ]
    whole = export.model_dump(exclude={"sets"}) | {"sets": sets, "draws": _draws(export)}
    return (
        f"# Conditioned parameter sets. Load them with source().\nkrillfit <- {_r(whole)}\n".encode(
            "ascii"
        )
    )


def _draws(export: Export) -> pd.DataFrame:
    """A row for each set, and a column for each value. A name may clash with the first three."""
    own = pd.DataFrame([one.model_dump(include={"set", "weight", "nll"}) for one in export.sets])
    values = pd.DataFrame([{each.name: each.value for each in one.values} for one in export.sets])
    values = values.rename(columns={name: f"{name}_value" for name in own})
    return pd.concat([own, values], axis=1)


def _r(value: Any) -> str:
    if isinstance(value, pd.DataFrame):
        columns = [
            f"{_scalar(name)} = {_vector(column.tolist())}" for name, column in value.items()
        ]
        return _call("data.frame", [*columns, "stringsAsFactors = FALSE", "check.names = FALSE"])
    if isinstance(value, Mapping):
        return _call("list", [f"{_scalar(key)} = {_r(item)}" for key, item in value.items()])
    if isinstance(value, list):
        return _call("list", [_r(item) for item in value])
    return _scalar(value)


def _call(function: str, arguments: Sequence[str]) -> str:
    return function + "(\n" + textwrap.indent(",\n".join(arguments), "  ") + "\n)"


def _vector(values: Sequence[Any]) -> str:
    texts = [_scalar(value) for value in values]
    return "c(" + ",\n  ".join(", ".join(texts[i : i + 5]) for i in range(0, len(texts), 5)) + ")"


def _scalar(value: Any) -> str:
    if isinstance(value, str):
        plain = (c if " " <= c <= "~" and c not in '"\\' else f"\\U{{{ord(c):x}}}" for c in value)
        return '"' + "".join(plain) + '"'
    if value is None or value is pd.NA:
        return "NA"
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    return "NA_real_" if math.isnan(value) else repr(value)
