"""The error that each observation states, in its family's own terms."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.labels import Trajectories
from krillfit.core.model import Floats
from krillfit.core.names import fold
from krillfit.core.wording import counted, listing
from krillfit.inputs.config import LARGEST_RELATIVE_ERROR, ObservationSource
from krillfit.inputs.observations.rows import Observation
from krillfit.inputs.tables import Table
from krillfit.likelihood.families import LOGNORMAL

COLUMNS = ("sigma", "cv", "sd")
ESTIMATE = "estimate"
_SMALLEST_SPREAD = 1e-9


def spreads(
    table: Table,
    source: ObservationSource,
    rows: Sequence[Observation],
    labels: Trajectories,
    sigma: float,
) -> list[float]:
    """Each row's spread, or NaN where a parameter gives it. `sigma` is the setting, or 0."""
    given = {name: table.numbers(name, optional=True) for name in COLUMNS}
    if any(row.family is not LOGNORMAL for row in rows):
        given["dispersion"] = table.numbers("dispersion", optional=True)
    for name in ("sigma", "cv"):
        _check_relative(table, name, given[name])
    # An sd of 10% is a CV, unless the value is a percentage too.
    is_cv = table.percentages("sd") & ~table.percentages("value")

    found, without_error, unused = [], defaultdict(list), defaultdict(list)
    for i, row in enumerate(rows):
        stated = {name: errors[i] for name, errors in given.items() if not np.isnan(errors[i])}
        if len(stated) > 1:
            raise table.error(i, f"give one error, not both {' and '.join(list(stated)[:2])}.")
        if "sd" in stated and is_cv[i] and row.kind != "trend":
            stated = {"cv": stated["sd"]}
        stated = stated or {str(name): error for name, error in source.default_error.items()}
        try:
            spread = _stated_spread(row, stated, source)
        except InputError as error:
            raise table.error(i, str(error)) from None

        family, is_shared = row.family, is_parameter(row.extra_sigma)
        if stated and math.isnan(spread):
            unused[f"{family.name} errors have no use for the {min(stated)} of"].append(row.row)
        elif not stated and family.dispersion and not is_shared:
            has_own = labels.observables[row.group].dispersion is not None
            takes_setting = sigma > 0 and family.has_sigma and not has_own
            action = f"used sigma = {sigma:g} for" if takes_setting else "estimated the error of"
            without_error[action].append(row.row)
            # For the other families with a sigma, the setting fixes their parameter.
            if takes_setting and family is LOGNORMAL:
                spread = sigma
        found.append(spread)

    for remark, numbers in unused.items():
        table.note(f"{remark} {counted(len(numbers), 'row')}", numbers)
    has_some = np.isfinite(list(given.values())).any()
    has_blank_column = sigma > 0 and any(name in table for name in COLUMNS)
    _note_missing_errors(table, without_error, is_partial=bool(has_some or has_blank_column))
    return found


def _note_missing_errors(
    table: Table, rows_by_action: Mapping[str, Sequence[int]], *, is_partial: bool
) -> None:
    """To state no errors is usual. It is noted if some rows do, or if a column may hold them."""
    unread = table.unread_numbers()
    if not (unread or is_partial):
        return
    for action, rows in rows_by_action.items():
        text = f"{action} {counted(len(rows), 'row')} with no sigma, cv or sd"
        if unread:
            text += f", and did not read {listing((c.heading for c in unread), most=30)} as errors"
            text += '. If one is an error, name it with columns = { sd = "HEADING" }, or cv'
        table.note(text, rows, about=unread)


def _check_relative(table: Table, name: str, errors: Floats) -> None:
    """A huge CV is refused as a percentage, unless the file or its options say that it is none."""
    huge = np.flatnonzero(errors > LARGEST_RELATIVE_ERROR)
    if not len(huge):
        return
    is_meant = table.percentages(name) | (table.column(name).scale is not None)
    for i in huge[~is_meant[huge]]:
        raise table.error(
            i,
            f"{name} is {errors[i]:g}, which looks like a percentage. Write {errors[i] / 100:g}, "
            f"or give scale = {{ {name} = 0.01 }} for this file in the fit's TOML.",
        )
    table.note(
        f"the {name} of {counted(len(huge), 'row')} is over {LARGEST_RELATIVE_ERROR:.0%}, so such "
        "a row has almost no weight. Check that it is not a standard deviation",
        [table.rows[i] for i in huge],
    )


def _stated_spread(
    row: Observation, stated: Mapping[str, float], source: ObservationSource
) -> float:
    """NaN if the row states no error, or one for which its family has no use."""
    if not stated:
        if row.kind == "trend":
            raise InputError("this trend needs an error: sigma or sd.")
        return math.nan
    ((column, error),) = stated.items()
    spread = _converted(row, column, error)
    if spread is None:
        return math.nan
    for name, least_error in source.least_error.items():
        floor = _converted(row, name, least_error)
        above_floor = _converted(row, name, 1.001 * least_error)
        if floor is not None and above_floor is not None:
            is_precision = above_floor < floor  # as beta's spread is
            spread = min(spread, floor) if is_precision else max(spread, floor)
    if error < 0 or not _SMALLEST_SPREAD <= spread < 1e100:
        raise InputError(
            f"{column} is {error:g}, but an error must be clearly above zero, and possible for "
            f"{row.family} errors."
        )
    return spread


def _converted(row: Observation, column: str, error: float) -> float | None:
    family, is_trend = row.family, row.kind == "trend"
    if column == "dispersion":
        return error if family.dispersion else None
    if column == "cv" and is_trend:
        raise InputError("a trend has no cv. Give its error as sd or sigma.")
    return family.spread_from(column, error, row.value + is_trend)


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
