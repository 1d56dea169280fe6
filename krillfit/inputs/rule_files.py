"""A catch rule in a user's .py file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from krillfit.core.errors import InputError
from krillfit.inputs.text import read_bytes
from krillfit.inputs.user_code import blaming, execute


@dataclass(frozen=True)
class RuleFile:
    """It holds its own source, so that a worker needs no copy of the file."""

    path: str
    source: bytes

    @property
    def __name__(self) -> str:
        return Path(self.path).stem

    def __call__(self, seen: Any) -> Any:
        with blaming(self.path):
            rule = getattr(execute(self.path, self.source), "rule", None)
            if not callable(rule):
                raise InputError(f"{self.path} must define rule(seen), which returns the limits.")
            return rule(seen)


def read_rule(path: Path) -> RuleFile:
    return RuleFile(str(path), read_bytes(path))
