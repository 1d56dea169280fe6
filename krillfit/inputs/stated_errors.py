"""The error that each observation states, in its family's own terms."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.labels import Trajectories
from krillfit.core.model import Floats
from krillfit.core.names import fold
from krillfit.core.wording import counted, listing
from krillfit.inputs.config import ObservationSource
from krillfit.inputs.tables import Table
from krillfit.likelihood.families import FAMILIES, LOGNORMAL

COLUMNS = ("sigma", "cv", "sd")
ESTIMATE = "estimate"
# Beyond this, a sigma or cv was almost surely given in percent or in the wrong column.
_LARGEST_RELATIVE = 5.0
_SMALLEST_SPREAD = 1e-9


def spreads(
    table: Table,
    source: ObservationSource,
    rows: Sequence[Mapping[str, Any]],
    labels: Trajectories,
    sigma: float,
) -> Floats:
    """NaN where a row states none, and the setting `sigma` does not serve."""
    given = {name: table.numbers(name, optional=True) for name in COLUMNS}
    if any(row["family"] != LOGNORMAL.name for row in rows):
        given["dispersion"] = table.numbers("dispersion", optional=True)
    # An sd of 10% is a CV, unless the value is a percentage too.
    is_cv = table.percentages("sd") & ~table.percentages("value")
    found, remarks = np.full(len(rows), np.nan), {}  # type: ignore[var-annotated]
    for i, row in enumerate(rows):
        stated = {name: errors[i] for name, errors in given.items() if not np.isnan(errors[i])}
        if len(stated) > 1:
            raise table.error(i, f"give one error, not both {' and '.join(list(stated)[:2])}.")
        if "sd" in stated and is_cv[i] and row["kind"] != "trend":
            stated = {"cv": stated["sd"]}
        is_shared = is_parameter(row["extra_sigma"])
        has_own = is_shared or labels.observables[row["group"]].dispersion is not None
        try:
            found[i], remark = _spread(row, stated, source, 0 if has_own else sigma)
        except InputError as error:
            raise table.error(i, str(error)) from None
        remarks.setdefault("" if is_shared else remark, []).append(row["row"])

    # An error column under another heading would otherwise be passed over as a note.
    unread = table.unread_numbers()
    is_partial = bool(np.isfinite(list(given.values())).any()) or (
        sigma > 0 and any(name in table for name in COLUMNS)
    )
    for remark, numbers in remarks.items():
        if remark and ("no use" in remark or unread or is_partial):
            text = remark.format(counted(len(numbers), "row"))
            table.note(f"{text}, and did not read {listing(unread)}" if unread else text, numbers)
    return found


def _spread(
    row: Mapping[str, Any], stated: Mapping[str, float], source: ObservationSource, sigma: float
) -> tuple[float, str]:
    """With a remark, if the row's own error was not what was used."""
    family = FAMILIES[row["family"]]
    errors = list((stated or source.default_error).items())
    if not errors:
        if row["kind"] == "trend":
            raise InputError("this trend needs an error: sigma or sd.")
        if sigma and family is LOGNORMAL:
            return sigma, f"used sigma = {sigma:g} for {{}} with no sigma, cv or sd"
        return (
            math.nan,
            "estimated the error of {} with no sigma, cv or sd" if family.dispersion else "",
        )
    ((column, error),) = errors
    if (spread := _converted(row, column, error)) is None:
        return math.nan, f"{family.name} errors have no use for the {column} of {{}}"
    for floor in source.least_error.items():
        least, doubled = (_converted(row, floor[0], floor[1] * factor) for factor in (1, 1.001))
        if least is not None and doubled is not None:  # a precision falls as the error rises
            spread = (max if doubled > least else min)(spread, least)
    if error < 0 or not _SMALLEST_SPREAD <= spread < 1e100:
        raise InputError(
            f"{column} is {error:g}, but an error must be clearly above zero, and possible for "
            f"{family.name} errors."
        )
    return spread, ""


def _converted(row: Mapping[str, Any], column: str, error: float) -> float | None:
    family, is_trend = FAMILIES[row["family"]], row["kind"] == "trend"
    if column == "dispersion":
        return error if family.dispersion else None
    if column != "sd" and error > _LARGEST_RELATIVE:
        raise InputError(
            f"{column} is {error:g}, which looks like a percentage. Write {error / 100:g}, or "
            f"give scale = {{ {column} = 0.01 }} for this file in the fit's TOML."
        )
    if column == "cv" and is_trend:
        raise InputError("a trend has no cv. Give its error as sd or sigma.")
    return family.spread_from(column, error, row["value"] + is_trend)


def is_parameter(extra_sigma: str) -> bool:
    return extra_sigma.endswith("]")


def extra_sigmas(table: Table, source: ObservationSource) -> list[str]:
    """For each row: nothing, `estimate`, a parameter's name, or a number as text."""
    default = "" if source.extra_sigma is None else str(source.extra_sigma)
    estimated = [fold(text) == ESTIMATE for text in table.optional_texts("extra_sigma")]
    fixed = table.numbers("extra_sigma", least=0, optional=True, word=ESTIMATE)
    return [
        ESTIMATE if estimate else default if math.isnan(value) else str(value)
        for estimate, value in zip(estimated, fixed, strict=True)
    ]
