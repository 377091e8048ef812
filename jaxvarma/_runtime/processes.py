"""Worker processes, for work that spends its time in Python, where threads would take turns.

They are loky's, which neither fork this process, as JAX forbids, nor run the user's script again.
"""

import functools
import multiprocessing.util
import os
import sys
from concurrent.futures import Executor

from .hardware import cores

_IDLE_SECONDS = 60  # after which a worker exits
_MOST_WORKERS = 16  # Each holds its own copy of JAX.
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def process_pool() -> Executor | None:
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
def _pool(process: int, workers: int) -> Executor:
    from joblib.externals.loky import ProcessPoolExecutor

    environment = dict.fromkeys(_ONE_THREAD, "1") | {"JAX_PLATFORMS": "cpu"}
    pool = ProcessPoolExecutor(workers, timeout=_IDLE_SECONDS, env=environment)
    # A child process waits for its own children before Python's exit handlers run. Only this kind
    # of handler comes sooner, and it must precede those that close the queues, at priority 10.
    multiprocessing.util.Finalize(pool, pool.shutdown, exitpriority=100)
    return pool
