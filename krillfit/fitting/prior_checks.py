"""Warn where the data contradict a prior."""

from collections.abc import Sequence

import numpy as np

from krillfit.core.findings import Finding, caution
from krillfit.core.model import Floats, Parameter
from krillfit.core.wording import number
from krillfit.fitting.problem import Problem
from krillfit.likelihood.priors import prior_of

# A value conflicts with its prior if the prior gives this chance or less to anything further out,
_TAIL = 1e-3
# and if the prior's density there is under this share of that at its median. A value near a bound
# also has little beyond it, however flat the prior is.
_DENSITY = 0.1


def conflicts(
    parameters: Sequence[Parameter], values: Floats, code: str, what: str
) -> list[Finding]:
    """A warning for each parameter whose value, in its own units, lies far out in its prior."""
    found = []
    for parameter, value in zip(parameters, values, strict=True):
        prior = prior_of(parameter)
        if prior.is_flat:
            continue
        known = prior.distribution(parameter.lower, parameter.upper)
        tail, median = known.tail(value), float(known.quantiles(np.array(0.5)))
        density = known.whole.pdf(value) / known.whole.pdf(median)
        if parameter.scale == "log":
            density *= value / median
        if tail < _TAIL and density < _DENSITY:
            chance = f"only {number(tail, 1)}" if tail > 1e-15 else "under 1e-15"
            text = (
                f"The data conflict with the prior of {parameter.name}. Its {what} is "
                f"{number(value, 3)}, and the prior {prior} gives a chance of {chance} to any "
                "value so far out. The result lies between the two and may suit neither, so check "
                "the prior, the units of the data, and the model."
            )
            found.append(caution(code, text, [parameter.name]))
    return found


def conflicts_in_fit(problem: Problem, x: Floats) -> list[Finding]:
    """Only priors that count in the fit can conflict with it."""
    if not problem.settings["fit_priors"]:
        return []
    return conflicts(problem.space.free, problem.space.natural(x), "prior-conflict", "estimate")
