"""Progress bars, as a terminal shows them."""

import io
import time

import jax
from rich.console import Console

import krillfit
from krillfit.compiling.watching import watching
from krillfit.fitting import pipeline
from krillfit.fitting.opening import open_fit
from krillfit.reports.progress_bars import progress_bars


def test_a_bar_names_its_phase_and_the_time_left():
    screen = io.StringIO()
    with progress_bars(Console(file=screen, force_terminal=True, width=100)) as progress:
        advance = progress("Fitting", 4)
        advance()
        while "left" not in screen.getvalue():
            time.sleep(0.01)
    assert "Fitting" in screen.getvalue() and "about 0:00:" in screen.getvalue()


def test_compiling_is_announced_and_ended():
    events = []

    def watcher(seconds):
        events.append(seconds > 0)
        return lambda: events.append("ended")

    with watching(watcher):
        jax.jit(lambda x: x * 1.2345).lower(1.0).compile()
    assert events == [True, "ended"]


def test_each_long_phase_of_a_fit_advances_a_bar():
    steps = {}

    def progress(name, _total):
        return lambda: steps.update({name: steps.get(name, 0) + 1})

    result = pipeline.fit(open_fit("smom"), pipeline.FitOptions(2, 0, 0.95, True), progress)
    assert isinstance(result, krillfit.Result)
    assert {"Fitting", "Profile limits", "Trajectory bands", "Alternatives"} <= set(steps)
