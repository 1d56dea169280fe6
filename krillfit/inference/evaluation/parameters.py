"""Named parameters, and the one place where they become a vector."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from krillfit.core.errors import InputError, unknown
from krillfit.core.model import Floats, Parameter
from krillfit.likelihood.priors import prior_of

# A bound that is left out is this factor from the start on the log scale. On the linear scale it is
# this many times the start's size away.
_FAR_FACTOR, _FAR_SIZES = 1e6, 1e3
_NEAR = 2  # on the log scale, or in sizes of the start


class ParameterSpace:
    """All of a fit's parameters. The free ones form the vector `x`, each on its own scale."""

    def __init__(self, parameters: Sequence[Parameter]) -> None:
        as_given = {p.name: p for p in parameters}
        self.declared = tuple(parameters)  # without the bounds that were left out
        self.parameters = parameters = tuple(map(_with_bounds, parameters))
        self.names = tuple(p.name for p in parameters)
        for name, count in Counter(self.names).items():
            if count > 1:
                raise InputError(f"the parameter {name} is declared {count} times.")
        declared = dict(zip(self.names, parameters, strict=True))
        leaders = [_leader(p, declared) for p in parameters]
        for parameter, leader in zip(parameters, leaders, strict=True):
            check_parameter(parameter)
            _check_tie(parameter, leader)

        self.free = tuple(p for p in parameters if p.free and p.tie is None)
        self.free_names = tuple(p.name for p in self.free)
        position = {name: i for i, name in enumerate(self.free_names)}
        # For each parameter, its place in x, or -1 where it takes its fixed value.
        self.places = tuple(position.get(leader.name, -1) for leader in leaders)
        self.fixed = np.array([math.nan if p.start is None else p.start for p in leaders], float)
        self.is_log = np.array([p.scale == "log" for p in self.free], bool)
        self.phases = np.array([p.phase for p in self.free], int)
        self._bounds = np.array([(p.lower, p.upper) for p in self.free], float).reshape(-1, 2).T
        self.lower, self.upper = (self._to_working(bound) for bound in self._bounds)
        self.width = self.upper - self.lower
        start = self._to_working(self.fixed[[self.names.index(n) for n in self.free_names]])
        self.start = np.where(np.isnan(start), (self.lower + self.upper) / 2, start)

        # Random starts come from between the bounds, or from near the start if one is left out.
        given = [as_given[name] for name in self.free_names]
        near = _NEAR * np.where(self.is_log, 1, np.maximum(np.abs(self.start), 1))
        lowest = np.where([math.isinf(p.lower) for p in given], self.start - near, -np.inf)
        highest = np.where([math.isinf(p.upper) for p in given], self.start + near, np.inf)
        self.likely = np.maximum(lowest, self.lower), np.minimum(highest, self.upper)

    def _to_working(self, natural: Floats) -> Floats:
        return np.log(natural, out=natural.copy(), where=self.is_log)

    def vector(self, values: Mapping[str, float]) -> Floats:
        natural = np.array([values[name] for name in self.free_names], float)
        return self._to_working(np.clip(natural, *self._bounds))

    def natural(self, x: Floats) -> Floats:
        """The free parameters in their own units. One on a bound equals that bound exactly."""
        values = np.clip(np.exp(x, out=x.copy(), where=self.is_log), *self._bounds)
        return np.select([x <= self.lower, x >= self.upper], list(self._bounds), values)

    def values(self, x: Floats) -> dict[str, float]:
        natural = self.natural(x)
        return {
            name: float(natural[place] if place >= 0 else fixed)
            for name, place, fixed in zip(self.names, self.places, self.fixed, strict=True)
        }


def _with_bounds(p: Parameter) -> Parameter:
    """The solvers work between bounds, so any that is left out is put far from the start."""
    if not p.free or p.tie or p.start is None or not math.isinf(p.upper - p.lower):
        return p
    if p.scale == "log":
        if not p.start > 0:
            raise InputError(f"{p.name} is on the log scale, so its start must be positive.")
        lower, upper = p.start / _FAR_FACTOR, p.start * _FAR_FACTOR
    else:
        reach = _FAR_SIZES * max(abs(p.start), 1)
        lower, upper = p.start - reach, p.start + reach
    return dataclasses.replace(
        p,
        lower=max(lower, p.domain[0]) if math.isinf(p.lower) else p.lower,
        upper=min(upper, p.domain[1]) if math.isinf(p.upper) else p.upper,
    )


def check_parameter(p: Parameter) -> None:
    low, high = p.domain
    if p.start is not None and not (math.isfinite(p.start) and low <= p.start <= high):
        raise InputError(f"{p.name} = {p.start:g} is impossible: it must be {_range(p.domain)}.")
    if p.scale not in ("linear", "log"):
        raise InputError(f"{p.name}: " + unknown("scale", str(p.scale), ["linear", "log"]))
    if not p.free or p.tie is not None:
        return
    bounds = f"[{p.lower:g}, {p.upper:g}]"
    if not (math.isfinite(p.lower) and math.isfinite(p.upper)):
        raise InputError(f"{p.name} is estimated, so it needs a start, or finite bounds.")
    if p.lower >= p.upper:
        raise InputError(f"{p.name} has the bounds {bounds}: lower must be less than upper.")
    if p.lower < low or p.upper > high:
        raise InputError(f"{p.name} has the bounds {bounds}, but it must be {_range(p.domain)}.")
    if p.scale == "log" and p.lower <= 0:
        raise InputError(f"{p.name} is on the log scale, so its bounds {bounds} must be positive.")
    prior_of(p)
    if p.start is not None and not p.lower <= p.start <= p.upper:
        raise InputError(
            f"{p.name} starts at {p.start:g}, outside its bounds {bounds}. "
            "Move the start, or widen the bounds under [parameters] in the fit's TOML."
        )


def _range(domain: tuple[float, float]) -> str:
    low, high = domain
    if math.isinf(high):
        return "a finite number" if math.isinf(low) else f"finite and at least {low:g}"
    return f"between {low:g} and {high:g}"


def _leader(parameter: Parameter, declared: Mapping[str, Parameter]) -> Parameter:
    """The parameter at the end of a chain of ties."""
    chain = [parameter.name]
    while parameter.tie is not None:
        if parameter.tie not in declared:
            problem = unknown("parameter", parameter.tie, declared)
            raise InputError(f"{parameter.name} is tied to an {problem}")
        if parameter.tie in chain:
            raise InputError(f"the ties form a circle: {' → '.join([*chain, parameter.tie])}.")
        chain.append(parameter.tie)
        parameter = declared[parameter.tie]
    return parameter


def _check_tie(follower: Parameter, leader: Parameter) -> None:
    reach = (leader.lower, leader.upper) if leader.free else (leader.start,)
    low, high = follower.domain
    for value in reach:
        if value is None and follower.start is not None and follower is not leader:
            raise InputError(f"{follower.name} is tied to {leader.name}, which has no value.")
        if value is not None and follower is not leader and not low <= value <= high:
            raise InputError(
                f"{follower.name} must be {_range(follower.domain)}, "
                f"but is tied to {leader.name}, which can be {value:g}."
            )
