"""The compiled programs of this process: loaded from disk or built, and kept while there is room.

Each native function takes memory maps of its own. Linux limits how many a process has, and XLA does
not survive reaching that limit. A program that is dropped lives on while a thread is running it.

A kind of work earns an optimised program once it has cost what compiling would, so that neither is
more than half of the total. Costs come from sizes and counts, never a clock or the cache, so that a
script always gives the same numbers.
"""

import contextlib
import contextvars
import functools
import gc
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from . import disk_cache
from .compiler import CompilationKey, Lowered, Shapes, lower, own_settings, running_settings
from .progress import is_watched

_PACKAGE = __name__.partition(".")[0]
_USUAL_MAP_LIMIT = 65_530
MOST_PROGRAMS = 128
_ALWAYS_KEPT = 6
_PATIENCE = 1.5  # seconds of compiling, after those of tracing, before a person is told why
_lock = threading.Lock()
SECONDS_TO_EARN = 6.0  # to compile a fit's optimised programs, within a factor of about two
_MOST_KINDS = 4096
_seconds: dict[int, float] = {}
_is_bulk = contextvars.ContextVar("is_bulk", default=False)


class Program(NamedTuple):
    """An executable, and the shapes of one job's results."""

    executable: Callable[[np.ndarray], Array]
    shapes: Shapes

    def run(self, slab: np.ndarray) -> np.ndarray:
        """Return a row of results for each row of `slab`."""
        with running_settings():
            return np.asarray(self.executable(slab))


_programs: dict[CompilationKey, Future[Program]] = {}  # from the least recently used to the most


def program(key: CompilationKey) -> Program:
    """Return the program, waiting for it if need be. Threads share one build."""
    future = prefetch(key)
    if not future.done() and is_watched() and not wait([future], _PATIENCE).done:
        _explain_the_wait()
    return future.result()


@functools.cache
def _explain_the_wait() -> None:
    print(
        "jaxvarma: compiling for this shape of model. Each new shape takes some seconds, once.",
        file=sys.stderr,
    )


def prefetch(key: CompilationKey) -> Future[Program]:
    """Load or trace the program now, and leave its compilation to another thread."""
    with _lock:
        known = _programs.pop(key, None)
        future = _programs[key] = known or Future()
    if known:
        return known
    try:
        _make_room()
        with own_settings(key.devices[0]):
            stored = disk_cache.load(_key(key), key.devices[0]) if _is_kept(key) else None
        if stored:
            future.set_result(Program(*stored))
        else:
            work = (key, lower(key), future)
            threading.Thread(target=_compile, args=work, name="jaxvarma-compile").start()
    except BaseException as error:
        _give_up(key, future, error)
        raise
    return future


def _make_room() -> None:
    """Drop the older half of the programs if there are too many, or memory maps run short."""
    count = len(_programs)
    # Half of the maps are left for builds under way, and for the user.
    if count <= _ALWAYS_KEPT or (count <= MOST_PROGRAMS and map_count() <= map_limit() // 2):
        return
    with _lock:
        for key in list(_programs)[: -max(_ALWAYS_KEPT, count // 2)]:
            if _programs[key].done():
                del _programs[key]
    clear_jitted_functions()
    gc.collect()  # JAX's traces refer to one another, and their code goes only when they do.


def map_count() -> int:
    """Return how many memory maps this process has, or 0 on a system that does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def map_limit() -> int:
    """Return how many it may have."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return _USUAL_MAP_LIMIT


def clear_jitted_functions() -> None:
    """Drop the traces and code that JAX keeps for each jitted function of this package's modules.

    `jax.clear_caches` would make the user's own functions compile again too.
    """
    jitted: Any = type(jax.jit(clear_jitted_functions))
    for name, module in sys.modules.copy().items():
        if name.partition(".")[0] == _PACKAGE and module is not None:
            for value in vars(module).copy().values():
                if isinstance(value, jitted):
                    value.clear_cache()


def _compile(key: CompilationKey, lowered: Lowered, future: Future[Program]) -> None:
    try:
        with own_settings(key.devices[0]):
            executable = lowered.compile()
            if _is_kept(key):
                disk_cache.store(_key(key), executable, lowered.uses_lapack, lowered.shapes)
        future.set_result(Program(executable, lowered.shapes))
    except BaseException as error:
        _give_up(key, future, error)


def _give_up(key: CompilationKey, future: Future[Program], error: BaseException) -> None:
    """Tell those who wait, and let the next caller try afresh."""
    with _lock:
        _programs.pop(key, None)
    future.set_exception(error)


def is_on_disk(key: CompilationKey) -> bool:
    """Whether the disk cache has an entry for the program."""
    return disk_cache.has(_key(key))


def _is_kept(key: CompilationKey) -> bool:
    """Whether the program is of the kind that goes to disk."""
    return not key.vectorize and key.devices[0].platform == "cpu"


def _key(key: CompilationKey) -> str:
    return repr((key.kernel.__module__, key.kernel.__name__, *key[1:]))


def is_repeated(kind: int) -> bool:
    """Say whether the work with this hash has earned a program of its own.

    Other threads' calls come in no fixed order, so they are not counted, and always have.
    """
    if _is_bulk.get():
        add_work(kind, SECONDS_TO_EARN)
        return True
    is_main = threading.current_thread() is threading.main_thread()
    return not is_main or _seconds.get(kind, 0) >= SECONDS_TO_EARN


def add_work(kind: int, seconds: float) -> None:
    """Count the estimated cost of some work of this kind."""
    if len(_seconds) >= _MOST_KINDS:
        _seconds.clear()
    _seconds[kind] = _seconds.get(kind, 0) + seconds


@contextlib.contextmanager
def in_bulk() -> Iterator[None]:
    """Let this thread's work earn its programs at once, for later calls too. Also a decorator."""
    token = _is_bulk.set(True)
    try:
        yield
    finally:
        _is_bulk.reset(token)
