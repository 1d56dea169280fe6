"""The keys of a fit's TOML file."""

import contextlib
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path, PurePath
from typing import Annotated, Any, Literal, Self, TypeVar

import pydantic
import tomli_w
from pydantic import AfterValidator, BeforeValidator, Field

from krillfit.core import limits
from krillfit.core.errors import InputError, unknown
from krillfit.inputs.text import decode, read_bytes

Value = bool | int | float | str

# Beyond this, a sigma or cv was almost surely given in percent or in the wrong column.
LARGEST_RELATIVE_ERROR = 5.0

_BACKSLASHES = (
    "In double quotation marks a backslash starts an escape, so write a Windows path with forward "
    'slashes, as in "C:/data/counts.csv", or put it in single quotation marks.'
)


_FILE_OPTIONS = ("columns", "constants", "values", "keep", "drop", "ignore", "scale")


class ConfigSection(pydantic.BaseModel):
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


Parsed = TypeVar("Parsed", bound=ConfigSection)


class TableSource(ConfigSection):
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
    above: dict[str, float] = {}
    years: tuple[int, int] | None = None
    scale: dict[str, Annotated[float, Field(gt=0)]] = {}
    year_label: Literal["end", "start"] = "end"
    first_month: Annotated[int, Field(ge=1, le=12)] = 10  # of a season
    date_order: Literal["dmy", "mdy"] | None = None
    ignore: list[str] = []
    year_of: Literal["first month", "last month"] | None = None  # of a row with several months
    repeats: Literal["refuse", "keep", "mean", "sum"] = "refuse"

    @property
    def options(self) -> list[str]:
        """The keys that change what is read."""
        return list(self.model_dump(exclude_defaults=True, exclude={"file", "status", "source"}))


def _refuse_percentages(error: dict[str, float]) -> dict[str, float]:
    for name, size in error.items():
        if name != "sd" and size > LARGEST_RELATIVE_ERROR:
            raise ValueError(
                f"{name} is {size:g}, which looks like a percentage. Write {size / 100:g}."
            )
    return error


# A table's name may be set to a path, or to a path with its options.
Change = Value | TableSource
Changes = dict[str, Change]
StatedError = Annotated[
    dict[Literal["sigma", "cv", "sd"], Annotated[float, Field(gt=0)]],
    Field(max_length=1),
    AfterValidator(_refuse_percentages),
]


