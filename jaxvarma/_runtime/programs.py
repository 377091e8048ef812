"""The compiled programs of this process: loaded from disk or built, and kept while there is room.

A program that is dropped lives on for as long as a thread is running it.
"""

import functools
import gc
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NamedTuple

import numpy as np
from jax import Array

from . import disk_cache, memory
from .compiler import Lowered, Recipe, Shapes, lower, own_settings, running_settings
from .progress import is_watched

MOST_PROGRAMS = 128
_ALWAYS_KEPT = 6
_PATIENCE = 1.5  # seconds of compiling, after those of tracing, before a person is told why


class Program(NamedTuple):
    """An executable, and the shapes of one job's results."""

    executable: Callable[[np.ndarray], Array]
    shapes: Shapes

    def run(self, slab: np.ndarray) -> np.ndarray:
        """Return a row of results for each row of `slab`."""
        with running_settings():
            return np.asarray(self.executable(slab))


_programs: dict[Recipe, Future[Program]] = {}  # from the least recently used to the most
_lock = threading.Lock()


def program(recipe: Recipe) -> Program:
    """Return the program, waiting for it if need be. Threads share one build."""
    future = prefetch(recipe)
    if not future.done() and is_watched() and not wait([future], _PATIENCE).done:
        _explain_the_wait()
    return future.result()


@functools.cache
def _explain_the_wait() -> None:
    print(
        "jaxvarma: compiling for this shape of model. Each new shape takes some seconds, once.",
        file=sys.stderr,
    )


def prefetch(recipe: Recipe) -> Future[Program]:
    """Load or trace the program now, and leave its compilation to another thread."""
    with _lock:
        known = _programs.pop(recipe, None)
        future = _programs[recipe] = known or Future()
    if known:
        return known
    try:
        _make_room()
        with own_settings(recipe.devices[0]):
            stored = disk_cache.load(_key(recipe), recipe.devices[0]) if _is_kept(recipe) else None
        if stored:
            future.set_result(Program(*stored))
        else:
            work = (recipe, lower(recipe), future)
            threading.Thread(target=_compile, args=work, name="jaxvarma-compile").start()
    except BaseException as error:
        _give_up(recipe, future, error)
        raise
    return future


def _make_room() -> None:
    """Drop the older half of the programs if there are too many, or memory maps run short."""
    count = len(_programs)
    if count <= _ALWAYS_KEPT or (count <= MOST_PROGRAMS and not memory.is_crowded()):
        return
    with _lock:
        for recipe in list(_programs)[: -max(_ALWAYS_KEPT, count // 2)]:
            if _programs[recipe].done():
                del _programs[recipe]
    memory.clear_jitted_functions()
    gc.collect()  # JAX's traces refer to one another, and their code goes only when they do.


def _compile(recipe: Recipe, lowered: Lowered, future: Future[Program]) -> None:
    try:
        with own_settings(recipe.devices[0]):
            executable = lowered.compile()
            if _is_kept(recipe):
                disk_cache.store(_key(recipe), executable, lowered.uses_lapack, lowered.shapes)
        future.set_result(Program(executable, lowered.shapes))
    except BaseException as error:
        _give_up(recipe, future, error)


def _give_up(recipe: Recipe, future: Future[Program], error: BaseException) -> None:
    """Tell those who wait, and let the next caller try afresh."""
    with _lock:
        _programs.pop(recipe, None)
    future.set_exception(error)


def is_on_disk(recipe: Recipe) -> bool:
    """Whether the disk cache has an entry for the program."""
    return disk_cache.has(_key(recipe))


def _is_kept(recipe: Recipe) -> bool:
    """Whether the program is of the kind that goes to disk."""
    return not recipe.vectorize and recipe.devices[0].platform == "cpu"


def _key(recipe: Recipe) -> str:
    return repr((recipe.kernel.__module__, recipe.kernel.__name__, *recipe[1:]))
