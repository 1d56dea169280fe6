"""A mixture of normals that imitates a posterior, fitted to draws by the EM algorithm."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from krillfit.core.model import Floats
from krillfit.inference.posterior.density import PosteriorMode

MOST_COMPONENTS = 12
_SIZES = (1, 4, MOST_COMPONENTS)
_ITERATIONS = 12
_CORRELATED = 8  # about this many draws of a chain are worth one independent draw


class Mixture(NamedTuple):
    """Each array has a row for each component."""

    log_weights: Any
    means: Any
    roots: Any  # of the covariances
    whiteners: Any  # their inverses
    log_volumes: Any
    guesses: Any  # of the anchored parameters, at the means
    guess_slopes: Any

    def joint(self, draws: Floats) -> Floats:
        """ln(weight × density), as draw × component."""
        squares = [
            np.sum(((draws - mean) @ whitener.T) ** 2, axis=1)
            for mean, whitener in zip(self.means, self.whiteners, strict=True)
        ]
        return self.log_weights - self.log_volumes - np.transpose(squares) / 2

    def log_density(self, draws: Floats) -> Floats:
        return logsumexp(self.joint(draws), axis=1)


def _mixture(weights: Any, means: Any, roots: Any, guesses: Any, slopes: Any) -> Mixture:
    volumes = np.linalg.slogdet(roots)[1] + np.shape(means)[1] * np.log(2 * np.pi) / 2
    parts = (np.log(weights), means, roots, np.linalg.inv(roots), volumes, guesses, slopes)
    return Mixture(*map(np.asarray, parts))


def of_modes(modes: Sequence[PosteriorMode]) -> Mixture:
    centres, roots, guesses, _ = map(np.array, zip(*modes, strict=True))
    slopes = np.zeros((*guesses.shape, centres.shape[1]))
    return _mixture(np.full(len(modes), 1 / len(modes)), centres, roots, guesses, slopes)


def blended(main: Mixture, other: Mixture, share: float, size: int) -> Mixture:
    """`other` gets `share` of the weight. Components of no weight make the number up to `size`."""
    spare = size - len(main.means) - len(other.means)
    weights = [main.log_weights + np.log1p(-share), other.log_weights + np.log(share)]
    arrays = (np.concatenate([a, b, a[[0] * spare]]) for a, b in zip(main, other, strict=True))
    return Mixture(*arrays)._replace(log_weights=np.concatenate([*weights, [-np.inf] * spare]))


def fitted(
    draws: Floats,
    anchored: Floats,
    known: Mixture,
    generator: np.random.Generator,
    telling: Any = (),
) -> Mixture:
    """Of a few sizes, the one that best predicts chains that it has not seen.

    The arrays are chain × draw × coordinate. `known` suggests one way to divide the draws, and the
    coordinates `telling` another.
    """
    flat = draws.reshape(-1, draws.shape[2])
    solved = anchored.reshape(len(flat), -1)
    seen = slice(len(flat) - max(len(draws) // 4, 1) * draws.shape[1])
    divisions = [softmax(known.joint(flat[seen]), axis=1)]
    divisions += [_clusters(flat[seen], size, generator) for size in _SIZES]
    if len(telling):
        divisions.append(_clusters(flat[seen][:, telling], MOST_COMPONENTS, generator))
    trials = [_improved(flat[seen], solved[seen], shares) for shares in divisions]
    best = max(trials, key=lambda trial: trial.log_density(flat[seen.stop :]).mean())
    return _improved(flat, solved, softmax(best.joint(flat), axis=1))


def _clusters(draws: Floats, size: int, generator: np.random.Generator) -> Floats:
    """Each draw goes to the nearest of some others, which are picked to lie apart."""
    scaled = draws / np.maximum(draws.std(axis=0), 1e-300)
    distances, chances = [], np.ones(len(draws))
    for _ in range(size):
        centre = scaled[generator.choice(len(draws), p=chances / chances.sum())]
        distances.append(np.sum((scaled - centre) ** 2, axis=1))
        chances = np.min(distances, axis=0) + 1e-300
    return np.eye(size)[np.argmin(distances, axis=0)]


def _improved(draws: Floats, anchored: Floats, shares: Floats) -> Mixture:
    for _ in range(_ITERATIONS if shares.shape[1] > 1 else 1):
        mixture = _maximised(draws, anchored, shares)
        shares = softmax(mixture.joint(draws), axis=1)
    return mixture


def _maximised(draws: Floats, anchored: Floats, shares: Floats) -> Mixture:
    """A component with few draws borrows the shape, but not the size, of the others."""
    size, counts = draws.shape[1], shares.sum(axis=0)
    kept = np.argsort(-counts)[: max(min(np.sum(counts > _CORRELATED), MOST_COMPONENTS), 1)]
    shares, counts = shares[:, kept] / counts[kept], counts[kept]
    both = np.hstack([draws, anchored])
    means = shares.T @ both
    moments = np.array(
        [(both - m).T * w @ (both - m) for m, w in zip(means, shares.T, strict=True)]
    )
    pooled = np.tensordot(counts / counts.sum(), moments, 1)
    pooled += np.diag(1e-10 * np.diag(pooled) + 1e-30)
    scales = np.einsum("ij,kji->k", np.linalg.inv(pooled[:size, :size]), moments[:, :size, :size])
    borrowed = (size / (size + counts / _CORRELATED))[:, np.newaxis, np.newaxis]
    scales = np.maximum(scales / size, 1e-12)[:, np.newaxis, np.newaxis]
    moments += borrowed * (scales * pooled - moments)
    covariances = moments[:, :size, :size]
    slopes = np.linalg.solve(covariances, moments[:, :size, size:]).swapaxes(1, 2)
    roots = np.linalg.cholesky(covariances)
    return _mixture(counts / counts.sum(), means[:, :size], roots, means[:, size:], slopes)
