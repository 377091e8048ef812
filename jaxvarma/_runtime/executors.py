"""Independent tasks on threads, or on the user's executor."""

import inspect
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, TypeVar

import jax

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
    submitted = _on_this_device(work) if isinstance(pool, futures.ThreadPoolExecutor) else work
    window = 2 * workers if executor is None else _REMOTE_TASKS
    pending: dict[futures.Future, tuple[Key, Task]] = {}
    # `futures.wait` never hears of a task that is cancelled by a shutdown; a callback does.
    ended: queue.SimpleQueue[futures.Future] = queue.SimpleQueue()

    def collect() -> tuple[Key, Result]:
        future = ended.get()
        key, task = pending.pop(future)
        error = futures.CancelledError() if future.cancelled() else future.exception()
        if error and executor is not None:
            redone.append(error)
            return key, work(task)
        return key, future.result()

    try:
        for key, task in tasks:
            try:
                future = pool.submit(submitted, task)
            except Exception as error:  # A closed or broken executor raises its own kind.
                redone.append(error)
                yield key, work(task)
                continue
            pending[future] = key, task
            future.add_done_callback(ended.put)
            while len(pending) >= window or not ended.empty():
                yield collect()
        while pending:
            yield collect()
    finally:
        for future in pending:
            future.cancel()
        finished.set()
        threads.shutdown(wait=False)


def _on_this_device(work: Callable[[Task], Result]) -> Callable[[Task], Result]:
    """Carry `jax.default_device`, which each thread has for itself, to the threads of a pool."""
    device = jax.default_device.value

    def carried(task: Task) -> Result:
        with jax.default_device(device):
            return work(task)

    return carried


def _as_executor(executor: Any) -> futures.Executor:
    if hasattr(executor, "get_executor"):  # A Dask client, which reruns a dead worker's tasks.
        return executor.get_executor(pure=False)
    if inspect.isclass(executor) or not hasattr(executor, "submit"):
        raise ValueError(
            "executor must be a dask.distributed.Client or a concurrent.futures.Executor, "
            f"not {executor!r}"
        )
    return executor
