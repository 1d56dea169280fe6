"""Progress bars in the terminal, each with the time that remains."""

import contextlib
import datetime
import functools
from collections.abc import Callable, Iterator

from rich import progress
from rich.console import Console
from rich.text import Text

from krillfit.compiling.watching import watching
from krillfit.core.progress import Progress

_WORTH_A_BAR = 1  # second of compiling
_EXTENSION = 1.25  # of the work that is expected, when a phase has outrun that


def _share_done(task: progress.Task) -> float:
    """A bar for compiling has its total in seconds, and moves with the clock."""
    assert task.total is not None
    if not task.fields.get("is_timed"):
        return task.completed / max(task.total, 1)
    elapsed = task.elapsed or 0
    return elapsed / max(task.total, _EXTENSION * elapsed)


class _BarColumn(progress.ProgressColumn):
    def render(self, task: progress.Task) -> progress.ProgressBar:
        if task.total is None:
            return progress.ProgressBar(width=30, pulse=True, animation_time=task.get_time())
        return progress.ProgressBar(total=1, completed=_share_done(task), width=30)


class _RemainingColumn(progress.ProgressColumn):
    def render(self, task: progress.Task) -> Text:
        share = 0 if task.total is None else _share_done(task)
        if not 0 < share < 1:
            return Text()
        seconds = round((task.elapsed or 0) * (1 - share) / share)
        return Text(f"about {datetime.timedelta(seconds=seconds)} left")


class _Bars:
    def __init__(self, display: progress.Progress) -> None:
        self._display = display
        self._phases = [display.add_task("Preparing the model", total=None)]

    def start(self, name: str, steps: int) -> Callable[[], None]:
        """Earlier phases are hidden, unless they advance again."""
        for phase in self._phases:
            self._display.update(phase, visible=False)
        phase = self._display.add_task(name, total=steps)
        self._phases.append(phase)
        task = next(task for task in self._display.tasks if task.id == phase)
        return functools.partial(self._advance, task)

    def _advance(self, task: progress.Task) -> None:
        done, total = task.completed + 1, task.total or 0
        total = _EXTENSION * done if done > total else total
        self._display.update(task.id, advance=1, total=total, visible=True)

    def compiling(self, seconds: float) -> Callable[[], None]:
        if seconds < _WORTH_A_BAR:
            return lambda: None
        task = self._display.add_task("Compiling", total=seconds, is_timed=True)
        return functools.partial(self._display.remove_task, task)


@contextlib.contextmanager
def progress_bars(console: Console | None = None) -> Iterator[Progress]:
    console = console or Console(stderr=True)
    columns = ("{task.description}", _BarColumn(), progress.TimeElapsedColumn(), _RemainingColumn())
    display = progress.Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    )
    bars = _Bars(display)
    with display, watching(bars.compiling):
        yield bars.start
