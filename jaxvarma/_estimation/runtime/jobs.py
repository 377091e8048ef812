"""Run a kernel on many jobs, a slab at a time. Between slabs Python sees Ctrl-C."""

import math
import os
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from . import compiler
from .compiler import Effort, Recipe, Shapes

_SLAB_NUMBERS = 2**16
_VECTOR_NUMBERS = 2**22
_MOST_THREADS = 8
_thread = threading.local()


@dataclass(frozen=True)
class Runner:
    """A kernel with its setting, and the arrays that each member of a batch brings to its jobs.

    The kernel is called as `kernel(setting, *job_arrays, *member_arrays)`, all in float64.
    """

    kernel: Callable[..., Any]
    setting: Hashable
    member_arrays: Sequence[np.ndarray]
    effort: Effort
    vectorize: bool = False
    spread: bool = False  # over the cores: for a single fit, which would leave them idle

    def recipe(self, job_shapes: Shapes) -> Recipe:
        """Return what to compile for jobs of these shapes. It ignores how many there are."""
        shapes = job_shapes + tuple(array.shape[1:] for array in self.member_arrays)
        numbers = sum(map(math.prod, shapes)) + 1
        if self.vectorize:
            width = jax.local_device_count() * max(1, min(128, _VECTOR_NUMBERS // numbers))
        else:
            width = max(1, min(16, _SLAB_NUMBERS // numbers))
        return Recipe(self.kernel, self.setting, shapes, width, self.effort, self.vectorize)

    def __call__(self, members: np.ndarray, *job_arrays: np.ndarray) -> list[np.ndarray]:
        """Run job `j` on `job_arrays[...][j]` and member `members[j]`; stack the results."""
        recipe = self.recipe(tuple(array.shape[1:] for array in job_arrays))
        program, count = compiler.program(recipe), len(members)
        stop = getattr(_thread, "stop", None)
        results = np.empty((count, sum(map(math.prod, program.shapes))))

        def run(part: slice) -> None:
            if stop is not None and stop.is_set():
                raise CancelledError
            slab = np.zeros((recipe.width, 1 + sum(map(math.prod, recipe.shapes))))
            rows = [array[part] for array in job_arrays]
            rows += [array[members[part]] for array in self.member_arrays]
            live = len(members[part])
            slab[:live, 0] = 1
            for slot, values in zip(
                compiler.unpack(slab[:live, 1:], recipe.shapes), rows, strict=True
            ):
                slot[:] = values
            if self.vectorize:  # Every lane runs, so give the spare ones sound work.
                slab[live:] = slab[0]
            with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
                results[part] = np.asarray(program.run(slab))[:live]

        threads = (
            min(cores(), _MOST_THREADS) if self.spread and count > 2 and not self.vectorize else 1
        )
        step = recipe.width if threads == 1 else min(recipe.width, -(-count // (2 * threads)))
        parts = [slice(start, start + step) for start in range(0, count, step)]
        if threads == 1:
            for part in parts:
                run(part)
        else:
            with ThreadPoolExecutor(threads) as pool:
                list(pool.map(run, parts))  # An interruption cancels the parts not yet begun.
        return compiler.unpack(results, program.shapes)


def stop_when(event: threading.Event) -> None:
    """Make this thread's runs give up once `event` is set: Ctrl-C reaches only the main thread."""
    _thread.stop = event


def cores() -> int:
    """Return how many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
