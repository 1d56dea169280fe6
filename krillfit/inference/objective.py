"""The objective that every solver sees: −lnL as a function of the vector x of free parameters.

It gives a value, a gradient, or a `Point` with a local quadratic model. Each method compiles only
what that one needs. If the model has random effects, the component `effects` integrates them out.
"""

import contextlib
import copy
import functools
import math
from collections.abc import Callable, Collection, Iterator
from typing import Any, Self

import jax
import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.interleaving import THREADS
from krillfit.core.labels import Trajectories
from krillfit.core.model import Flags, Floats, Integers, Parameter
from krillfit.inference.effects.laplace import VOLUME, Laplace
from krillfit.inference.evaluation.anchors import Anchors, landing
from krillfit.inference.evaluation.auxiliaries import anchor_rows
from krillfit.inference.evaluation.functions import FEW_DIRECTIONS, compiled_functions
from krillfit.inference.evaluation.joint import PRIORS, Evaluation, evaluate, separated
from krillfit.inference.evaluation.parameters import ParameterSpace
from krillfit.inference.evaluation.point import Point, rows_of
from krillfit.inference.evaluation.quantities import Quantity, QuantityIndex
from krillfit.inference.evaluation.sparsity import (
    DIRECTIONS,
    Pattern,
    Slopes,
    may_save_work,
    whole_jacobian,
)
from krillfit.inference.evaluation.tracing import TracedModel
from krillfit.likelihood.observations import Observations, constants

_WORTH_THREADS = 10_000  # slopes in one run. Under that, most of the time goes in Python.
INSET = 1e-12  # of the width of the bounds


