"""Observations as arrays, and each one's part of −lnL. All of this is pure JAX."""

import operator
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from krillfit.core.model import Flags, Floats, Integers
from krillfit.likelihood.families import FAMILIES, LOGNORMAL, ErrorFamily, Rows
from krillfit.likelihood.families.own import OwnFamilies

KINDS = ("abundance", "index", "trend")


class Observations(NamedTuple):
    """Arrays with an entry a row. A trend's value is 1 + its rate."""

    rows: Rows
    family: Integers  # its place in `families`
    weight: Floats  # multiplies the row's part of −lnL; 0 leaves the row out
    effort: Floats  # multiplies the model's value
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
    own_families: OwnFamilies = OwnFamilies()
    shapes: tuple[Integers, ...] = ()  # the places of those families' parameters, as above

    @property
    def families(self) -> list[ErrorFamily]:
        return [*FAMILIES.values(), *self.own_families.members]

    def with_shapes(self, values: tuple[Any, ...]) -> "Observations":
        """With the values of the parameters of a user's families in its rows."""
        return self._replace(rows=self.rows._replace(shapes=values))


@dataclass(frozen=True)
class Design:
    """What is compiled in of the observations."""

    size: int
    members: tuple[tuple[ErrorFamily, tuple[int, ...]], ...]  # each family, with its rows
    index_rows: tuple[int, ...]
    has_effort: bool
    has_trend: bool
    spread_varies: bool
    shapes: int

    @classmethod
    def of(cls, observed: Observations) -> "Design":
        members = [
            (each, np.flatnonzero(observed.family == i)) for i, each in enumerate(observed.families)
        ]
        places = np.array([observed.dispersion, observed.extra_sigma, observed.correlation])
        return cls(
            size=len(observed.weight),
            members=tuple((each, tuple(rows.tolist())) for each, rows in members if len(rows)),
            index_rows=tuple(np.flatnonzero(observed.is_index).tolist()),
            has_effort=bool(np.any(observed.effort != 1)),
            has_trend=bool(observed.span.any()),
            spread_varies=bool(np.any(places >= 0)),
            shapes=len(observed.shapes),
        )

    @property
    def has_index(self) -> bool:
        return bool(self.index_rows)

    @property
    def has_closed_form_scales(self) -> bool:
        return all(family.has_closed_form_scale for family, _ in self.of_indices().families())

    def of_indices(self) -> "Design":
        """The design of the indices' rows alone."""
        members = [
            (family, tuple(np.flatnonzero(np.isin(self.index_rows, rows)).tolist()))
            for family, rows in self.members
        ]
        size = len(self.index_rows)
        kept = tuple((family, rows) for family, rows in members if rows)
        return replace(self, size=size, members=kept, index_rows=tuple(range(size)))

    def families(self) -> Iterator[tuple[ErrorFamily, Any]]:
        """Each family, with the index of its rows."""
        if len(self.members) > 1:
            yield from ((family, np.array(rows)) for family, rows in self.members)
        else:
            yield self.members[0][0] if self.members else LOGNORMAL, slice(None)

    def each(self, method: str, rows: Rows, *arrays: Any, xp: Any = jnp, **shared: Any) -> Any:
        """Call each family's `method` on its own rows, and put the answers in the rows' order."""
        answers = []
        for family, own in self.families():
            arguments = jax.tree.map(operator.itemgetter(own), (rows, *arrays))
            answers.append(getattr(family, method)(*arguments, **shared))
        if len(answers) == 1:
            return answers[0]
        order = np.argsort(np.concatenate([rows for _, rows in self.members]))
        return jax.tree.map(lambda *parts: xp.concatenate(parts)[order], *answers)

    @property
    def slots(self) -> int:
        """How many rows of a least-squares problem stand for one observation."""
        return 1 + self.spread_varies + self.shapes

    def squares(self) -> Flags:
        """Which of those rows give their part of −lnL as exactly half a square."""
        is_square = np.zeros(self.size * self.slots, bool)
        for family, own in self.families():
            is_square[: self.size][own] = family.is_gaussian and not self.spread_varies
        return is_square


class Comparison(NamedTuple):
    """Each observation set against the model."""

    expected: Any  # with any effort, and an index's scale
    dispersion: Any  # with any extra_sigma
    correlation: Any
    location: Any  # this and the spread are given all earlier rows
    spread: Any
    nll: Any  # weighted
    scale_information: Any  # for each series, the curvature of −lnL in ln(scale), or 0
    shapes: tuple[Any, ...] = ()  # the parameters of a user's families

    @property
    def scale_volume(self) -> jax.Array:
        """What −lnL gains when each index's ln(scale) is integrated out, and not plugged in."""
        is_index = self.scale_information > 0
        return jnp.sum(jnp.log(jnp.where(is_index, self.scale_information / (2 * np.pi), 1))) / 2


def weighted_nll(design: Design, observed: Observations, location: Any, spread: Any) -> jax.Array:
    return observed.weight * design.each("nll", observed.rows, location, spread)


def linearised(design: Design, observed: Observations, comparison: Comparison) -> jax.Array:
    """Scores r, whose Jacobian is the R for which rᵀR is the gradient and RᵀR near the Hessian.

    R is the Jacobian of each location, ln(spread) and shape, times the root of its Fisher weight.
    """

    def total(location: jax.Array, log_spread: jax.Array, *shapes: jax.Array) -> jax.Array:
        shaped = observed.with_shapes(shapes)
        return weighted_nll(design, shaped, location, jnp.exp(log_spread)).sum()

    moving = [comparison.location, jnp.log(comparison.spread), *comparison.shapes]
    held = jax.lax.stop_gradient(moving)
    slopes = jax.grad(total, tuple(range(len(moving))))(*held)
    rows = observed.rows._replace(shapes=tuple(held[2:]))
    weights = [*design.each("information", rows, held[0], jnp.exp(held[1]))]
    weights += [slope**2 for slope in slopes[2:]]  # on average, that is the information
    scores = []
    for slot in range(len(moving)):
        if slot == 1 and not design.spread_varies:
            continue
        root = jnp.sqrt(weights[slot] * observed.weight)
        value = slopes[slot] / jnp.where(root > 0, root, 1)
        # The second term is zero, and only gives the score its derivative.
        scores.append(value + root * (moving[slot] - held[slot]))
    return jnp.concatenate(scores)


def constants(design: Design, observed: Observations) -> Floats:
    """What each row's part of −lnL leaves out of its whole density."""
    return observed.weight * design.each("constant", observed.rows, xp=np)
