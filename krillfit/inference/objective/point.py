"""The objective at one set of parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krillfit.core.model import Floats
from krillfit.inference.objective.sparsity import Slopes


class Point(NamedTuple):
    """The model at `x`, with first derivatives. `nll` is infinite where it cannot be used."""

    x: Floats
    nll: float
    terms: Floats  # nll is half their sum of squares
    jacobian: Floats
    quantities: Floats  # in the order of the index, then the margins
    sensitivities: Floats | Slopes  # either gives its rows as an array

    @property
    def gradient(self) -> Floats:
        return self.terms @ self.jacobian

    def without_slopes(self) -> "Point":
        """To keep, since a thousand Jacobians of a large model would fill the memory."""
        none = np.empty((0, len(self.x)))
        return Point(self.x, self.nll, self.terms.copy(), none, self.quantities.copy(), none)


Evaluate = Callable[[Floats], Point]
