"""A catch rule in a user's .py file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from krillfit.core.errors import InputError
from krillfit.inputs.files import Files
from krillfit.inputs.user_code import Script


@dataclass(frozen=True)
class RuleFile:
    script: Script

    @property
    def __name__(self) -> str:
        return Path(self.script.path).stem

    def __call__(self, seen: Any) -> Any:
        """A rule is called only to be traced, so the file is run again each time."""
        with self.script.running() as module:
            rule = getattr(module, "rule", None)
            if not callable(rule):
                raise InputError(
                    f"{self.script.path} must define rule(seen), which returns the limits."
                )
            return rule(seen)


def read_rule(path: Path) -> RuleFile:
    return RuleFile(Files().script(str(path)))
