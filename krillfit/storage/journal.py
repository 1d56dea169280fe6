"""Finished pieces of a long run, kept in its results folder until the run is whole."""

import base64
import contextlib
import json
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from krillfit.storage.folder import JOURNAL, explaining

Packed = dict[str, Any]  # a table as JSON


class Journal:
    """A line for each piece. A line that was cut short or damaged is passed over."""

    def __init__(self, folder: Path | None, key: str) -> None:
        """`key` stands for all that decides the pieces. Without a folder, nothing is kept."""
        self._path = None if folder is None else folder / JOURNAL / f"{key}.jsonl"

    def pieces(self) -> Iterator[tuple[int, Any]]:
        if self._path is None or not self._path.exists():
            return
        with explaining(self._path.parent), self._path.open("rb") as file:
            for line in file:
                checksum, _, content = line.rstrip().partition(b" ")
                with contextlib.suppress(ValueError):
                    if int(checksum) == zlib.crc32(content):
                        yield tuple(json.loads(content))

    def keep(self, number: int, piece: Any) -> None:
        if self._path is not None:
            content = json.dumps([number, piece]).encode()
            with explaining(self._path.parent):
                self._path.parent.mkdir(exist_ok=True)
                with self._path.open("ab") as file:
                    file.write(b"\n%d %b\n" % (zlib.crc32(content), content))


def pack(table: Mapping[str, Any]) -> Packed:
    """Each column as its type, its bytes, and for text the labels that those bytes number."""
    packed = {}
    for name, column in table.items():
        values, labels = np.asarray(column), None
        if values.dtype.kind not in "fib":
            codes, found = pd.factorize(values.astype(object))
            values, labels = codes.astype(np.int32), found.tolist()
        packed[name] = [values.dtype.str, base64.b64encode(values.tobytes()).decode(), labels]
    return packed


def unpack(tables: Mapping[int, Packed], key: str) -> pd.DataFrame:
    """The tables one under another, with their numbers in the column `key`."""
    parts = [{name: _column(*each) for name, each in table.items()} for table in tables.values()]
    lengths = [len(next(iter(part.values()))) for part in parts]
    columns = {
        name: _joined(
            [p.get(name, np.full(n, np.nan)) for p, n in zip(parts, lengths, strict=True)]
        )
        for name in dict.fromkeys(name for part in parts for name in part)
    }
    return pd.DataFrame({key: np.repeat(list(tables), lengths), **columns})


def _column(dtype: str, content: str, labels: list[str] | None) -> np.ndarray:
    values = np.frombuffer(base64.b64decode(content), dtype)
    return values if labels is None else np.array([*labels, None], object)[values]


def _joined(pieces: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([piece for piece in pieces if len(piece)] or pieces)
