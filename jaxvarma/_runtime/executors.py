"""Independent tasks on threads, or on the user's executor."""

import inspect
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, TypeVar

from .jobs import stop_when

Key = TypeVar("Key")
Task = TypeVar("Task")
Result = TypeVar("Result")
_REMOTE_TASKS = 512  # in flight on an executor


def completed(
    work: Callable[[Task], Result],
    tasks: Iterator[tuple[Key, Task]],
    executor: Any,
    workers: int,
    redone: list[BaseException],
) -> Iterator[tuple[Key, Result]]:
    """Yield results as they come. A task that the executor loses is done here, and noted."""
    finished = threading.Event()
    threads = futures.ThreadPoolExecutor(workers, initializer=stop_when, initargs=(finished,))
    pool = threads if executor is None else _as_executor(executor)
    window = 2 * workers if executor is None else _REMOTE_TASKS
    pending: dict[futures.Future, tuple[Key, Task]] = {}

    def collect() -> Iterator[tuple[Key, Result]]:
        for future in futures.wait(pending, return_when=futures.FIRST_COMPLETED).done:
            key, task = pending.pop(future)
            error = futures.CancelledError() if future.cancelled() else future.exception()
            if error and executor is not None:
                redone.append(error)
                yield key, work(task)
            else:
                yield key, future.result()

    try:
        for key, task in tasks:
            try:
                pending[pool.submit(work, task)] = key, task
            except Exception as error:  # A closed or broken executor raises its own kind.
                redone.append(error)
                yield key, work(task)
            if len(pending) >= window:
                yield from collect()
        while pending:
            yield from collect()
    finally:
        for future in pending:
            future.cancel()
        finished.set()
        threads.shutdown(wait=False)


def _as_executor(executor: Any) -> futures.Executor:
    if hasattr(executor, "get_executor"):  # A Dask client, which reruns a dead worker's tasks.
        return executor.get_executor(pure=False)
    if inspect.isclass(executor) or not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a dask.distributed.Client or a concurrent.futures.Executor, "
            f"not {executor!r}"
        )
    return executor