def _refuse_reversed(ends: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= ends[0] < ends[1]:
        raise ValueError("give a lower and a higher limit, as in [0.5, 2]")
    return ends


ScaleRange = Annotated[tuple[float, float], AfterValidator(_refuse_reversed)]


class ObservationSource(TableSource):
    zeros: Literal["refuse", "skip"] | Annotated[float, Field(gt=0)] = "refuse"
    unmodelled: Literal["refuse", "skip"] = "refuse"
    # A number, "estimate", or a parameter to share with other series, such as "tau[nests]".
    extra_sigma: (
        Annotated[float, Field(ge=0)]
        | Annotated[str, Field(pattern=r"^(estimate|\w+\[[^*]+\])$")]
        | None
    ) = None
    least_rows: Annotated[int, Field(ge=1)] = 1  # of an index
    when: str | None = None  # a setting, which must be true for the file to be read
    family: str | None = None
    default_error: StatedError = {}
    least_error: StatedError = {}
    scale_range: ScaleRange | dict[str, ScaleRange] = {}  # of all its indices, or of each by name


class ParameterEntry(ConfigSection):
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


class Alternative(ConfigSection):
    """Another assumption, under which the fit is repeated for comparison."""

    name: str
    set: Changes = {}
    free: list[str] = []


class Varying(ConfigSection):
    """How a parameter departs from its own value, from year to year."""

    parameter: str
    name: Annotated[str, Field(pattern=r"^[^\[\],/*]+$")] | None = None
    years: tuple[int, int] | None = None
    scale: Literal["linear", "log", "logit"] | None = None
    blocks: Annotated[int, Field(ge=1)] | Annotated[list[int], Field(min_length=1)] | None = None
    covariate: str | None = None  # a table
    column: str | None = None
    lag: Annotated[int, Field(ge=-limits.YEARS, le=limits.YEARS)] = 0
    random: Literal["independent", "walk", "ar1"] | None = None
    sd: Annotated[float, Field(gt=0)] | None = None
    bias_correction: bool = False

    @pydantic.model_validator(mode="after")
    def _refuse_contradictions(self) -> Self:
        if (self.covariate is None) == (self.blocks is None and self.random is None):
            raise ValueError("give either 'covariate', or one or both of 'blocks' and 'random'.")
        if self.covariate is None and (self.column or self.lag):
            raise ValueError("'column' and 'lag' are for a 'covariate'.")
        if self.random is None and (self.sd or self.bias_correction):
            raise ValueError("'sd' and 'bias_correction' are for 'random'.")
        return self


class PlausibleEntry(ConfigSection):
    """A range of the fit's own, or changes to the model's range of that name."""

    of: str | None = None
    name: str | None = None
    lower: float | None = None
    upper: float | None = None
    per: str | None = None
    areas: list[str | float] | None = None
    source: str | None = None
    enforce: bool | None = None


class ReferenceSet(ConfigSection):
    # A factor lists values of the setting that it names, or names levels that each set several.
    factors: dict[
        str,
        Annotated[list[Change], Field(min_length=1)]
        | Annotated[dict[str, Changes], Field(min_length=1)],
    ] = Field(min_length=1)
    weights: dict[str, dict[str, Annotated[float, Field(ge=0)]]] = {}
    # TOML is written with lists before tables, so a stored fit says how its members were numbered.
    order: list[str] = []

    def in_order(self, order: Sequence[str] = ()) -> Self:
        names = dict.fromkeys(
            [*(n for n in self.order or order if n in self.factors), *self.factors]
        )
        return self.but(factors={name: self.factors[name] for name in names}, order=list(names))

    def changed(self, change: Callable[[Changes], Changes]) -> dict[str, Any]:
        """The factors, with `change` applied to what each level sets."""
        return {
            name: {label: change(level) for label, level in levels.items()}
            if isinstance(levels, dict)
            else [change({name: value})[name] for value in levels]
            for name, levels in self.factors.items()
        }


def shorthand(key: str) -> BeforeValidator:
    return BeforeValidator(
        lambda entry: entry if isinstance(entry, dict | ConfigSection) else {key: entry}
    )


class FitConfig(ConfigSection):
    model: str
    title: str = ""
    starts: Annotated[int, Field(ge=1, le=limits.STARTS)] = 8
    hops: Annotated[int, Field(ge=0, le=limits.STARTS)] = 0
    limits: list[str] = []  # the only parameters that a fit profiles, where all would take too long
    settings: dict[str, Value] = {}
    parameters: dict[str, Annotated[ParameterEntry, shorthand("value")]] = {}
    tables: dict[str, Annotated[TableSource, shorthand("file")]] = {}
    observations: list[Annotated[ObservationSource, shorthand("file")]] = []
    regions: dict[str, list[str | int]] = {}
    derived: dict[str, str] = {}
    labels: dict[str, str] = {}  # the words that figures show in place of names
    varying: list[Varying] = []
    plausible: list[PlausibleEntry] = []
    alternatives: list[Alternative] = []
    reference_set: ReferenceSet | None = None
    projection: dict[str, Value] = {}  # the settings that a projection of this fit starts from

    @pydantic.model_validator(mode="before")
    @classmethod
    def _refuse_stray_options(cls, content: Any) -> Any:
        for key in content if isinstance(content, dict) else ():
            if key in _FILE_OPTIONS:
                raise ValueError(
                    f"'{key}' is an option of one file. Write that file's entry as two lines, "
                    '[[observations]] and file = "NAME", and put the option under them.'
                )
        return content

    @property
    def has_own_model(self) -> bool:
        return self.model.endswith(".py")

    @property
    def paths(self) -> list[str]:
        sources = [*self.tables.values(), *self.observations]
        return [*([self.model] if self.has_own_model else []), *(source.file for source in sources)]

    @property
    def all_paths(self) -> list[str]:
        """Those of the alternatives and the reference set too."""
        paths: dict[str, str] = {}
        self.with_paths(lambda path: paths.setdefault(path, path))
        return list(paths)

    def is_path(self, name: str, value: object) -> bool:
        """Whether NAME=VALUE gives a table another file, and is not an own model's setting."""
        if isinstance(value, TableSource):
            return True
        if name not in self.tables or not isinstance(value, str | PurePath):
            return False
        return not self.has_own_model or Path(value).suffix[1:].isalpha()

    def with_paths(self, move: Callable[[str], str]) -> Self:
        """The same fit, with `move` applied to the path of every file."""

        def relocated(value: Change) -> Change:
            if isinstance(value, TableSource):
                return value.but(file=move(value.file))
            return move(str(value))

        def moved(changes: Changes) -> Changes:
            return {k: relocated(v) if self.is_path(k, v) else v for k, v in changes.items()}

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
    return config.with_paths(lambda file: located_path(path, file))


def located_path(toml: Path, file: str) -> str:
    if any(character < " " for character in file):
        raise InputError(f"{toml}: the path {file!r} holds a control character. {_BACKSLASHES}")
    return str(toml.parent / Path(file.replace("\\", "/")).expanduser())


def parse_config(text: str, label: str) -> FitConfig:
    return parse_toml(FitConfig, text, label)


def parse_toml(kind: type[Parsed], text: str, label: str) -> Parsed:
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    with _explaining(label):
        try:
            return kind.model_validate(tomllib.loads(text))
        except tomllib.TOMLDecodeError as error:
            where = re.search(r"line (\d+)", str(error))
            line = text.split("\n")[int(where[1]) - 1] if where else text.rstrip().split("\n")[-1]
            raise InputError(f"{label} is not valid TOML: {error}. {_advice(line)}") from None


def _advice(line: str) -> str:
    """The likeliest mistake in a line that is not valid TOML."""
    if "\\" in line:
        return _BACKSLASHES
    if re.search(r"=\s*-?\d+[, ]\d", line):
        return "Write a number with no comma or space in it, as in 620000 or 0.5."
    return 'Text, and names with brackets such as "M[adults]", need straight quotation marks.'


def as_change(name: str, value: Any) -> Change:
    """From Python, a table's file and options come as a dict."""
    with _explaining(name):
        return TableSource.model_validate(dict(value)) if isinstance(value, Mapping) else value


@contextlib.contextmanager
def _explaining(label: str) -> Iterator[None]:
    try:
        yield
    except pydantic.ValidationError as error:
        # Of the readings that were tried, the one that got deepest explains the fault best.
        problem = max(error.errors(), key=lambda found: len(found["loc"]))
        keys = [key for key in problem["loc"] if not _is_type_name(key)]
        where = ".".join(str(key + 1) if isinstance(key, int) else key for key in keys)
        raise InputError(f"{label}: {where + ': ' if where else ''}{_reason(problem)}.") from None


def _reason(problem: Mapping[str, Any]) -> str:
    """In the words of TOML, where Pydantic's would be those of Python."""
    kind, given, key = problem["type"], problem["input"], (*problem["loc"], "")[0]
    if "years" in problem["loc"] and kind in ("tuple_type", "missing", "too_long"):
        return "give a first and a last year, as in [1990, 2000]"
    if "scale_range" in problem["loc"] and kind != "value_error":
        return "give a lower and a higher limit, as in [0.5, 2]"
    if kind == "missing":
        return "this key is required"
    if kind == "list_type" and isinstance(given, dict) and len(problem["loc"]) == 1:
        return f"start each entry with double brackets, as in [[{key}]]"
    if kind in ("list_type", "tuple_type"):
        return "give a list in square brackets"
    if kind == "dict_type":
        return "give names and values in braces, as in { name = value }"
    if kind.endswith("_type") and isinstance(given, list):
        return 'give one value, and not a list. A span of years is text, as in "2011-2015"'
    return str(problem["msg"]).removeprefix("Value error, ").rstrip(".")


def _is_type_name(key: int | str) -> bool:
    """Pydantic puts the names of a union's members among the keys of an error's location."""
    types = ("bool", "int", "float", "str", "[key]")
    return isinstance(key, str) and (
        key in types
        or key.startswith(
            ("list[", "dict[", "literal[", "constrained-", "function-", "TableSource")
        )
    )
