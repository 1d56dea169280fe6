"""The options of `project`, checked and gathered into a request."""

import math
import numbers
from pathlib import Path
from typing import Any

from krillfit.core.errors import InputError
from krillfit.core.rules import Rule
from krillfit.core.study import Request
from krillfit.inputs.rule_files import read_rule
from krillfit.projection.sources import several
from krillfit.projection.strategies import StrategyFile

_MOST_LEVELS = 200
_MOST_CATCH, _MOST_GAMMA = 1e10, 10


def request_of(
    *,
    catch: Any,
    gamma: Any,
    allocation: Any,
    rule: Any,
    years: int | None,
    strategy_file: StrategyFile | None,
    risk: float | None,
    risk_groups: Any,
    decision_rule: bool,
) -> Request:
    """Each of the first four, and `risk_groups`, is one value or several."""
    groups = [name.strip() for text in several(risk_groups) for name in str(text).split(",")]
    if groups and risk is None:
        raise InputError("--risk-groups names the groups that --risk is for, so give --risk too.")
    return Request(
        catches=_levels("catch", catch, _MOST_CATCH),
        gammas=_levels("gamma", gamma, _MOST_GAMMA),
        allocations=[str(one) for one in several(allocation)],
        rules=[_rule(one) for one in several(rule)],
        years=years,
        strategies=[entry.name for entry in strategy_file.entries] if strategy_file else (),
        risk=risk,
        risk_groups=groups,
        decision_rule=bool(decision_rule),
    )


def _rule(given: Any) -> str | Rule:
    """A function, the rule in a .py file, or the name of a rule."""
    if callable(given):
        return given
    return read_rule(Path(given).expanduser()) if Path(given).suffix == ".py" else str(given)


def _levels(name: str, given: Any, most: float) -> list[float]:
    values = several(given)
    if len(values) > _MOST_LEVELS:
        raise InputError(f"give at most {_MOST_LEVELS} values of {name}, not {len(values):,}.")
    for value in values:
        is_number = isinstance(value, numbers.Real) and math.isfinite(value)
        if not (is_number and 0 <= value <= most):
            raise InputError(f"{name} is {value}, but must be a number from 0 to {most:,.0f}.")
    return list(dict.fromkeys(map(float, values)))
