"""What surrounds every public function: the results folder, the progress bars and the report."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from krillfit.core.errors import explaining_derivatives
from krillfit.core.progress import Progress, no_progress

if TYPE_CHECKING:
    from krillfit.core.result import Result
    from krillfit.fitting.opening import Location
    from krillfit.fitting.problem import Problem
    from krillfit.inputs.files import ModelObject


def run_job(
    job: Callable[[Progress], Result], out: Location | None, progress: bool = False
) -> Result:
    from threadpoolctl import threadpool_limits

    from krillfit.reports import page
    from krillfit.reports.progress_bars import progress_bars
    from krillfit.storage import folder as folders

    folder = None if out is None else Path(out).expanduser()
    shown: Any = progress_bars() if progress else contextlib.nullcontext(no_progress)
    reservation = contextlib.nullcontext() if folder is None else folders.reserved(folder)
    # On matrices this small, BLAS threads spend far longer waiting than working.
    with reservation, threadpool_limits(1, user_api="blas"), shown as bars:
        with explaining_derivatives():
            result = job(bars)
        if folder is not None:
            folders.write(folder, result, page.render(result, bars))
    return result


def extend_results(
    results: Result | Location,
    model: Location | ModelObject | None,
    job: Callable[[Result, Problem, Progress], Result],
    progress: bool,
) -> Result:
    """Run a job on earlier results. Those in a folder are replaced by what it returns."""
    from krillfit.core.result import Result
    from krillfit.fitting.records import reopen
    from krillfit.storage import folder as folders

    def run(bars: Progress) -> Result:
        result = (
            results if isinstance(results, Result) else folders.read(Path(results).expanduser())
        )
        return job(result, reopen(result, model), bars)

    return run_job(run, None if isinstance(results, Result) else results, progress)
