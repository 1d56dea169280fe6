"""A quadratic penalty that holds a quantity near a value."""

import math
from dataclasses import dataclass

import numpy as np

from krillfit.core.model import Floats, Parameter
from krillfit.inference.evaluation.point import Point
from krillfit.inference.evaluation.quantities import Quantity
from krillfit.inference.evaluation.reader import read_one


@dataclass(frozen=True)
class Axis:
    """u = asinh(quantity/knee), which is linear below the knee and logarithmic above it.

    A negative knee turns the axis round, so that u rises as the quantity falls.
    """

    quantity: Quantity
    knee: float

    def read(self, point: Point) -> tuple[float, Floats]:
        """u and its gradient. Where the quantity is not defined, u is NaN."""
        value, gradient = read_one(self.quantity, point)
        if not (math.isfinite(value) and np.all(np.isfinite(gradient))):
            return math.nan, np.zeros_like(gradient)
        slope = math.copysign(1, self.knee) / math.hypot(value, self.knee)
        return math.asinh(value / self.knee), gradient * slope


def own_knee(parameter: Parameter) -> float:
    """With this knee, the axis is the parameter's own scale: logarithmic or linear throughout."""
    if parameter.scale == "log":
        return 1e-3 * parameter.lower
    return 1e3 * max(abs(parameter.lower), abs(parameter.upper))


@dataclass(frozen=True)
class Penalty:
    """It adds (stiffness·(u − centre))²/2 to −lnL."""

    axis: Axis
    centre: float
    stiffness: float

    def attach(self, point: Point) -> Point:
        """As a last row of the local model, which `Point.without_rows` takes off again."""
        u, gradient = self.axis.read(point)
        score = self.stiffness * (u - self.centre)
        held = point.with_rows(np.array([score]), self.stiffness * gradient, are_squares=True)
        return held._replace(nll=point.nll + score**2 / 2 if abs(score) < 1e100 else math.inf)

    def as_part(self, point: Point) -> Point:
        """As one of the parts of −lnL too, so that it stays when another penalty is taken off."""
        held = self.attach(point)
        return held._replace(parts=np.append(point.parts, held.scores[-1] ** 2 / 2))
