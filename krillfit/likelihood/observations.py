"""Observations as arrays, and how each is set against the model. All of this is pure JAX."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Flags, Floats, Integers
from krillfit.likelihood.families import FAMILIES, LOGNORMAL, Family, Rows

KINDS = ("abundance", "index", "trend")
_SCALE_STEPS = 60


class Observations(NamedTuple):
    """Arrays with an entry a row. A trend's value is 1 + its rate."""

    rows: Rows
    family: Integers  # its place in FAMILIES
    weight: Floats  # multiplies the row's part of −lnL; 0 leaves the row out
    is_index: Flags
    span: Floats  # the years that a trend covers, and 0 for the other kinds
    series: Integers
    # Places among the parameters, or -1.
    dispersion: Integers
    extra_sigma: Integers
    correlation: Integers
    # Trajectory cells[k] is added to total owners[k]. Row i has totals i and n + i: its
    # abundance in its first and last year.
    cells: Integers
    owners: Integers


@dataclass(frozen=True)
class Design:
    """What is compiled in of the observations."""

    size: int
    members: tuple[tuple[str, tuple[int, ...]], ...]  # each family, with its rows
    has_index: bool
    has_trend: bool
    spread_varies: bool

    @classmethod
    def of(cls, observed: Observations) -> "Design":
        members = [(name, np.flatnonzero(observed.family == i)) for i, name in enumerate(FAMILIES)]
        places = np.array([observed.dispersion, observed.extra_sigma, observed.correlation])
        return cls(
            len(observed.weight),
            tuple((name, tuple(rows.tolist())) for name, rows in members if len(rows)),
            bool(observed.is_index.any()),
            bool(observed.span.any()),
            bool(np.any(places >= 0)),
        )

    def families(self) -> Iterator[tuple[Family, Any]]:
        """Each family, with the index of its rows."""
        if len(self.members) > 1:
            yield from ((FAMILIES[name], np.array(rows)) for name, rows in self.members)
        else:
            yield FAMILIES[self.members[0][0]] if self.members else LOGNORMAL, slice(None)

    def each(self, method: Callable[..., Any], rows: Rows, *arrays: Any, xp: Any = jnp) -> Any:
        """`method(family, rows, *arrays)` for each family's rows, put back in the rows' order."""
        answers = [
            method(family, *jax.tree.map(lambda array, own=own: array[own], (rows, *arrays)))
            for family, own in self.families()
        ]
        if len(answers) == 1:
            return answers[0]
        order = np.argsort(np.concatenate([rows for _, rows in self.members]))
        return jax.tree.map(lambda *parts: xp.concatenate(parts)[order], *answers)

    @property
    def slots(self) -> int:
        """How many rows of a least-squares problem stand for one observation."""
        return 1 + self.spread_varies

    def squares(self) -> Flags:
        """Which of those rows give their part of −lnL as exactly half a square."""
        is_square = np.zeros(self.size * self.slots, bool)
        for family, own in self.families():
            is_square[: self.size][own] = family.is_gaussian and not self.spread_varies
        return is_square


class Comparison(NamedTuple):
    """Each observation set against the model."""

    expected: Any  # with an index's scale
    dispersion: Any  # with any extra_sigma
    correlation: Any
    location: Any  # this and the spread are given all earlier rows
    spread: Any
    nll: Any  # weighted
    scale_information: Any  # for each series, the curvature of −lnL in ln(scale), or 0

    @property
    def scale_volume(self) -> jax.Array:
        """What −lnL gains when each index's ln(scale) is integrated out, and not plugged in."""
        is_index = self.scale_information > 0
        return jnp.sum(jnp.log(jnp.where(is_index, self.scale_information / (2 * np.pi), 1))) / 2


