"""Match the names that people type to the names that a model declares."""

import functools
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


@functools.lru_cache(maxsize=1 << 16)
def split(name: str) -> tuple[str, tuple[str, ...]]:
    """`M[adults, east]` is `("M", ("adults", "east"))`."""
    family, bracket, rest = name.strip().partition("[")
    if not bracket or not rest.endswith("]"):
        return name.strip(), ()
    return family.strip(), tuple(label.strip() for label in rest[:-1].split(","))


@functools.lru_cache(maxsize=1 << 16)
def fold(text: str) -> str:
    """Ignore case and how an accent is encoded. Treat runs of spaces, - and _ alike."""
    text = unicodedata.normalize("NFKC", text)
    return "_".join(text.casefold().replace("-", " ").replace("_", " ").split())


class Vocabulary:
    """A set of labels, recognised in any case, in the singular or plural, or by an alias."""

    def __init__(self, labels: Iterable[str], aliases: Mapping[str, str] | None = None) -> None:
        self.labels = list(labels)
        self._known: dict[str, str] = {}
        # Later entries win, so a label's own spelling beats any other reading.
        for label in self.labels:
            self._known[fold(label).removesuffix("s")] = self._known[fold(label) + "s"] = label
        self._known.update({fold(alias): label for alias, label in (aliases or {}).items()})
        self._known.update({fold(label): label for label in self.labels})
        self._known.update({label: label for label in self.labels})
        self._known.pop("", None)

    def find(self, text: str) -> str | None:
        return self._known.get(text) or self._known.get(fold(text))


def select(pattern: str, names: Mapping[str, str]) -> list[str]:
    """The names that `pattern` stands for. `names` maps each spelling to its proper name.

    A bare `h` stands for every `h[...]`, and `*` for any one label.
    """
    family, labels = split(pattern)
    spellings = [(*split(spelling), name) for spelling, name in names.items()]

    def fits(own: tuple[str, ...]) -> bool:
        return len(own) == len(labels) and all(
            label == "*" or fold(label).removesuffix("s") == fold(mine).removesuffix("s")
            for label, mine in zip(labels, own, strict=True)
        )

    # Case tells r from R, so it is ignored only where no family has the case as typed.
    members = [s for s in spellings if s[0] == family]
    members = members or [s for s in spellings if fold(s[0]) == fold(family)]
    exact = [name for _, own, name in members if own == labels]
    return exact or list(dict.fromkeys(name for _, own, name in members if not labels or fits(own)))


def places_by_name(names: Sequence[str]) -> dict[str, Any]:
    """The place of each name, and under `h` those of all `h[...]`."""
    found: dict[str, Any] = {}
    for i, name in enumerate(names):
        found.setdefault(split(name)[0], []).append(i)
    return found | {name: i for i, name in enumerate(names)}
