"""How far Laplace's approximation moves the estimates, by importance sampling.

With u = û + L⁻ᵀ·w for standard normal w, the exact likelihood is Laplace's times the mean of the
weights exp(|w|²/2 − [f(u) − f(û)]). The draws come in opposite pairs, w and −w.

An error in −lnL matters only through its slope. So the error is measured a standard error to each
side of the fit, with the same random numbers, and one Newton step gives the estimates' shift.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from krillfit.core.model import Floats
from krillfit.inference.effects.laplace import Laplace

_BATCHES, _PAIRS = 8, 50  # of opposite draws, in each batch
_LEAST_EFFECTIVE = 40  # draws, under which the weights are too uneven to average


class Accuracy(NamedTuple):
    correction: float  # to add to −lnL
    shifts: Floats  # to add to each estimate, in its standard errors
    shift_errors: Floats  # by Monte Carlo
    is_expanded: bool  # whether it comes from the first two cumulants of the log weights


def accuracy(
    laplace: Laplace, x: Floats, spread: Floats, advance: Callable[[], None]
) -> Accuracy | None:
    """None if the weights say nothing.

    `spread` times its own transpose is the covariance of x. `advance` is called for each column.
    """
    space, size = laplace.space, laplace.size
    noise = np.random.default_rng(0).normal(size=(_BATCHES * _PAIRS, size))
    squares, noises = np.sum(noise**2, axis=1) / 2, np.vstack([noise, -noise, np.zeros(size)])

    def log_weights(x: Floats) -> Floats:
        values = laplace.inner.route.densities(laplace.mode(x), noises)
        rises = np.nan_to_num(values[:-1] - values[-1], nan=1e6, posinf=1e6).reshape(2, -1)
        return (squares - rises).reshape(2, _BATCHES, _PAIRS)

    at_fit = log_weights(x)
    is_expanded = 1 / np.sum(softmax(at_fit) ** 2) < _LEAST_EFFECTIVE

    def gains(weights: Floats) -> Floats:
        """ln of the mean weight: with all the batches, and then without each, for a jackknife.

        Uneven weights have no useful mean, so then it is E(ln weight) + var(ln weight)/2. Half the
        difference within a pair gives the odd part of that variance, which is most of it.
        """
        sets = [weights, *(np.delete(weights, batch, 1) for batch in range(_BATCHES))]
        if is_expanded:
            return np.array([each.mean() + np.mean((each[0] - each[1]) ** 2) / 8 for each in sets])
        return np.array([logsumexp(each) - math.log(each.size) for each in sets])

    if abs(gains(at_fit)[0]) > 1 + size / 2:  # no error of the approximation is so large
        return None

    def reach(way: Floats) -> float:
        """The share of this step that the bounds allow, up to all of it."""
        room = np.where(way > 0, space.upper - x, x - space.lower)
        return float(np.min(room[way != 0] / np.abs(way[way != 0]), initial=1))

    slopes = np.zeros((spread.shape[1], _BATCHES + 1))
    for slope, way in zip(slopes, spread.T, strict=True):
        ahead, back = reach(way), reach(-way)
        if ahead + back > 0:
            slope += gains(log_weights(x + ahead * way)) - gains(log_weights(x - back * way))
            slope /= ahead + back
        advance()
    shifts = spread @ slopes / np.maximum(np.linalg.norm(spread, axis=1, keepdims=True), 1e-300)
    jackknife = shifts[:, 1:].std(axis=1) * math.sqrt(_BATCHES - 1)
    return Accuracy(-float(gains(at_fit)[0]), shifts[:, 0], jackknife, bool(is_expanded))
