"""Independent tasks on threads, in worker processes, or on the user's executor.

Processes are for work that spends its time in Python, where threads would take turns. They are
loky's, which neither fork this process, as JAX forbids, nor run the user's script again.
"""

import functools
import inspect
import multiprocessing.util
import os
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent import futures
from typing import Any, TypeVar

import jax

from .compiler import cores
from .jobs import stop_when

Key = TypeVar("Key")
Task = TypeVar("Task")
Result = TypeVar("Result")
_REMOTE_TASKS = 512  # in flight on an executor
_IDLE_SECONDS = 60  # after which a worker exits
_MOST_WORKERS = 16  # Each holds its own copy of JAX.
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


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


def process_pool() -> futures.Executor | None:
    """Return this process's pool, or `None` if it has one core or may not start others."""
    if cores() < 2 or multiprocessing.current_process().daemon or hasattr(sys, "frozen"):
        return None
    try:
        return _pool(os.getpid(), min(cores(), _MOST_WORKERS))
    except (OSError, NotImplementedError):  # Some sandboxes have no semaphores.
        return None


def forget_pool() -> None:
    """Have the next call start a new pool, as is needed after a worker has died."""
    _pool.cache_clear()


@functools.cache
def _pool(process: int, workers: int) -> futures.Executor:
    from joblib.externals.loky import ProcessPoolExecutor

    environment = dict.fromkeys(_ONE_THREAD, "1") | {"JAX_PLATFORMS": "cpu"}
    pool = ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, env=environment)
    # A child process waits for its own children before Python's exit handlers run. Only this kind
    # of handler comes sooner, and it must precede those that close the queues, at priority 10.
    multiprocessing.util.Finalize(pool, pool.shutdown, exitpriority=100)
    return pool
