"""Robustness tests: another value of a parameter for the future alone, with no refit.

The past is run with the fitted values, so the last state is the fitted one. The future's `start`
and `step` then get the changed parameters. A derived quantity, such as a carrying capacity, is
changed in the output that `start` reads.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.names import select, split
from krillfit.core.wording import number
from krillfit.inference.evaluation.parameters import check_parameter
from krillfit.inputs.config import Value
from krillfit.inputs.model_inputs import as_number
from krillfit.projection.parameter_sets import ConditionedModel

_MOST_FACTOR = 1000  # by which a derived quantity may change. Past that, a share was meant


class ChangedSet(NamedTuple):
    values: Floats
    output: Mapping[str, Any]
    told: dict[str, str]  # for each name as it was typed, what was done


def changed(
    given: Mapping[str, Value], one: ConditionedModel, output: Mapping[str, Any]
) -> ChangedSet:
    """Names in `given` that are neither parameters nor derived quantities are left alone."""
    values, output, told = one.values.copy(), dict(output), {}
    for text, value in given.items():
        fitted = _change_parameters(text, value, one, values)
        fitted = fitted or _change_derived(text, value, one.model.derived, output)
        if not fitted:
            continue
        if _is_percentage(value):
            told[text] = f"{text} is {value} of its value in the past"
        elif len(set(fitted)) == 1 and not math.isnan(fitted[0]):
            told[text] = f"{text} is {value} in place of {number(fitted[0], 3)}"
        else:
            told[text] = f"{text} is {value}"
    return ChangedSet(values, output, told)


def _is_percentage(value: Value) -> bool:
    return isinstance(value, str) and value.endswith("%")


def _new_value(name: str, value: Value, fitted: float) -> float:
    if not _is_percentage(value):
        return as_number(name, value)
    if not math.isfinite(fitted):
        raise InputError(f"{name} has no value to take a percentage of. Give a number.")
    return fitted * as_number(name, str(value)[:-1]) / 100


def _change_parameters(
    text: str, value: Value, one: ConditionedModel, values: Floats
) -> list[float]:
    """Changes `values`, with any parameters that are tied to those. Returns the earlier values."""
    by_name = {p.name: p for p in one.parameters}
    names = select(text, {each: p.name for p in one.parameters for each in (p.name, *p.aliases)})
    for name in names:  # the list grows, so a chain of ties is followed to its end
        names += [p.name for p in one.parameters if p.tie == name and p.name not in names]
    fitted = [float(one.values[one.indices[name]]) for name in names]
    for name, old in zip(names, fitted, strict=True):
        values[one.indices[name]] = new = _new_value(name, value, old)
        check_parameter(replace(by_name[name], start=new, free=False))
    return fitted


def _change_derived(
    text: str, value: Value, labelled: Mapping[str, Any], output: dict[str, Any]
) -> list[float]:
    """Changes `output`, and returns the earlier values."""
    places = {name: 0 for name, each in output.items() if _is_one_number(each)}
    places |= {
        f"{stem}[{label}]": i for stem, own in labelled.items() for i, label in enumerate(own)
    }
    fitted = []
    for name in select(text, {name: name for name in places}):
        stem = name if name in output else split(name)[0]
        array = output[stem] = np.array(output[stem], float)
        old = float(array.flat[places[name]])
        array.flat[places[name]] = new = _new_value(name, value, old)
        if math.isfinite(old) and old > 0 and not old / _MOST_FACTOR < new < old * _MOST_FACTOR:
            raise InputError(
                f"{name} is {number(old, 3)} in the fit, so {value} is too large a change. To "
                f"halve it, give {text}=50%."
            )
        fitted.append(old)
    return fitted


def _is_one_number(value: Any) -> bool:
    return getattr(value, "shape", None) == ()
