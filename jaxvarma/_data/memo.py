"""Results remembered during one call on a panel, whose members mostly share their dates."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])
_results: ContextVar[dict[tuple, tuple] | None] = ContextVar("results", default=None)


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
