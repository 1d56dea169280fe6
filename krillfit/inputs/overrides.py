"""Apply a user's changes to the parameters that a model declares."""

import dataclasses
import math
from collections.abc import Iterable, Sequence

from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Parameter
from krillfit.core.names import select
from krillfit.inputs.config import ParameterEntry


class ParameterEditor:
    """Edits are applied in order, so a later one wins."""

    def __init__(
        self,
        declared: Sequence[Parameter],
        settings: Iterable[str],
        edited: Sequence[Parameter] = (),
    ) -> None:
        self._declared = list(declared)
        self._edited = {p.name: p for p in edited or declared}
        self._settings = list(settings)
        self.protected: set[str] = set()  # set by name on the command line, which outranks a file
        self._spellings = {spelling: p.name for p in declared for spelling in (p.name, *p.aliases)}

    def __getitem__(self, name: str) -> Parameter:
        return self._edited[name]

    @property
    def parameters(self) -> list[Parameter]:
        return [self._edited[p.name] for p in self._declared]

    def find(self, pattern: str) -> list[str]:
        names = select(pattern, self._spellings)
        if names:
            return names
        if select(pattern, {name: name for name in self._settings}):
            raise InputError(
                f"{pattern} is a setting, not a parameter: it can be set, but no more."
            )
        raise InputError(unknown("parameter or setting", pattern, [*self._edited, *self._settings]))

    def find_one(self, pattern: str) -> str:
        names = self.find(pattern)
        if len(names) > 1:
            raise InputError(
                f"'{pattern}' stands for {len(names)} parameters; name one, as in {names[0]}."
            )
        return names[0]

    def edit(self, pattern: str, entry: ParameterEntry) -> None:
        changes = entry.model_dump(exclude_none=True)
        if "value" in changes:
            changes |= {"start": changes.pop("value"), "free": False}
        if "free" in changes:
            changes.setdefault("tie", None)
        if entry.tie is not None:
            changes["tie"] = self.find_one(entry.tie)
        for name in self.find(pattern):
            old = self._edited[name]
            if changes.get("tie") == name and len(self.find(pattern)) > 1:
                continue  # a family that is tied to one of its own
            new = dataclasses.replace(old, **changes)
            if new.start != old.start:
                new = dataclasses.replace(new, source="user")
            elif new.free and "start" not in changes and not _starts_inside(new):
                new = _with_default_start(new)
            self._edited[name] = new

    def differences(self) -> dict[str, ParameterEntry]:
        """The entries that turn the declared parameters into the edited ones."""
        entries = {}
        for old, new in zip(self._declared, self.parameters, strict=True):
            if new is old:
                continue
            keys = [key for key in ParameterEntry.model_fields if key != "value"]
            changed = {k: getattr(new, k) for k in keys if getattr(new, k) != getattr(old, k)}
            if "tie" in changed:
                changed["free"] = new.free if new.tie is None else None
            if changed:
                entries[new.name] = ParameterEntry(**changed)
        return entries


def _starts_inside(parameter: Parameter) -> bool:
    return parameter.start is None or parameter.lower <= parameter.start <= parameter.upper


def _with_default_start(parameter: Parameter) -> Parameter:
    """A start that the model chose gives way to mid-bounds. One that the user chose is refused."""
    if parameter.source == "user" or not math.isfinite(parameter.upper - parameter.lower):
        return parameter
    return dataclasses.replace(parameter, start=None)
