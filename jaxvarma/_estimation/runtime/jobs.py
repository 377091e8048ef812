"""Run a kernel on many jobs, a slab at a time. Between slabs Python sees Ctrl-C."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from . import compiler
from .compiler import Effort, Recipe, Shapes

_SLAB_NUMBERS = 2**16
_VECTOR_NUMBERS = 2**22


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
        slab = np.zeros((recipe.width, 1 + sum(map(math.prod, recipe.shapes))))
        slots = compiler.unpack(slab[:, 1:], recipe.shapes)
        results = np.empty((count, sum(map(math.prod, program.shapes))))
        with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
            for start in range(0, count, recipe.width):
                part = slice(start, start + recipe.width)
                rows = [array[part] for array in job_arrays]
                rows += [array[members[part]] for array in self.member_arrays]
                live = len(members[part])
                slab[:, 0] = np.arange(recipe.width) < live
                for slot, values in zip(slots, rows, strict=True):
                    slot[:live] = values
                if self.vectorize:  # Every lane runs, so give the spare ones sound work.
                    slab[live:] = slab[0]
                results[part] = np.asarray(program.run(slab))[:live]
        return compiler.unpack(results, program.shapes)
