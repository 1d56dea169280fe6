"""What nearby points show of a kink, where a min or max in the model switches.

A local model knows only its own side of a kink. Each point beyond one gives a tangent plane, and
the model is raised to the highest of those, as in a proximal bundle method (Kiwiel 1990).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from krillfit.core.model import Floats
from krillfit.inference.evaluation.point import Point


class Planes(NamedTuple):
    """Over a step d, −lnL rises by at least slopes·d − room more than the local model says."""

    slopes: Floats
    room: Floats

    def rise(self, step: Floats) -> float:
        return float(np.max(self.slopes @ step - self.room, initial=0))


def planes_of(here: Point, neighbours: Sequence[Point]) -> Planes | None:
    """The tangent plane, at each neighbour, of −lnL less the local model.

    `room` is how far that plane lies under zero at `here`. If −lnL is not convex it may lie above,
    and then the size of the gap is used, so that no plane can forbid a short step.
    """
    if not neighbours:
        return None
    slopes, room = np.zeros((len(neighbours), len(here.x))), np.zeros(len(neighbours))
    for i, other in enumerate(neighbours):
        step = other.x - here.x
        slopes[i] = other.gradient - (here.scores + here.root @ step) @ here.root
        room[i] = abs(slopes[i] @ step - (other.nll - here.nll - here.rise(step)))
    return Planes(slopes, room)
