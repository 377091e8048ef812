"""Whether a kind of work is repeated enough to earn an optimised program.

Only counts decide, never a clock or the cache, so that a script always gives the same numbers.
"""

import contextlib
import contextvars
import threading
from collections.abc import Hashable, Iterator

CALLS_TO_EARN = 8
_MOST_KINDS = 4096
_calls: dict[int, int] = {}
_is_bulk = contextvars.ContextVar("is_bulk", default=False)
_counted: contextvars.ContextVar[set[int] | None] = contextvars.ContextVar("counted", default=None)


def is_repeated(kind: Hashable) -> bool:
    """Count a call, and say whether its `kind` has earned a program of its own.

    Other threads' calls come in no fixed order, so they are not counted, and always have.
    """
    if not _is_bulk.get() and threading.current_thread() is not threading.main_thread():
        return True
    if len(_calls) >= _MOST_KINDS:
        _calls.clear()
    key = hash(kind)
    counted = _counted.get()
    count = _calls.get(key, 0) + (counted is None or key not in counted)
    if counted is not None:
        counted.add(key)
    count = _calls[key] = CALLS_TO_EARN if _is_bulk.get() else count
    return count >= CALLS_TO_EARN


@contextlib.contextmanager
def in_bulk() -> Iterator[None]:
    """Let this thread's work earn its programs at once, for later calls too. Also a decorator."""
    token = _is_bulk.set(True)
    try:
        yield
    finally:
        _is_bulk.reset(token)


@contextlib.contextmanager
def as_one_call() -> Iterator[None]:
    """Count each kind of work once, for a call whose few fits would not repay a compilation."""
    token = _counted.set(set())
    try:
        yield
    finally:
        _counted.reset(token)