def compare(
    design: Design, observed: Observations, trajectories: jax.Array, parameters: jax.Array
) -> Comparison:
    rows = observed.rows
    totals = jax.ops.segment_sum(trajectories[observed.cells], observed.owners, 2 * design.size)
    expected, last = totals.reshape(2, design.size)
    if design.has_trend:
        is_trend = observed.span > 0
        first, last = (jnp.log(jnp.where(is_trend, end, 1)) for end in (expected, last))
        growth = jnp.exp((last - first) / jnp.where(is_trend, observed.span, 1))
        expected = jnp.where(is_trend, growth, expected)

    def parameter(places: Integers, otherwise: Any) -> jax.Array:
        return jnp.where(places >= 0, parameters[places], otherwise)

    dispersion, correlation = jnp.asarray(rows.stated), jnp.zeros(design.size)
    if design.spread_varies:
        own, extra = parameter(observed.dispersion, dispersion), parameter(observed.extra_sigma, 0)
        dispersion, correlation = jnp.sqrt(own**2 + extra**2), parameter(observed.correlation, 0)

    def against(expected: jax.Array) -> Comparison:
        arrays = (expected, dispersion, correlation)
        location, spread = design.each(lambda family, *own: family.locate(*own), rows, *arrays)
        nll = _nll(design, observed, location, spread)
        return Comparison(*arrays, location, spread, nll, jnp.zeros(design.size))

    return (
        _scaled(design, observed, against, expected, dispersion)
        if design.has_index
        else against(expected)
    )


def _nll(design: Design, observed: Observations, location: Any, spread: Any) -> jax.Array:
    own = design.each(lambda family, *own: family.nll(*own), observed.rows, location, spread)
    return observed.weight * own


def _scaled(
    design: Design,
    observed: Observations,
    against: Callable[[jax.Array], Comparison],
    expected: jax.Array,
    dispersion: jax.Array,
) -> Comparison:
    """The comparison with each index at its best scale, which Newton's method finds."""

    def summed(values: Any) -> jax.Array:
        return jax.ops.segment_sum(observed.is_index * values, observed.series, design.size)

    def at(log_scale: jax.Array) -> Comparison:
        return against(expected * jnp.exp(observed.is_index * log_scale[observed.series]))

    def newton(log_scale: jax.Array) -> tuple[jax.Array, jax.Array]:
        gradient = jax.grad(lambda each: at(each).nll.sum())
        slope, bend = jax.jvp(gradient, (log_scale,), (jnp.ones_like(log_scale),))
        return log_scale - slope / jnp.maximum(bend, jnp.abs(slope) + 1e-300), bend

    # For lognormal errors this is the answer: the precision-weighted mean of the log residuals.
    is_lognormal = [name for name, _ in design.members] == [LOGNORMAL.name]
    is_usable = observed.is_index & (observed.rows.value > 0) & (is_lognormal | (expected > 0))
    precision = is_usable * observed.weight / (dispersion**2 if is_lognormal else 1)
    ratios = jnp.where(is_usable, observed.rows.value, 1) / jnp.where(is_usable, expected, 1)
    information = summed(precision)
    log_scale = summed(precision * jnp.log(ratios)) / jnp.where(information > 0, information, 1)
    if not is_lognormal:
        log_scale = jax.lax.fori_loop(0, _SCALE_STEPS, lambda _, s: newton(s)[0], log_scale)
        # Two more steps from the answer, held constant, carry its first three derivatives.
        log_scale, information = newton(newton(jax.lax.stop_gradient(log_scale))[0])
    return at(log_scale)._replace(scale_information=information)


def linearised(design: Design, observed: Observations, comparison: Comparison) -> jax.Array:
    """Scores r, whose Jacobian is the R for which rᵀR is the gradient and RᵀR near the Hessian.

    R is the Jacobian of each location and ln(spread), times the root of its Fisher weight.
    """
    moving = [comparison.location, jnp.log(comparison.spread)]
    location, log_spread = held = jax.lax.stop_gradient(moving)
    slopes = jax.grad(lambda a, b: _nll(design, observed, a, jnp.exp(b)).sum(), (0, 1))(*held)
    weights = design.each(
        lambda family, *own: family.information(*own), observed.rows, location, jnp.exp(log_spread)
    )
    scores = []
    for slot in range(design.slots):
        root = jnp.sqrt(weights[slot] * observed.weight)
        scores.append(
            slopes[slot] / jnp.where(root > 0, root, 1) + root * (moving[slot] - held[slot])
        )
    return jnp.concatenate(scores)


def constants(design: Design, observed: Observations) -> Floats:
    """What each row's part of −lnL leaves out of its whole density."""
    return observed.weight * design.each(
        lambda family, own: family.constant(own), observed.rows, xp=np
    )
