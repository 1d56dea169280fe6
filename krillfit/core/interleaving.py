"""Share tasks among threads, so that no result depends on their timing or on the cores.

A task is a generator. It yields each piece of heavy work as a function, and is sent the result.
Only those functions run in threads. The tasks themselves take strict turns in the caller's, where
they may share what they learn.
"""

import collections
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

Outcome = TypeVar("Outcome")
Task = Generator[Callable[[], Any], Any, Outcome]

THREADS = 4  # tasks under way at once. Results depend on this, so it is the same on every machine.


def interleave(
    tasks: Iterable[Task[Outcome]], threads: int, advance: Callable[[], None] = lambda: None
) -> list[Outcome]:
    """What each task returns. With one thread they run one after another."""
    waiting, outcomes = enumerate(tasks), {}
    running: collections.deque[tuple[int, Task[Outcome], Callable[[], Any]]] = collections.deque()
    pool = ThreadPoolExecutor(min(threads, os.cpu_count() or 1))

    def resume(place: int, task: Task[Outcome], result: Any) -> None:
        try:
            work = task.send(result)
        except StopIteration as stop:
            outcomes[place] = stop.value
            advance()
        else:
            running.append((place, task, work if threads == 1 else pool.submit(work).result))

    try:
        while True:
            fresh = next(waiting, None) if len(running) < threads else None
            if fresh:
                resume(*fresh, None)
            elif running:
                place, task, finish = running.popleft()
                resume(place, task, finish())
            else:
                return [outcomes[place] for place in range(len(outcomes))]
    finally:
        pool.shutdown(cancel_futures=True)


def mapped(
    function: Callable[[Any], Any],
    items: Iterable[Any],
    threads: int,
    advance: Callable[[], None] = lambda: None,
) -> list[Any]:
    """For calls that have no bearing on one another."""
    results = []
    with ThreadPoolExecutor(min(threads, os.cpu_count() or 1)) as pool:
        for result in (pool.map if threads > 1 else map)(function, items):
            results.append(result)
            advance()
    return results
