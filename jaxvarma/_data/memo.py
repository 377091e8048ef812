"""Results that a panel's members share, since most have the same dates and random numbers."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])
_results: ContextVar[dict[tuple, tuple] | None] = ContextVar("results", default=None)
_MOST_BYTES, _ENTRY_BYTES = 2**25, 2**10
_kept: dict[tuple, tuple[Any, int]] = {}  # results and their sizes, oldest first
_lock, _kept_bytes = threading.Lock(), [0]


@contextlib.contextmanager
def remembering() -> Iterator[None]:
    """Let this thread reuse the results of `remembered` functions. Also a decorator.

    They are not kept any longer, as a user may rename an index in place.
    """
    token = _results.set({})
    try:
        yield
    finally:
        _results.reset(token)


def remembered(function: Function) -> Function:
    """Mark a function whose result can be reused for the very same objects."""

    @functools.wraps(function)
    def reusing(*arguments: Any, **named: Any) -> Any:
        if named or (results := _results.get()) is None:
            return function(*arguments, **named)
        key = (function, *(a if type(a) is int else (id(a),) for a in arguments))
        if key not in results:  # Holding the arguments keeps their ids from being used again.
            results[key] = function(*arguments), arguments
        return results[key][0]

    return cast(Function, reusing)


def kept(function: Function) -> Function:
    """Keep a pure function's latest results, by the values of its arguments, within 32 MB in all.

    Arrays in the result, also within tuples and dicts, become read-only.
    """

    @functools.wraps(function)
    def reusing(*arguments: Any) -> Any:
        key = (function, *map(_value_of, arguments))
        if found := _kept.get(key):
            return found[0]
        result = function(*arguments)
        size = _ENTRY_BYTES + sum(getattr(a, "nbytes", 0) for a in arguments)
        for array in _arrays_in(result):
            array.flags.writeable, size = False, size + array.nbytes
        with _lock:
            if size < _MOST_BYTES // 4 and key not in _kept:
                _kept[key], _kept_bytes[0] = (result, size), _kept_bytes[0] + size
            while _kept_bytes[0] > _MOST_BYTES:
                _kept_bytes[0] -= _kept.pop(next(iter(_kept)))[1]
        return result

    return cast(Function, reusing)


def _value_of(a: Any) -> Any:
    return (a.dtype, a.shape, a.tobytes()) if isinstance(a, np.ndarray) else a


def _arrays_in(value: Any) -> Iterator[np.ndarray]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple | dict):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _arrays_in(part)
