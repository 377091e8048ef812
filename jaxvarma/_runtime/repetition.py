"""Whether a kind of work is repeated enough to earn an optimised program.

It has once its work so far has cost what compiling would, so that neither is more than half of the
total. Costs come from sizes and counts, never a clock or the cache, so that a script always gives
the same numbers.
"""

import contextlib
import contextvars
import threading
from collections.abc import Iterator

SECONDS_TO_EARN = 6.0  # to compile a fit's optimised programs, within a factor of about two
_MOST_KINDS = 4096
_seconds: dict[int, float] = {}
_is_bulk = contextvars.ContextVar("is_bulk", default=False)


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
