"""How long jobs tell of their progress."""

from collections.abc import Callable

# Called with a task's name and its number of steps; returns what to call after each step.
# The number may be an estimate: the task may end early, or take more steps.
Progress = Callable[[str, int], Callable[[], None]]


def no_progress(task: str, steps: int) -> Callable[[], None]:
    return lambda: None
