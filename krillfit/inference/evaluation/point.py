"""The objective near one set of parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from krillfit.core.model import Flags, Floats
from krillfit.inference.evaluation.sparsity import Slopes

_FLATTEST = 1e-8  # the least curvature that a Hessian is given, over the whole width of the bounds


class Point(NamedTuple):
    """Near `x`, −lnL changes by |root·d + scores|²/2 − |scores|²/2 over a step d.

    So scoresᵀ·root is the gradient, and rootᵀ·root stands for the Hessian.
    """

    x: Floats
    nll: float  # infinite where the model cannot be used
    parts: Floats  # of −lnL: each observation's, and then each term's
    scores: Floats
    root: Floats
    is_square: Flags  # the rows that are half their score's square, with `root` its Jacobian
    quantities: Floats  # in the order of the index, then the margins
    sensitivities: Floats | Slopes  # either gives its rows as an array

    @classmethod
    def failed(cls, x: Floats, parts: Floats, quantities: Floats) -> "Point":
        """Where −lnL has no value and no slopes."""
        size = len(x)
        return cls(
            x=x,
            nll=np.inf,
            parts=parts,
            scores=np.zeros(size),
            root=np.full((size, size), np.nan),
            is_square=np.zeros(size, bool),
            quantities=quantities,
            sensitivities=np.zeros((len(quantities), size)),
        )

    @property
    def gradient(self) -> Floats:
        return self.scores @ self.root

    def rise(self, step: Floats) -> float:
        """What the local model expects of −lnL."""
        change = self.root @ step
        return self.scores @ change + change @ change / 2  # type: ignore[return-value]

    def with_rows(self, scores: Floats, root: Floats, *, are_squares: bool) -> "Point":
        return self._replace(
            scores=np.append(self.scores, scores),
            root=np.vstack([self.root, root]),
            is_square=np.append(self.is_square, np.full(len(scores), are_squares)),
        )

    def without_rows(self, count: int) -> "Point":
        """Less its last rows, and with −lnL the sum of its parts again."""
        kept = slice(len(self.scores) - count)
        return self._replace(
            nll=self.parts.sum(),
            scores=self.scores[kept],
            root=self.root[kept],
            is_square=self.is_square[kept],
        )

    def without_slopes(self) -> "Point":
        """To keep, since a thousand Jacobians of a large model would fill the memory."""
        none = np.empty((0, len(self.x)))
        return self._replace(
            parts=self.parts.copy(),
            scores=np.empty(0),
            root=none,
            is_square=self.is_square[:0],
            quantities=self.quantities.copy(),
            sensitivities=none,
        )


def rows_of(gradient: Floats, hessian: Floats, width: Floats) -> tuple[Floats, Floats]:
    """The scores r and root R for which Rᵀr is this gradient, and RᵀR this Hessian.

    The Hessian is scaled to a unit diagonal, and its eigenvalues are then made positive.
    """
    if not (np.isfinite(gradient).all() and np.isfinite(hessian).all()):
        return np.full_like(gradient, np.nan), np.full_like(hessian, np.nan)
    sizes = np.sqrt(np.abs(np.diag(hessian)) + width**-2.0)
    curvatures, axes = np.linalg.eigh(hessian / np.outer(sizes, sizes))
    floor = _FLATTEST * np.sum((axes / (sizes * width)[:, np.newaxis]) ** 2, axis=0)
    roots = np.sqrt(np.maximum(np.abs(curvatures), floor))
    return gradient / sizes @ axes / roots, roots[:, np.newaxis] * axes.T * sizes


Evaluate = Callable[[Floats], Point]
