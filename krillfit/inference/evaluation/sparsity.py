"""Jacobians from a few directional derivatives, where parameters act on separate outputs.

Parameters that share no output are moved together, in one direction, and told apart afterwards
(Curtis, Powell and Reid 1974). Which outputs each one touches is learnt by looking, so every
evaluation also moves all of them at once and checks the Jacobian against that.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from krillfit.core.model import Flags, Floats, Integers

DIRECTIONS = 3  # in one run of the model
_RUN_COST = 5  # of the run itself, in directions

# From x and a row for each direction: the outputs, and then their slopes along each direction.
Push = Callable[[Floats, Floats], Floats]


@dataclass(frozen=True)
class Slopes:
    """Rows of a Jacobian, unpacked when they are asked for."""

    packed: Floats  # direction × output
    directions: Integers  # of each parameter
    touched: Flags  # output × parameter

    def __getitem__(self, rows: Any) -> Floats:
        return np.where(self.touched[rows], self.packed[:, rows][self.directions].T, 0)

    def after(self, rows: int) -> "Slopes":
        return Slopes(self.packed[:, rows:], self.directions, self.touched[rows:])


@dataclass(frozen=True)
class Pattern:
    touched: Flags
    width: Floats  # of each parameter's bounds
    terms: int  # how many of the first outputs are the likelihood's

    @functools.cached_property
    def directions(self) -> Integers:
        """Each parameter takes the first direction in which no other shares an output with it."""
        taken: list[Flags] = []
        chosen = []
        for outputs in np.ascontiguousarray(self.touched.T):
            k = next((k for k, used in enumerate(taken) if not (used & outputs).any()), len(taken))
            if k == len(taken):
                taken.append(np.zeros_like(outputs))
            taken[k] |= outputs
            chosen.append(k)
        return np.array(chosen)

    @functools.cached_property
    def saves_work(self) -> bool:
        return may_save_work(len(self.width), math.ceil(len(self._seeds) / DIRECTIONS))

    @functools.cached_property
    def _seeds(self) -> Floats:
        """A row for each direction, and last the check, whose entries are all unlike."""
        check = self.width * np.sqrt(np.linspace(1, 3, len(self.width)))
        return np.vstack([np.eye(self.directions.max() + 1)[:, self.directions], check])

    @functools.cached_property
    def _check_weights(self) -> Floats:
        return (self._seeds[:-1] * self._seeds[-1]) @ self.touched.T

    def evaluate(self, push: Push, x: Floats) -> tuple[Floats, Slopes] | None:
        """The outputs and their Jacobian, or None if this pattern does not hold at `x`."""
        rows = _pushed(push, x, self._seeds)
        values, packed, check = rows[0], rows[1:-1], rows[-1]
        with np.errstate(all="ignore"):
            parts = packed * self._check_weights
            allowed = 1e-10 * np.abs(parts).sum(axis=0) + 1e-12 * np.abs(values)
            allowed[: self.terms] += 1e-12  # their scale is 1, however near zero they are
            if np.any(np.abs(parts.sum(axis=0) - check) > allowed):
                return None
        return values, Slopes(packed, self.directions, self.touched)

    @functools.cached_property
    def blocks(self) -> tuple[Integers, Flags]:
        """Each parameter's block of those linked through some term, and each block's terms."""
        touched = self.touched[: self.terms].astype(float)
        count, blocks = connected_components(touched.T @ touched)
        return blocks, np.eye(count)[:, blocks] @ touched.T > 0


def may_save_work(parameters: int, runs: int = 1) -> bool:
    """Whether so many runs cost well under one that has a direction for every parameter."""
    return runs * (DIRECTIONS + _RUN_COST) < 0.5 * (parameters + _RUN_COST)


def whole_jacobian(push: Push, x: Floats) -> tuple[Floats, Floats]:
    rows = _pushed(push, x, np.eye(len(x)))
    return rows[0], rows[1:].T


def _pushed(push: Push, x: Floats, seeds: Floats) -> Floats:
    """Any number of directions, though the model is compiled for a few at a time."""
    padded = np.zeros((math.ceil(len(seeds) / DIRECTIONS), DIRECTIONS, len(x)))
    padded.reshape(-1, len(x))[: len(seeds)] = seeds
    first, *others = (push(x, directions) for directions in padded)
    rows = np.vstack([first, *(run[1:] for run in others)]) if others else first
    return rows[: 1 + len(seeds)]
