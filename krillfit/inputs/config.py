"""The keys of a fit's TOML file."""

import tomllib
from collections.abc import Callable
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, Self

import pydantic
import tomli_w
from pydantic import BeforeValidator, Field

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown
from krillfit.inputs.text import decode, read_bytes

Value = bool | int | float | str
Changes = dict[str, Value]


class _Section(pydantic.BaseModel):
    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, content: Any) -> Any:
        for key in content if isinstance(content, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(unknown("key", key, cls.model_fields))
        return content

    def but(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


class TableSource(_Section):
    """A file, where its figures come from, and how to read it."""

    file: str
    status: Literal["published", "reconstructed", "assumed"] | None = None
    source: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    columns: dict[str, str] = {}
    values: dict[str, dict[str, str | float]] = {}
    constants: dict[str, str | float] = {}
    keep: dict[str, list[str | float]] = {}
    drop: dict[str, list[str | float]] = {}
    years: tuple[int, int] | None = None
    scale: dict[str, Annotated[float, Field(gt=0)]] = {}
    year_label: Literal["end", "start"] = "end"


class ObservationSource(TableSource):
    repeats: Literal["refuse", "keep", "mean", "sum"] = "refuse"
    zeros: Literal["refuse", "skip"] | Annotated[float, Field(gt=0)] = "refuse"
    unmodelled: Literal["refuse", "skip"] = "refuse"
    extra_sigma: Literal["estimate"] | Annotated[float, Field(ge=0)] | None = None


class ParameterEntry(_Section):
    value: float | None = None  # fixes it
    start: float | None = None
    lower: float | None = None
    upper: float | None = None
    scale: Literal["linear", "log"] | None = None
    phase: Annotated[int, Field(ge=1)] | None = None
    free: bool | None = None
    tie: str | None = None
    prior: str | None = None

    @pydantic.model_validator(mode="after")
    def _refuse_contradictions(self) -> Self:
        if self.value is not None and (self.free or self.start is not None):
            raise ValueError("'value' fixes a parameter. To estimate it, give 'start' instead.")
        if self.tie is not None and (self.free or self.value is not None):
            raise ValueError("a tied parameter cannot also be free or have a value.")
        return self


class Alternative(_Section):
    """Another assumption, under which the fit is repeated for comparison."""

    name: str
    set: Changes = {}
    free: list[str] = []


class ReferenceSet(_Section):
    # A factor lists values of the setting that it names, or names levels that each set several.
    factors: dict[
        str,
        Annotated[list[Value], Field(min_length=1)]
        | Annotated[dict[str, Changes], Field(min_length=1)],
    ] = Field(min_length=1)
    weights: dict[str, dict[str, Annotated[float, Field(ge=0)]]] = {}

    def changed(self, change: Callable[[Changes], Changes]) -> dict[str, Any]:
        """The factors, with `change` applied to what each level sets."""
        return {
            name: {label: change(level) for label, level in levels.items()}
            if isinstance(levels, dict)
            else [change({name: value})[name] for value in levels]
            for name, levels in self.factors.items()
        }


def _shorthand(key: str) -> BeforeValidator:
    return BeforeValidator(
        lambda entry: entry if isinstance(entry, dict | _Section) else {key: entry}
    )


class FitConfig(_Section):
    model: str
    title: str = ""
    starts: Annotated[int, Field(ge=1, le=limits.STARTS)] = 8
    hops: Annotated[int, Field(ge=0, le=limits.STARTS)] = 0
    settings: Changes = {}
    parameters: dict[str, Annotated[ParameterEntry, _shorthand("value")]] = {}
    tables: dict[str, Annotated[TableSource, _shorthand("file")]] = {}
    observations: list[Annotated[ObservationSource, _shorthand("file")]] = []
    regions: dict[str, list[str | int]] = {}
    derived: dict[str, str] = {}
    alternatives: list[Alternative] = []
    reference_set: ReferenceSet | None = None

    @property
    def has_own_model(self) -> bool:
        return self.model.endswith(".py")

    @property
    def paths(self) -> list[str]:
        sources = [*self.tables.values(), *self.observations]
        return [*[self.model] * self.has_own_model, *(source.file for source in sources)]

    @property
    def all_paths(self) -> list[str]:
        """Those of the alternatives and the reference set too."""
        paths: dict[str, str] = {}
        self.with_paths(lambda path: paths.setdefault(path, path))
        return list(paths)

    def is_path(self, name: str, value: object) -> bool:
        """Whether NAME=VALUE gives a table another file, and is not an own model's setting."""
        if name not in self.tables or not isinstance(value, str | PurePath):
            return False
        return not self.has_own_model or Path(value).suffix[1:].isalpha()

    def with_paths(self, move: Callable[[str], str]) -> Self:
        """The same fit, with `move` applied to the path of every file."""

        def moved(changes: Changes) -> Changes:
            return {k: move(str(v)) if self.is_path(k, v) else v for k, v in changes.items()}

        grid = self.reference_set
        return self.but(
            alternatives=[other.but(set=moved(other.set)) for other in self.alternatives],
            reference_set=grid and grid.but(factors=grid.changed(moved)),
            model=move(self.model) if self.has_own_model else self.model,
            tables={name: table.but(file=move(table.file)) for name, table in self.tables.items()},
            observations=[source.but(file=move(source.file)) for source in self.observations],
        )

    def to_toml(self) -> str:
        return tomli_w.dumps(self.model_dump(exclude_defaults=True))


def read_config(path: Path) -> FitConfig:
    """Read a fit's TOML. The paths inside it are relative to its own folder."""
    config = parse_config(decode(read_bytes(path), str(path)), str(path))
    return config.with_paths(
        lambda file: str(path.parent / Path(file.replace("\\", "/")).expanduser())
    )


def parse_config(text: str, label: str) -> FitConfig:
    try:
        return FitConfig.model_validate(
            tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
        )
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{label} is not valid TOML: {error}. "
            'Text, and names with brackets such as "h[seals]", need straight quotation marks.'
        ) from None
    except pydantic.ValidationError as error:
        # Of the readings that were tried, the one that got deepest explains the fault best.
        problem = max(error.errors(), key=lambda found: len(found["loc"]))
        keys = [key for key in problem["loc"] if not _is_type_name(key)]
        where = ".".join(str(key + 1) if isinstance(key, int) else key for key in keys)
        reason = problem["msg"].removeprefix("Value error, ").rstrip(".")
        if problem["type"] == "missing":
            reason = "this key is required"
        raise InputError(f"{label}: {where + ': ' if where else ''}{reason}.") from None


def _is_type_name(key: int | str) -> bool:
    """Pydantic puts the names of a union's members among the keys of an error's location."""
    types = ("bool", "int", "float", "str")
    return isinstance(key, str) and (
        key in types or key.startswith(("list[", "dict[", "literal[", "constrained-"))
    )
