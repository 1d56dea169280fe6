"""Where a conditioned model stands at the end of its past, and how well that is known."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.fitting.problem import Problem
from krillfit.fitting.profiling import require_unchanged
from krillfit.inference.effects.inner import InnerFailure
from krillfit.inference.effects.laplace import LaplaceObjective
from krillfit.inference.objective.parameters import places_by_name
from krillfit.projection.study import Conditioned


class LastState:
    """Random effects are drawn from Laplace's approximation to their density, given the data."""

    def __init__(self, problem: Problem, x: Floats, effects: Floats | None = None) -> None:
        """`effects` are a guess at their mode at `x`."""
        self._problem, self._x, self._objective = problem, x, problem.objective
        self._places = places_by_name(problem.space.names)
        if isinstance(self._objective, LaplaceObjective):
            try:
                self._nll, self._mode = self._objective.settled(x, effects)
            except InnerFailure as failure:
                raise InputError(f"the random effects cannot be drawn, as {failure}.") from None

    def checked(self, nll: float) -> "LastState":
        has_effects = bool(self._problem.model.random)
        require_unchanged(self._nll if has_effects else self._objective.value(self._x), nll)
        return self

    def conditioned(
        self, number: int, seed: list[int] | None, x: Floats | None = None
    ) -> Conditioned:
        """With no seed, the effects are their most likely ones."""
        problem, x = self._problem, self._x if x is None else x
        values = np.array(list(problem.space.values(x).values()))
        run = functools.partial(self._run, x, seed)
        return Conditioned(
            problem.model, self._places, values, run, number, problem.config.has_own_model
        )

    def _run(self, x: Floats, seed: list[int] | None) -> tuple[Mapping[str, Floats], Any]:
        objective = self._objective
        if not isinstance(objective, LaplaceObjective):
            return {}, objective.details(x).output
        mode = self._mode
        if x is not self._x and objective.inner.is_costly:  # the best fit's spread serves for all
            mode = mode._replace(effects=objective.likeliest_for_draw(x))
        elif x is not self._x:
            mode = objective.mode(x)
        effects = mode.effects
        if seed is not None:
            effects = mode.drawn(np.random.default_rng(seed).standard_normal(len(effects)))
        return objective.structure.unpacked(np.asarray(effects)), objective.at(x, effects).output
