"""Where a model's margins and anchors are among its quantities.

A *margin* is a quantity that must not be negative. An *anchor* is a positive quantity that makes a
better coordinate than the parameter that it is paired with. Together they are the *auxiliary
quantities*, which a descent uses to measure and to bend its steps.
"""

from collections.abc import Mapping

from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Model
from krillfit.inference.evaluation.parameters import ParameterSpace
from krillfit.inference.evaluation.quantities import QuantityIndex


def anchor_rows(
    anchors: Mapping[str, str],
    model: Model,
    space: ParameterSpace,
    index: QuantityIndex,
    first_margin: int,
) -> dict[str, int]:
    """For each anchored parameter, the row of its anchor among the quantities."""
    rows = {}
    for parameter, text in anchors.items():
        if parameter not in space.names:
            raise InputError("the model anchors an " + unknown("parameter", parameter, space.names))
        if text in model.margins:
            rows[parameter] = first_margin + model.margins.index(text)
            continue
        found = index.find(text)
        if len(found) > 1 or len(found[0].numerator) > 1 or found[0].denominator:
            raise InputError(
                f"the anchor '{text}' must be one derived value, or one area in one year."
            )
        rows[parameter] = found[0].numerator[0]
    return rows
