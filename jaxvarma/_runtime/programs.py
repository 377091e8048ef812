"""The compiled programs of this process: each is loaded from disk or built, once."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
from jax import Array

from . import disk_cache
from .compiler import Lowered, Recipe, Shapes, lower, own_settings, running_settings


class Program(NamedTuple):
    """An executable, and the shapes of one job's results."""

    executable: Callable[[np.ndarray], Array]
    shapes: Shapes

    def run(self, slab: np.ndarray) -> np.ndarray:
        """Return a row of results for each row of `slab`."""
        with running_settings():
            return np.asarray(self.executable(slab))


_programs: dict[Recipe, Future[Program]] = {}


def program(recipe: Recipe) -> Program:
    """Return the program, waiting for it if need be. Threads share one build."""
    return prefetch(recipe).result()


def prefetch(recipe: Recipe) -> Future[Program]:
    """Load or trace the program now, and leave its compilation to another thread."""
    if known := _programs.get(recipe):
        return known
    future: Future[Program] = Future()
    if (known := _programs.setdefault(recipe, future)) is not future:
        return known
    try:
        with own_settings():
            stored = None if recipe.vectorize else disk_cache.load(_key(recipe))
        if stored:
            future.set_result(Program(*stored))
        else:
            work = (recipe, lower(recipe), future)
            threading.Thread(target=_compile, args=work, name="jaxvarma-compile").start()
    except BaseException as error:
        _give_up(recipe, future, error)
        raise
    return future


def _compile(recipe: Recipe, lowered: Lowered, future: Future[Program]) -> None:
    try:
        with own_settings():
            executable = lowered.compile()
            if not recipe.vectorize:
                disk_cache.store(_key(recipe), executable, lowered.uses_lapack, lowered.shapes)
        future.set_result(Program(executable, lowered.shapes))
    except BaseException as error:
        _give_up(recipe, future, error)


def _give_up(recipe: Recipe, future: Future[Program], error: BaseException) -> None:
    """Tell those who wait, and let the next caller try afresh."""
    _programs.pop(recipe, None)
    future.set_exception(error)


def _key(recipe: Recipe) -> str:
    return repr((recipe.kernel.__module__, recipe.kernel.__name__, *recipe[1:]))
