"""Run a kernel on many jobs, a slab at a time. Between slabs Python sees Ctrl-C."""

import contextlib
import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from . import programs
from .compiler import CompilationKey, OptimizationLevel, Shapes, cores, devices, unpack
from .lanes import LANES

_SLAB_NUMBERS = 2**16
_VECTOR_NUMBERS = 2**22
_LANE_NUMBERS, _MOST_QUEUED = 2**20, 1024
_MOST_THREADS, _PARTS_PER_THREAD = 8, 2
_WORTH_A_THREAD = 8e-3  # seconds
_thread = threading.local()


@dataclass(frozen=True)
class Runner:
    """A kernel with its setting, and the arrays that each member of a batch brings to its jobs.

    The kernel is called as `kernel(setting, *job_arrays, *member_arrays)`, all in float64.
    If it `repeats`, it returns whether to go on and then new values for the first job arrays, and
    is called until it says to stop.
    """

    kernel: Callable[..., tuple[Array, ...]]
    setting: Hashable
    member_arrays: Sequence[np.ndarray]
    opt_level: OptimizationLevel
    vectorize: bool = False
    job_seconds: float = 0.0  # roughly; given, it lets long work spread over idle cores
    repeats: bool = False

    def key(self, job_shapes: Shapes) -> CompilationKey:
        """Return what to compile for jobs of these shapes. It ignores how many there are."""
        shapes = job_shapes + tuple(array.shape[1:] for array in self.member_arrays)
        numbers = sum(map(math.prod, shapes)) + 1
        where = devices(self.vectorize)
        if self.vectorize:
            width = len(where) * max(1, min(128, _VECTOR_NUMBERS // numbers))
        elif self.opt_level is OptimizationLevel.LANES:
            width = max(LANES, min(_MOST_QUEUED, _LANE_NUMBERS // numbers))
        else:
            width = max(1, min(16, _SLAB_NUMBERS // numbers))
        manner = self.opt_level, self.vectorize, where, self.repeats
        return CompilationKey(self.kernel, self.setting, shapes, width, *manner)

    def __call__(self, members: np.ndarray, *job_arrays: np.ndarray) -> list[np.ndarray]:
        """Run job `j` on `job_arrays[...][j]` and member `members[j]`; stack the results."""
        if self.opt_level is OptimizationLevel.NONE:
            return self._uncompiled(members, job_arrays)
        key = self.key(tuple(array.shape[1:] for array in job_arrays))
        program, count = programs.program(key), len(members)
        stop, columns = getattr(_thread, "stop", None), 1 + sum(map(math.prod, key.shapes))
        results = np.empty((count, sum(map(math.prod, program.shapes))))

        def run(part: slice) -> None:
            if stop is not None and stop.is_set():
                raise CancelledError
            live, slab = len(members[part]), _aligned_zeros(key.width, columns)
            rows = [np.ones(live), *(array[part] for array in job_arrays)]
            rows += [array[members[part]] for array in self.member_arrays]
            np.concatenate([a.reshape(live, -1) for a in rows], axis=1, out=slab[:live])
            slab[live : key.width if self.vectorize else live + LANES, 1:] = slab[0, 1:]  # may run
            results[part] = program.run(slab)[:live]

        is_long = count * self.job_seconds > _WORTH_A_THREAD and not self.vectorize
        threads = min(cores(), _MOST_THREADS, count) if is_long else 1
        per_part = -(-count // (_PARTS_PER_THREAD * threads)) if threads > 1 else key.width
        step = min(key.width, per_part)
        _share(run, deque(slice(i, i + step) for i in range(0, count, step)), threads - 1)
        return unpack(results, program.shapes)

    def _uncompiled(
        self, members: np.ndarray, job_arrays: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        results, stop = [], getattr(_thread, "stop", None)
        for j, member in enumerate(members):
            if stop is not None and stop.is_set():
                raise CancelledError
            arrays = [a[j] for a in job_arrays] + [a[member] for a in self.member_arrays]
            arrays = [a.astype(float) for a in arrays]
            goes_on: Any = self.repeats
            with np.errstate(all="ignore"):  # as in compiled code
                while goes_on:
                    goes_on, *found = self.kernel(self.setting, *arrays)
                    arrays[: len(found)] = found
                results.append(found if self.repeats else self.kernel(self.setting, *arrays))
        return [np.array(each, float) for each in zip(*results, strict=True)]


def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    """Return a matrix that XLA reads in place, so that rows which are never used cost nothing."""
    memory = np.zeros(rows * columns + 8)
    return memory[-memory.ctypes.data % 64 // 8 :][: rows * columns].reshape(rows, columns)


def _share(run: Callable[[slice], None], parts: deque[slice], helpers: int) -> None:
    """Run the parts in this thread, and in as many `helpers` as wake in time to take one."""

    def take_parts() -> None:
        while True:
            try:
                part = parts.popleft()
            except IndexError:
                return
            run(part)

    futures = []
    with contextlib.suppress(RuntimeError):  # No thread starts while Python is exiting.
        futures += [_helpers(os.getpid()).submit(take_parts) for _ in range(helpers)]
    try:
        take_parts()
    finally:
        parts.clear()
    for future in futures:
        if not future.cancel():
            future.result()


@functools.cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Starting a thread costs more than a small search, so each process keeps its own."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, "jaxvarma-search")


def stop_when(event: threading.Event) -> None:
    """Make this thread's runs give up once `event` is set: Ctrl-C reaches only the main thread."""
    _thread.stop = event
