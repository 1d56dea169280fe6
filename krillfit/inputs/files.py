"""Each input file is read once, so that what is fitted, hashed and stored is the same."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from krillfit.core.errors import InputError
from krillfit.inputs import shipped
from krillfit.inputs.config import TableSource
from krillfit.inputs.tables import Table
from krillfit.inputs.text import read_bytes


class Files:
    def __init__(self, held: Mapping[str, bytes] | None = None, *, sealed: bool = False) -> None:
        """`held` gives files that are not on disk. If `sealed`, there are no others."""
        self._contents = dict(held or {})
        self._sealed = sealed

    def hold(self, path: str, content: bytes) -> None:
        self._contents[path] = content

    def read(self, path: str) -> bytes:
        if path not in self._contents:
            if self._sealed:
                raise InputError(f"the stored fit names {path}, which is not among its inputs.")
            self._contents[path] = read_bytes(Path(path))
        return self._contents[path]

    def table(self, source: TableSource, required: Sequence[str]) -> Table:
        return Table(self.read(source.file), label(source.file), source, required)


def label(path: str) -> str:
    """A file's name for messages: as the user gave it, or the bare name of a shipped table."""
    tidy = Path(os.path.normpath(path))
    return tidy.name if tidy.parent == shipped.folder("calendar_data") else str(tidy)
