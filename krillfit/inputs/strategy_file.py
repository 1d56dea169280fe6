"""The keys of a file of strategies, and the files that it names."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic
from pydantic import BeforeValidator, Field

from krillfit.core.errors import InputError
from krillfit.inputs import shipped
from krillfit.inputs.config import ConfigSection, TableSource, located_path, parse_toml, shorthand
from krillfit.inputs.files import Files, label
from krillfit.inputs.text import decode

SHIPPED_NAME = "ccamlr"
_MOST = 50


def _rejoined(entries: Any) -> Any:
    """TOML reads an unquoted 12.3 as the key 3 in a table 12."""
    if not isinstance(entries, Mapping):
        return entries
    joined: dict[str, Any] = {}
    for key, value in entries.items():
        if key.isdigit() and isinstance(value, Mapping) and all(map(str.isdigit, value)):
            joined |= {f"{key}.{part}": each for part, each in value.items()}
        else:
            joined[key] = value
    return joined


def _is_path(text: object) -> bool:
    return isinstance(text, str) and Path(text).suffix[1:].isalpha()


def _shares(given: Any) -> Any:
    if isinstance(given, int):
        return str(given)
    return TableSource(file=given) if _is_path(given) else _rejoined(given)


Amount = Annotated[float, Field(ge=0, le=1e10, strict=True)]
Cap = Amount | Annotated[str, Field(pattern=r"^\d+(\.\d+)? ?%$")]
Shares = dict[str, Amount | dict[str, Amount]]
Table = Annotated[TableSource, shorthand("file")]


class StrategyEntry(ConfigSection):
    name: Annotated[str, Field(min_length=1)]
    total: Amount | None = None
    shares: Annotated[str | Shares | TableSource | None, BeforeValidator(_shares)] = None
    within: str | None = None  # the allocation among the areas of a subarea
    timing: Annotated[Shares, BeforeValidator(_rejoined)] = Field({})
    caps: Annotated[dict[str, Cap | dict[str, Cap]], BeforeValidator(_rejoined)] = Field({})
    closed: Annotated[
        list[str | float] | dict[str, str | list[str]],
        BeforeValidator(lambda given: [given] if isinstance(given, str) else _rejoined(given)),
    ] = Field([])
    displaced: Literal["redistribute", "lost"] | None = None
    limits: Table | None = None
    units: Table | None = None
    rule: str = "fixed"
    status: Literal["published", "reconstructed", "assumed"] | None = None
    source: str = ""
    caveat: str = ""
    remark: Annotated[str, Field(max_length=30)] = ""  # shown beside its name, everywhere

    @pydantic.model_validator(mode="after")
    def _refuse_contradictions(self) -> Self:
        if self.limits and (self.total is not None or not isinstance(self.shares, str | None)):
            raise ValueError("'limits' give the total and its shares. For ceilings, use 'caps'.")
        if self.limits and self.displaced == "redistribute":
            raise ValueError("'limits' leave no room elsewhere, so what is displaced is lost.")
        if self.units and not self.limits and isinstance(self.shares, str | None):
            raise ValueError("'units' are for 'limits', or for a table of 'shares'.")
        if self.within and isinstance(self.shares, str):
            raise ValueError("'within' is for 'limits', or for a table of 'shares'.")
        return self

    @property
    def paths(self) -> list[str]:
        tables = (self.shares, self.limits, self.units)
        return [each.file for each in tables if isinstance(each, TableSource)]


class _Strategies(ConfigSection):
    strategies: Annotated[list[StrategyEntry], Field(min_length=1, max_length=_MOST)]


def locate(strategies: Any) -> Path:
    if isinstance(strategies, str) and strategies.casefold() == SHIPPED_NAME:
        return shipped.folder("calendar_data") / "ccamlr_strategies.toml"
    return Path(strategies).expanduser()


def read_strategies(path: Path, files: Files) -> list[StrategyEntry]:
    """The paths inside the file are relative to its own folder."""
    name = label(str(path))
    entries = parse_toml(_Strategies, decode(files.read(str(path)), name), name).strategies
    names = ["unfished", *(entry.name for entry in entries)]
    for twice in {each for each in names if names.count(each) > 1}:
        raise InputError(f"{name}: the name '{twice}' is taken. Give each strategy its own.")

    def moved(entry: StrategyEntry) -> StrategyEntry:
        changes: dict[str, Any] = {
            key: table.but(file=located_path(path, table.file))
            for key, table in entry
            if isinstance(table, TableSource)
        }
        if entry.rule.endswith(".py"):
            changes["rule"] = located_path(path, entry.rule)
        return entry.but(**changes)

    return list(map(moved, entries))
