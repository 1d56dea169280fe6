"""The one exception that bad input raises, and help with wording it."""

import contextlib
import difflib
from collections.abc import Iterable, Iterator

from krillfit.core.wording import printable


class InputError(ValueError):
    """Something the user supplied cannot be used. The message says what, where and what to do."""


class ExportWarning(UserWarning):
    """Files were written, but there is something that the user should know about them."""


@contextlib.contextmanager
def explaining_derivatives() -> Iterator[None]:
    """JAX refuses a model's custom_vjp only when a derivative through it is first compiled."""
    try:
        yield
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        raise InputError(
            "the model uses jax.custom_vjp, which gives derivatives in reverse mode only. krillfit "
            "needs forward mode too, so write that rule with jax.custom_jvp."
        ) from None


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
    text = printable(text[: length + 1])
    return text if len(text) <= length else text[: length - 1] + "…"
