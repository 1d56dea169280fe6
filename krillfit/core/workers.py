"""Share tasks among processes on this machine, or among the workers of a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import importlib.util
import pickle
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from krillfit import __version__
from krillfit.core.errors import InputError

Context = TypeVar("Context")
Task = TypeVar("Task")
Done = TypeVar("Done")

MOST_WORKERS = 256
_CONNECTING_SECONDS = 10
_TASKS_AHEAD = 3  # for each worker; more would only hold their results in memory


@dataclass(frozen=True)
class Workers:
    count: int = 1
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.count, int) and 1 <= self.count <= MOST_WORKERS):
            raise InputError(f"workers is {self.count}, but must be from 1 to {MOST_WORKERS}.")
        if self.scheduler is not None and self.count > 1:
            raise InputError("give --workers or --scheduler, not both.")
        if self.scheduler is not None and not importlib.util.find_spec("distributed"):
            raise InputError(
                '--scheduler needs an extra. In the krillfit folder, run: pip install ".[cluster]"'
            )

    def each(
        self, job: Callable[[Context, Task], Done], context: Context, tasks: Sequence[Task]
    ) -> Iterator[tuple[int, Done]]:
        """The place of each task, with `job(context, task)`, as they finish."""
        if not tasks or (self.scheduler is None and (self.count == 1 or len(tasks) == 1)):
            return ((place, job(context, task)) for place, task in enumerate(tasks))
        import cloudpickle

        parcel = cloudpickle.dumps((job, context))
        if self.scheduler is None:
            return _on_processes(min(self.count, len(tasks)), parcel, tasks)
        return _on_cluster(self.scheduler, parcel, tasks)

    def in_order(
        self, job: Callable[[Context, Task], Done], context: Context, tasks: Sequence[Task]
    ) -> Iterator[Done]:
        early, due = {}, 0
        for place, done in self.each(job, context, tasks):
            early[place] = done
            while due in early:
                yield early.pop(due)
                due += 1


@functools.lru_cache(maxsize=1)  # the same objects let a worker use its compiled code again
def _unpacked(parcel: bytes) -> tuple[Callable[[Any, Any], Any], Any]:
    import jax

    jax.config.update("jax_enable_x64", True)
    threadpool_limits(1, user_api="blas")
    return pickle.loads(parcel)


def _work(version: str, parcel: bytes, task: Any) -> Any:
    if version != __version__:
        raise InputError(f"a worker has krillfit {__version__}, but this is {version}.")
    job, context = _unpacked(parcel)
    return job(context, task)


def _as_they_finish(
    submit: Callable[[Any], Any],
    finished: Callable[[Iterable[Any]], Iterable[Any]],
    tasks: Sequence[Any],
    workers: Callable[[], int],
) -> Iterator[tuple[int, Any]]:
    running: dict[Any, int] = {}
    sent = 0
    while running or sent < len(tasks):
        while sent < len(tasks) and len(running) < _TASKS_AHEAD * workers():
            running[submit(tasks[sent])] = sent
            sent += 1
        for future in finished(list(running)):
            yield running.pop(future), future.result()


def _on_processes(count: int, parcel: bytes, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    # JAX does not survive a fork. loky starts afresh, and needs no guard in the user's script.
    import loky

    pool = loky.ProcessPoolExecutor(count)
    try:
        yield from _as_they_finish(
            functools.partial(pool.submit, _work, __version__, parcel),
            lambda futures: concurrent.futures.wait(futures, return_when="FIRST_COMPLETED").done,
            tasks,
            lambda: count,
        )
    except loky.BrokenProcessPool:
        raise InputError(
            "a worker was killed, perhaps for want of memory. Run again, with fewer --workers."
        ) from None
    finally:
        pool.shutdown(kill_workers=True)


def _on_cluster(address: str, parcel: bytes, tasks: Sequence[Any]) -> Iterator[tuple[int, Any]]:
    import distributed

    try:
        client = distributed.Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(f"no Dask scheduler answers at {address}.") from None
    try:
        with contextlib.suppress(TimeoutError):
            client.wait_for_workers(1, timeout=_CONNECTING_SECONDS)
        if not client.nthreads():
            raise InputError(f"the Dask scheduler at {address} has no workers.")
        # Dask gives a lost worker's tasks to another. Each carries its inputs, so none is lost.
        yield from _as_they_finish(
            functools.partial(client.submit, _work, __version__, parcel, pure=False),
            lambda futures: [next(distributed.as_completed(futures, loop=client.loop))],
            tasks,
            lambda: max(sum(client.nthreads().values()), 1),
        )
    except (distributed.KilledWorker, concurrent.futures.CancelledError, ImportError) as error:
        raise InputError(
            f"the cluster at {address} could not finish a task ({type(error).__name__}). Check "
            "that it is up, and that its workers have krillfit and enough memory. Then run again."
        ) from None
    finally:
        client.close()
