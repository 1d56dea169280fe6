"""Where a conditioned model stands at the end of its past, and how well that is known.

Without random effects, the parameters fix the last state. With them, the effects u are drawn from
Laplace's approximation to their density given the data: u ~ N(û, H⁻¹), where û is their mode and H
is the Hessian of the joint −lnL there. The model is then run with those effects.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from krillfit.core.errors import InputError
from krillfit.core.model import Floats
from krillfit.core.names import places_by_name
from krillfit.fitting.problem import Problem
from krillfit.fitting.records import require_unchanged
from krillfit.inference.effects.inner import InnerFailure


class LastState:
    def __init__(self, problem: Problem, x: Floats, guess: Floats | None = None) -> None:
        """`x` holds the estimates, and `guess` is near the mode of any random effects there."""
        self.problem, self.x = problem, x
        self.indices = places_by_name(problem.space.names)
        effects = problem.objective.effects
        if effects is not None:
            try:
                self._nll, self._mode = effects.value_and_mode(x, guess)
            except InnerFailure as failure:
                raise InputError(f"the random effects cannot be drawn, as {failure}.") from None

    def require_nll(self, stored: float) -> None:
        """Refuse a model that no longer gives the −lnL that was stored with its estimates."""
        objective = self.problem.objective
        require_unchanged(self._nll if objective.effects else objective.value(self.x), stored)

    def run(
        self, seed: list[int] | None, draw: Floats | None = None
    ) -> tuple[Mapping[str, Floats], Mapping[str, Any]]:
        """The random effects and the model's output, at the estimates or at a `draw` of them.

        With no seed, the effects are at their mode.
        """
        objective, x = self.problem.objective, self.x if draw is None else draw
        effects = objective.effects
        if effects is None:
            return {}, objective.details(x).output

        if draw is None:
            mode = self._mode
        elif effects.inner.is_costly:  # the best fit's Hessian then serves for every draw
            mode = self._mode._replace(effects=effects.likeliest_for_draw(x))
        else:
            mode = effects.mode(x)
        u = mode.effects
        if seed is not None:
            u = mode.drawn(np.random.default_rng(seed).standard_normal(len(u)))
        return objective.structure.unpacked(np.asarray(u)), effects.run_with(x, u).output
