"""What an export holds, whatever its format. This is also the schema of the JSON format."""

import json
import math
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BeforeValidator, Field, PlainSerializer, WithJsonSchema

from krillfit.core.errors import InputError
from krillfit.inputs.config import Value

OUTPUTS = ("derived", "effect")  # the roles of values that a model is not given
_INFINITIES = {"Inf": math.inf, "-Inf": -math.inf}


def _from_json(value: Any) -> Any:
    return (
        math.nan
        if value is None
        else _INFINITIES.get(value, value)
        if isinstance(value, str)
        else value
    )


def _to_json(value: float) -> float | str | None:
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    return None if math.isnan(value) else value


Number = Annotated[
    float,
    BeforeValidator(_from_json),
    PlainSerializer(_to_json, when_used="json"),
    WithJsonSchema({"anyOf": [{"type": ["number", "null"]}, {"enum": list(_INFINITIES)}]}),
]


class Entry(pydantic.BaseModel):
    """One named value. A null value is one that the model works out for itself."""

    name: str
    value: Number
    role: Literal["estimated", "fixed", "tied", "derived", "effect"]
    unit: str = ""
    lower_bound: Number = math.nan
    upper_bound: Number = math.nan
    prior: str = Field(default="", description="The prior that this value rests on, if any.")


class ParameterSet(pydantic.BaseModel):
    """All that is needed to run the model once."""

    set: int = Field(description="The number of the member or draw, from 1.")
    weight: float
    nll: Number
    converged: bool
    settings: dict[str, Value]
    values: list[Entry]


class Export(pydantic.BaseModel):
    """Conditioned parameter sets from krillfit."""

    format: Literal["krillfit-export"] = "krillfit-export"
    format_version: Literal[1] = 1
    krillfit_version: str
    fit: str = Field(description="The name of the fit.")
    fit_id: str
    origin: Literal["best fit", "reference set", "posterior", "hessian"]
    input_hashes: dict[str, str] = Field(description="The SHA-256 of each input file.")
    warnings: list[str] = Field([], description="Where the fit left a plausible range.")
    sets: list[ParameterSet] = Field(min_length=1)


def schema() -> dict[str, Any]:
    found = Export.model_json_schema()
    for definition in found["$defs"].values():
        for field in definition["properties"].values():
            field.pop("default", None)  # NaN has no JSON
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **found}


def to_json(export: Export) -> bytes:
    return json.dumps(export.model_dump(mode="json"), indent=1, allow_nan=False).encode()


def validated(content: Any, label: str) -> Export:
    try:
        return Export.model_validate(content)
    except pydantic.ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        raise InputError(
            f"{label} is not an export that krillfit can read: {where}: {problem['msg']}."
        ) from None


def from_json(text: str, label: str) -> Export:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{label} is not valid JSON: {error}.") from None
    return validated(content, label)
