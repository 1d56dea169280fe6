"""Finished pieces of a long run, kept in its results folder until the run is whole."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from krillfit.storage.folder import JOURNAL, explaining

_FACTS = "facts"


class Piece(NamedTuple):
    facts: Mapping[str, Any]  # all of it JSON
    tables: Mapping[str, pd.DataFrame]


class Journal:
    """A file for each piece. One that was cut short or damaged is passed over."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder / JOURNAL

    def find(self, number: int) -> Piece | None:
        try:
            with (self._folder / f"{number}.npz").open("rb") as file, np.load(file) as arrays:
                tables = {name: pd.DataFrame(arrays[name]) for name in arrays if name != _FACTS}
                return Piece(json.loads(arrays[_FACTS].item()), tables)
        except (OSError, EOFError, KeyError, ValueError, zipfile.BadZipFile, zlib.error):
            return None

    def keep(self, number: int, piece: Piece) -> None:
        arrays: dict[str, Any] = {name: _records(table) for name, table in piece.tables.items()}
        arrays[_FACTS] = json.dumps(piece.facts).encode()
        with explaining(self._folder):
            self._folder.mkdir(exist_ok=True)
            np.savez_compressed(self._folder / f"{number}.npz", **arrays)


def _records(table: pd.DataFrame) -> np.ndarray:
    """With text of a fixed width, which NumPy stores with no pickle."""
    columns = [np.asarray(column) for _, column in table.items()]
    columns = [column if column.dtype.kind in "fib" else column.astype(str) for column in columns]
    return np.rec.fromarrays(
        columns, [(name, column.dtype) for name, column in zip(table, columns, strict=True)]
    )
