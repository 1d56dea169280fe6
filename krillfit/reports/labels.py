"""The words that figures show in place of names, such as "Mortality, adults" for `M[adults]`."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

from krillfit.core.names import split
from krillfit.core.result import Result

_JOINT = re.compile(r"(?<=[^\W_])_(?=[^\W_])")
_SUM_OF_AREAS = re.compile(r"[\w.]+(\+[\w.]+)+")
# A shorter word may be a symbol, and r is not R.
_LOWER_CASE_WORD = re.compile(r"[a-z][a-zé]{3}")


@dataclass(frozen=True)
class Labels:
    given: Mapping[str, str] = field(default_factory=dict)  # by the model, or by the fit's TOML
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_result(cls, result: Result) -> "Labels":
        units: dict[str, str] = {}
        for name in ("parameters", "member_parameters", "profile_limits"):
            table = result.tables.get(name)
            if table is not None and "unit" in table:
                units |= dict(zip(table.name, table.unit.fillna(""), strict=True))
        return cls(result.record.get("labels", {}), units | result.record["units"])

    def words(self, name: object) -> str:
        """As it reads inside a sentence."""
        name = str(name)
        if name in self.given:
            return self.given[name]
        if _SUM_OF_AREAS.fullmatch(name):
            return " + ".join(map(self.words, name.split("+")))
        family, parts = split(name)
        if parts:
            return ", ".join(map(self.words, (family, *parts)))
        stems = [stem for stem in self.given if name.startswith(f"{stem}_") and len(stem) > 1]
        if stems:
            stem = max(stems, key=len)
            return f"{self.given[stem]}, {self.words(name[len(stem) + 1 :])}"
        return name if " " in name else _JOINT.sub(" ", name)  # with a space, it is words already

    def title(self, name: object) -> str:
        text = self.words(name)
        return text[0].upper() + text[1:] if _LOWER_CASE_WORD.match(text) else text

    def with_unit(self, name: object, unit_of: str | None = None) -> str:
        """With its own unit, or with that of the name `unit_of`."""
        unit = self.units.get(str(name) if unit_of is None else unit_of)
        title = self.title(name)
        is_plain = not unit or unit in title.casefold().split()  # as in "Occupied nests"
        return title if is_plain else f"{title} ({unit})"
