"""`descend`, which every search calls. It runs the descent in NumPy, or compiled if that pays."""

import math

from krillfit.inference.evaluation.point import Evaluate, Point
from krillfit.inference.objective import Objective
from krillfit.inference.solve.compiled_descent import DescentLimits, compile_ahead, compiled_end
from krillfit.inference.solve.descent import Descent
from krillfit.inference.solve.feasible_set import FeasibleSet, feasible_set
from krillfit.inference.solve.penalty import Penalty


def expect_many_descents(objective: Objective) -> None:
    """From now on its descents are compiled, if they are of the kind that gains by it."""
    if objective.has_long_descents:
        objective.compiles_descents = True
        compile_ahead(objective)


def evaluator(objective: Objective, penalty: Penalty | None) -> Evaluate:
    if penalty is None:
        return objective.local
    return lambda x: penalty.attach(objective.local(x))


def descend(
    objective: Objective,
    start: Point,
    *,
    tolerance: float,
    max_steps: int = 300,
    radius: float = 1,
    feasible: FeasibleSet | None = None,
    penalty: Penalty | None = None,
    target: float = math.nan,
    may_leap: bool = False,
) -> Point:
    """The end of a `Descent`. Any `penalty` is attached to `start` already, and is to the end.

    `feasible` may have narrower bounds than the objective's own. Unless it `may_leap`, a descent
    with a penalty refuses a step on which the likelihood itself does far worse than predicted.
    """
    if not math.isfinite(start.nll) or not len(start.x):
        return start
    feasible, evaluate = feasible or feasible_set(objective), evaluator(objective, penalty)
    is_wary = penalty is not None and not may_leap
    if objective.compiles_descents:
        effort = DescentLimits(tolerance, target, radius, max_steps, is_wary)
        x = compiled_end(objective, feasible, start, penalty, effort)
        end = start if (x == start.x).all() else evaluate(x)
        if end.nll <= start.nll + tolerance:  # unless the two have rounded a margin differently
            return end
    return Descent(evaluate, feasible, start, tolerance, target, is_wary).run(radius, max_steps)
