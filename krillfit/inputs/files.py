"""Each input file is read once, so that what is fitted, hashed and stored is the same."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias, TypeGuard, TypeVar

from krillfit.core.errors import InputError
from krillfit.core.model import Model
from krillfit.core.wording import listing
from krillfit.inputs import shipped
from krillfit.inputs.config import TableSource
from krillfit.inputs.tables import Layout, Table
from krillfit.inputs.text import read_bytes
from krillfit.inputs.user_code import Script

Source = TypeVar("Source", bound=TableSource)
ModelObject: TypeAlias = Model | Callable[[Any], Model]  # a model, or its `build` function

# What a results folder holds in place of such a model's source.
STAND_IN = b"""from krillfit import InputError


def build(inputs):
    raise InputError("this fit's model was given from Python, so give that Model again.")
"""


def is_model_object(given: object) -> TypeGuard[ModelObject]:
    return isinstance(given, Model) or callable(given)


class Files:
    def __init__(self, held: Mapping[str, bytes] | None = None, *, sealed: bool = False) -> None:
        """`held` gives files that are not on disk. If `sealed`, there are no others."""
        self._contents = {_key(path): content for path, content in (held or {}).items()}
        self._sealed = sealed
        self.model: ModelObject | None = None  # one that was given from Python, with no file

    def hold(self, path: str, content: bytes) -> None:
        self._contents[_key(path)] = content

    def read(self, path: str) -> bytes:
        if _key(path) not in self._contents:
            if self._sealed:
                raise InputError(f"the stored fit names {path}, which is not among its inputs.")
            self._contents[_key(path)] = read_bytes(Path(path))
        return self._contents[_key(path)]

    def find(self, path: str) -> bytes | None:
        is_there = _key(path) in self._contents or (not self._sealed and Path(path).is_file())
        return self.read(path) if is_there else None

    def in_place_of(
        self, old: Sequence[Source], new: Sequence[Source]
    ) -> tuple[list[Source], list[str]]:
        """A file named again keeps its options. Notes name those that another file loses."""
        sources, others, left = [], [], list(old)
        for source in new:
            same = [each for each in old if self.find(each.file) == self.read(source.file)]
            sources += [each.but(file=source.file) for each in same] or [source]
            left = [each for each in left if each not in same]
            others += [] if same else [label(source.file)]
        return sources, [
            f"{listing(others)} is read without the options of {label(each.file)}: "
            f"{listing(each.options)}. If it needs them, name it with them in the fit's TOML."
            for each in left
            if each.options and others
        ]

    def script(self, path: str) -> Script:
        return Script.gather(path, self.read(path), self.find)

    def table(self, source: TableSource, layout: Layout) -> Table:
        return Table(self.read(source.file), label(source.file), source, layout)


def _key(path: str) -> str:
    return Path(path).as_posix()


def label(path: str) -> str:
    """A file's name for messages: as the user gave it, or the bare name of a shipped table."""
    tidy = Path(os.path.normpath(path))
    return tidy.name if tidy.parent == shipped.folder("calendar_data") else str(tidy)
