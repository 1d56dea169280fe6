"""The one exception that bad input raises, and help with wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Something the user supplied cannot be used. The message says what, where and what to do."""


class ExportWarning(UserWarning):
    """An export was written, but the tool that it is for may not treat it as krillfit does."""


def unknown(kind: str, name: str, valid: Iterable[str]) -> str:
    """Say that `name` is not a known `kind`, and offer the nearest valid name."""
    choices = list(dict.fromkeys(valid))
    problem = f"unknown {kind} '{shorten(name)}'."
    if not choices:
        return problem
    folded = shorten(name).casefold()
    nearest = max(
        choices, key=lambda c: difflib.SequenceMatcher(None, folded, c.casefold()).ratio()
    )
    others = f" The choices are {', '.join(choices)}." if 1 < len(choices) <= 20 else ""
    return f"{problem} The nearest valid name is '{nearest}'.{others}"


def shorten(text: str, length: int = 80) -> str:
    """Keep a stray paragraph or control code in a cell from spoiling a message."""
    text = "".join(c if c.isprintable() else " " for c in text[: length + 1])
    return text if len(text) <= length else text[: length - 1] + "…"
