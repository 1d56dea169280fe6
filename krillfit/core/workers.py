"""Share tasks among processes on this machine, or among the workers of a Dask cluster."""

import concurrent.futures
import contextlib
import functools
import importlib.util
import itertools
import logging
import multiprocessing
import os
import pickle
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from krillfit.core.errors import InputError
from krillfit.core.version import __version__

Context = TypeVar("Context")
Task = TypeVar("Task")
Done = TypeVar("Done")
Finished = Generator[tuple[int, Any], None, None]

MOST_WORKERS = 256
_PATIENCE_SECONDS = 10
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
    ) -> Generator[tuple[int, Done], None, None]:
        """The place of each task, with `job(context, task)`. Closing it ends the workers."""
        if not tasks or (self.scheduler is None and (self.count == 1 or len(tasks) == 1)):
            return ((place, job(context, task)) for place, task in enumerate(tasks))
        import cloudpickle

        parcel = cloudpickle.dumps((job, context))
        if self.scheduler is None:
            return _on_processes(min(self.count, len(tasks)), parcel, tasks)
        return _on_cluster(self.scheduler, parcel, tasks)

    def in_order(
        self, job: Callable[[Context, Task], Done], context: Context, tasks: Sequence[Task]
    ) -> Generator[Done, None, None]:
        early, due = {}, 0
        with contextlib.closing(self.each(job, context, tasks)) as finished:
            for place, done in finished:
                early[place] = done
                while due in early:
                    yield early.pop(due)
                    due += 1


@functools.lru_cache(maxsize=1)  # the same objects let a worker use its compiled code again
def _unpacked(parcel: bytes) -> tuple[Callable[[Any, Any], Any], Any]:
    # With a CUDA build of JAX, each worker would otherwise claim three quarters of the GPU.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    # SciPy has a BLAS of its own, whose threads can be limited only once it is loaded.
    importlib.import_module("scipy.linalg")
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
        room = _TASKS_AHEAD * workers() if sent < len(tasks) else 0
        while sent < len(tasks) and len(running) < room:
            running[submit(tasks[sent])] = sent
            sent += 1
        for future in finished(list(running)):
            yield running.pop(future), future.result()


def _end_with_parent(lifeline: Any) -> None:
    """Nothing is ever sent, but the system closes the pipe however the parent ends."""

    def wait() -> None:
        with contextlib.suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


def _on_processes(count: int, parcel: bytes, tasks: Sequence[Any]) -> Finished:
    # JAX does not survive a fork. loky starts afresh, and needs no guard in the user's script.
    import loky

    lifeline, held = multiprocessing.Pipe(duplex=False)
    pool = loky.ProcessPoolExecutor(count, initializer=_end_with_parent, initargs=(lifeline,))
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
        held.close()
        lifeline.close()


def _on_cluster(address: str, parcel: bytes, tasks: Sequence[Any]) -> Finished:
    import distributed

    lost = InputError(
        f"the Dask scheduler at {address} was lost. Check that it is up, then run again."
    )

    def threads() -> int:
        """Workers may be starting or restarting, so they are waited for a while."""
        for _ in range(10 * _PATIENCE_SECONDS):
            if client.status != "running":
                raise lost
            count = sum(client.nthreads().values())
            if count:
                return int(count)
            time.sleep(0.1)
        raise InputError(
            f"the Dask scheduler at {address} has no workers. Start some, and run again."
        )

    def finished(futures: Iterable[Any]) -> list[Any]:
        for polls in itertools.count(1):
            done = [future for future in futures if future.done()]
            if done:
                break
            if polls % 100 == 0:
                threads()
            time.sleep(0.01)
        return done

    with _quiet("distributed", "tornado"):
        try:
            client = distributed.Client(address, timeout=_PATIENCE_SECONDS, set_as_default=False)
        except (OSError, ValueError):
            raise InputError(f"no Dask scheduler answers at {address}.") from None
        try:
            # Dask gives a lost worker's tasks to another. Each carries its inputs, so none is lost.
            submit = functools.partial(client.submit, _work, __version__, parcel, pure=False)
            yield from _as_they_finish(submit, finished, tasks, threads)
        except InputError:
            raise
        except (distributed.KilledWorker, ImportError) as error:
            raise InputError(
                f"the cluster at {address} could not finish a task ({type(error).__name__}). Check "
                "that its workers have krillfit and enough memory. Then run again."
            ) from None
        except Exception as error:
            is_link = isinstance(error, OSError | concurrent.futures.CancelledError)
            if is_link or client.status != "running":
                raise lost from None
            raise
        finally:
            with contextlib.suppress(OSError):
                client.close()


@contextlib.contextmanager
def _quiet(*names: str) -> Iterator[None]:
    """Dask logs a traceback for each try at reconnecting, where one message will do."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    for logger in levels:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