class Objective:
    """−lnL and every model quantity, as functions of the vector of free parameters."""

    def __init__(
        self,
        traced: TracedModel,
        space: ParameterSpace,
        observations: Observations,
        *,
        count_priors: bool = False,
        keep_assumed: bool = True,
    ) -> None:
        """Unless it is to `keep_assumed`, a point may break the model's assumed margins."""
        model = traced.model
        self.model, self.space, self.observations = model, space, observations
        self.structure, self.arguments = separated(
            traced, space, observations, count_priors=count_priors
        )
        self._functions = compiled_functions(self.structure)
        self._is_square = self.structure.design.squares()
        self.terms = [*traced.terms, *([PRIORS] if self.structure.priors else [])]

        derived = [
            f"{key}[{label}]" if key in model.derived else key
            for key in self.structure.derived_keys
            for label in model.derived.get(key, [""])
        ]
        for clash in sorted(set(derived) & set(space.names)):
            raise InputError(f"the model has both a parameter and a derived value {clash}.")
        aliases = {alias: p.name for p in space.parameters for alias in p.aliases}
        self.labels = Trajectories(model)
        self.index = QuantityIndex(self.labels, space.names, derived, aliases)
        self._find_auxiliaries(self.labels.size + len(space.names) + len(derived))
        self.is_kept = np.array(
            [keep_assumed or margin not in model.assumed for margin in model.margins], bool
        )

        self.effects: Laplace | None = None
        if model.random:
            if model.anchors:
                raise InputError("a model cannot have both anchors and random effects.")
            self.effects = Laplace(self.structure, space, self.arguments)
            self.terms.append(VOLUME)

        self.compiles_descents = False
        self._penalised: Callable[[Point], Point] | None = None
        self._first_pattern: list[Pattern | None] = []  # empty until a slope is asked for
        self._learnt: Pattern | None = None
        self._counters: list[Callable[[], None]] = []  # shared with its copies

    def _find_auxiliaries(self, first_margin: int) -> None:
        model, space = self.model, self.space
        self.margins = np.arange(len(model.margins)) + first_margin
        rows = anchor_rows(model.anchors, model, space, self.index, first_margin)
        for stray in sorted(model.surveyed.keys() - rows.keys()):
            raise InputError(f"the model lists {stray} as surveyed, but gives it no anchor.")
        surveyed = rows | anchor_rows(model.surveyed, model, space, self.index, first_margin)
        free = {name: place for place, name in enumerate(space.free_names) if name in rows}

        def anchors(rows: dict[str, int]) -> Anchors:
            own = tuple(rows[name] for name in free)
            return Anchors(self.structure, tuple(free.values()), own, first_margin)

        self.anchors, self.surveyed = anchors(rows), anchors(surveyed)
        self.auxiliaries = np.array(list(dict.fromkeys([*self.margins, *rows.values()])), int)
        self.is_margin = self.auxiliaries >= first_margin

    # Values at one point.

    def value(self, x: Floats) -> float:
        """−lnL, which is infinite where the model cannot be used."""
        if self.effects:
            return self.local(x).nll
        run = self.details(x)
        nll = run.comparison.nll.sum() + run.terms.sum()
        return self._usable(nll, run.quantities[self.margins])

    def gradient(self, x: Floats) -> tuple[float, Floats]:
        """−lnL and its gradient, in reverse mode where that is quicker and the model allows it."""
        if not (self.effects or self._has_few_directions):
            with contextlib.suppress(ValueError):  # a while_loop has no reverse mode
                (nll, margins), slopes = jax.device_get(self._functions.gradient(x, self.arguments))
                if np.isfinite(slopes).all() or math.isinf(self._usable(nll, margins)):
                    return self._usable(nll, margins), slopes
        point = self.local(x)
        return point.nll, point.gradient if math.isfinite(point.nll) else np.zeros(len(x))

    def local(self, x: Floats) -> Point:
        """−lnL with its gradient and curvature, and every quantity with its slopes."""
        point = self._local(x)
        for advance in self._counters:
            advance()
        if math.isinf(point.nll):
            point = self._with_inner_slopes(point)
        return self._penalised(point) if self._penalised else point

    def details(self, x: Floats, fixed: Floats | None = None) -> Evaluation:
        """All that the dynamics returned, and each observation set against the model.

        `fixed` gives other values to the fixed parameters. Any random effects stay at their mode.
        """
        arguments = self.arguments
        if fixed is not None:
            arguments = arguments._replace(fixed=jax.device_put(fixed))
        if self.effects:
            return self.effects.run_at_mode(x, arguments)
        if not (self._first_pattern and self._has_few_directions):
            return jax.tree.map(np.asarray, self._functions.plain(x, arguments))
        # The function with slopes is compiled already, so it serves.
        directions = np.zeros((len(x) if self._pattern is None else DIRECTIONS, len(x)))
        return jax.tree.map(np.asarray, self._functions.push(x, directions, arguments)[1])

    def outputs(self, x: Floats) -> Floats:
        return self.details(x).quantities

    def landed(self, x: Floats, targets: Floats) -> Floats:
        """`x` with its anchored parameters solved for, or NaN in their place."""
        return np.asarray(landing(self.anchors, x, targets, self.arguments, self.space.width))

    def trace(self, x: jax.Array) -> Evaluation:
        """One run as a pure JAX function, to differentiate, batch or compile."""
        return evaluate(self.structure, x, self.arguments)

    def _local(self, x: Floats) -> Point:
        point = self.effects.point(x) if self.effects else self._point_without_effects(x)
        # The comparison is false for NaN, and keeps RᵀR from overflowing.
        sizes = np.abs(point.scores).max(initial=0), np.abs(point.root).max(initial=0)
        is_sound = all(size < 1e100 for size in sizes)
        return point._replace(nll=self._nll_of(point) if is_sound else math.inf)

    def _point_without_effects(self, x: Floats) -> Point:
        # The outputs are the scores, each observation's −lnL, and then the quantities.
        values, slopes = self._differentiated(x)
        scores = len(self._is_square)
        first = scores + self.structure.design.size
        point = Point(
            x=x,
            nll=math.nan,
            parts=values[scores:first],
            scores=values[:scores],
            root=slopes[:scores],
            is_square=self._is_square,
            quantities=values[first:],
            sensitivities=slopes.after(first) if isinstance(slopes, Slopes) else slopes[first:],
        )
        return self._with_terms(point) if self.terms else point

    def _with_terms(self, point: Point) -> Point:
        for function in self._functions.terms:
            with contextlib.suppress(ValueError):  # a while_loop has no reverse mode
                hessian, (terms, gradient) = jax.device_get(function(point.x, self.arguments))
                if np.isfinite(hessian).all() or not np.isfinite(terms).all():
                    break
        point = point._replace(parts=np.append(point.parts, terms))
        return point.with_rows(*rows_of(gradient, hessian, self.space.width), are_squares=False)

    def _with_inner_slopes(self, point: Point) -> Point:
        """A slope may be infinite on a bound, as that of √x is. The one just inside serves."""
        space, nll = self.space, self._nll_of(point)
        inset = INSET * space.width
        inside = np.clip(point.x, space.lower + inset, space.upper - inset)
        if math.isinf(nll) or np.array_equal(inside, point.x):
            return point
        near = self._local(inside)
        if math.isinf(near.nll):
            return point
        return near._replace(x=point.x, nll=nll, parts=point.parts, quantities=point.quantities)

    def _usable(self, nll: float, margins: Floats) -> float:
        return float(nll) if abs(nll) < 1e200 and (margins >= 0)[self.is_kept].all() else math.inf

    def _nll_of(self, point: Point) -> float:
        return self._usable(point.parts.sum(), point.quantities[self.margins])

    # The Jacobian's pattern, which is learnt from the points that are seen.

    @property
    def _pattern(self) -> Pattern | None:
        """Which outputs each parameter touches, if knowing that saves work."""
        if not self._first_pattern:
            if not self.effects and may_save_work(len(self.space.free)):
                self._learn(self.space.start)
            self._first_pattern.append(self._learnt)
        return self._learnt

    @property
    def _has_few_directions(self) -> bool:
        return self._pattern is not None or len(self.space.free) <= FEW_DIRECTIONS

    def _push(self, x: Floats, directions: Floats) -> Floats:
        return np.asarray(self._functions.push(x, directions, self.arguments)[0])

    def _learn(self, x: Floats) -> tuple[Floats, Floats]:
        """The outputs and their whole Jacobian, from which the pattern is widened."""
        values, slopes = whole_jacobian(self._push, x)
        known = False if self._learnt is None else self._learnt.touched
        pattern = Pattern(known | (slopes != 0), self.space.width, len(self._is_square))
        self._learnt = pattern if pattern.saves_work else None
        return values, slopes

    def _differentiated(self, x: Floats) -> tuple[Floats, Any]:
        if self._pattern is not None:
            return self._pattern.evaluate(self._push, x) or self._learn(x)
        rows = self._push(x, np.eye(len(x)))
        return rows[0], rows[1:].T

    def blocks(self) -> tuple[Integers, Flags]:
        """Each parameter's block, and each block's rows. As far as is known, no two share any."""
        if self.terms or self._pattern is None:
            return np.zeros(len(self.space.free), int), np.ones((1, 1), bool)
        return self._pattern.blocks

    # Copies, none of which compiles anything.

    def with_data(self, observations: Observations, without: Collection[str] = ()) -> Self:
        """The same rows with other values or weights, and `without` some terms."""
        # The copy forgets what was learnt since the start, so no result depends on earlier work.
        _ = self._pattern
        other = copy.copy(self)
        other.observations, other._learnt = observations, self._first_pattern[0]
        weights = np.array([name not in without for name in self.terms if name != VOLUME], float)
        other.arguments = jax.device_put(
            self.arguments._replace(observations=observations, term_weights=weights)
        )
        other.effects = self.effects and self.effects.with_arguments(other.arguments)
        vars(other).pop("constant", None)
        return other

    def with_effects(self, effects: Laplace) -> Self:
        """The same, but following another mode of the random effects."""
        other = copy.copy(self)
        other.effects = effects
        return other

    def with_penalty(self, penalised: Callable[[Point], Point]) -> Self:
        """One whose `local` points have been through this function."""
        other = copy.copy(self)
        other._penalised, other.compiles_descents = penalised, False
        return other

    def forked(self) -> Self:
        """For a search on another thread, whose points must not depend on how the others fare."""
        if self.effects and self.threads > 1:
            return self.with_effects(self.effects.forked())
        return self

    def learn_from(self, fork: Self) -> None:
        """Take over what a finished search has found out."""
        if self.effects and fork.effects:
            self.effects.learn_from(fork.effects)

    # What the solvers need to know of it.

    @property
    def threads(self) -> int:
        """How many searches may use it at once: one, if it learns from the points that it sees."""
        if self.effects:
            return self.effects.threads
        return THREADS if self._pattern is None and self._is_heavy else 1

    @property
    def _is_heavy(self) -> bool:
        return self.labels.size * len(self.space.free) > _WORTH_THREADS

    @property
    def has_long_descents(self) -> bool:
        """Whether it is heavy, has auxiliary quantities, and needs only first derivatives."""
        return len(self.auxiliaries) > 0 and self._is_heavy and not self.terms

    @property
    def difference_step(self) -> float:
        """The shortest step, in standard errors, over which gradients can be compared."""
        return 1e-3 if self.effects else 1e-5

    @property
    def least_nll(self) -> float:
        """A value that −lnL cannot go under."""
        return 0 if self._is_square.all() and not self.terms else -math.inf

    @functools.cached_property
    def constant(self) -> float:
        """What −lnL leaves out of −ln of the whole density."""
        free = self.space.free
        of_priors = sum(
            prior.constant(free[place].lower, free[place].upper)
            for place, prior in self.structure.priors
        )
        return float(constants(self.structure.design, self.observations).sum()) + of_priors

    @contextlib.contextmanager
    def counting(self, advance: Callable[[], None]) -> Iterator[None]:
        """Call `advance` at every point, to show the progress of work that has no other steps."""
        self._counters.append(advance)
        try:
            yield
        finally:
            self._counters.remove(advance)

    def responds_to(self, name: str, x: Floats) -> bool:
        """Whether another value of a fixed parameter would change anything that is reported."""
        place = self.space.names.index(name)

        def outputs(factor: float) -> Floats:
            fixed = self.space.fixed.copy()
            fixed[place] *= factor
            if fixed[place] == 0:  # no factor would move a zero
                fixed[place] = factor - 1
            run = self.details(x, fixed)
            others = np.delete(run.quantities, self.labels.size + place)
            return np.concatenate([others, run.comparison.nll, run.terms])

        given = outputs(1)
        return any(not np.array_equal(outputs(f), given, equal_nan=True) for f in (0.9, 1.1, 0, 2))

    def broken_margins(self, point: Point) -> list[str]:
        kept = point.quantities[self.margins] >= 0
        return [label for label, ok in zip(self.model.margins, kept, strict=True) if not ok]

    def free_parameter(self, quantity: Quantity) -> Parameter | None:
        """The free parameter that `quantity` is, or is tied to, if any."""
        index = quantity.numerator[0] - self.labels.size
        if quantity.denominator or not 0 <= index < len(self.space.places):
            return None
        place = self.space.places[index]
        return self.space.free[place] if place >= 0 else None
