"""What the user sets for a projection: its own settings, and changes to the model's future."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path, PurePath

from krillfit.core.errors import InputError, unknown
from krillfit.inputs.config import TableSource, Value
from krillfit.inputs.files import Files
from krillfit.inputs.model_inputs import Inputs, Usage
from krillfit.projection.scenarios import USUAL_INTERVAL


class ProjectionSettings:
    """The study and the future read these through `inputs`."""

    def __init__(self, given: Mapping[str, Value], is_reassessed: bool) -> None:
        self._given, self._files, self.usage = given, Files(), Usage()
        self._tables: dict[str, TableSource] = {}
        implied = {"reassess": USUAL_INTERVAL} if is_reassessed else {}
        self.inputs = Inputs({**implied, **given}, self._tables, self._files, self.usage)

    def take_as_tables(self, names: Sequence[str]) -> None:
        for name in self._given.keys() & names:
            self._tables[name] = TableSource(file=str(Path(str(self._given[name])).expanduser()))

    def unread(self) -> dict[str, Value]:
        read = {*self.usage.spellings, *self.usage.tables}
        return {name: value for name, value in self._given.items() if name not in read}

    def finish(self, changes: Iterable[str], parameters: Iterable[str]) -> None:
        """Record the names that changed the model's future, and refuse any that did nothing."""
        unread = self.unread()
        known = [*self.usage.settings, *self.usage.tables, *parameters]
        for name in changes:
            self.usage.settings[name] = unread.pop(name)
        for name in unread:
            raise InputError(unknown("setting of this projection, or parameter", name, known))

    def contents(self) -> list[dict[str, bytes]]:
        paths = [source.file for source in self._tables.values()]
        return [{PurePath(path).name: self._files.read(path)} for path in paths]
