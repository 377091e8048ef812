"""The command line: `jaxvarma forecast`, `update`, `backtest`, `fit`, `select` and `warm`."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .arguments import UsageError, parser
from .inputs import note

BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 130, 141
_NO_MEMORY = "out of memory; fit fewer series (--columns) or rows, or a smaller model (--order)"
# How XLA and Python's threads say that there is none left
_SIGNS_OF_NO_MEMORY = ("resource_exhausted", "out of memory", "bad_alloc", "can't start new thread")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Return 0 if the fit converged, 1 if not, and 2 for bad input."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and not stream.closed:
            stream.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(action="always", category=UserWarning):
            warnings.showwarning = _show_warning
            arguments = parser().parse_args(argv)
            code = arguments.run(arguments)
            if sys.stdout is not None:
                sys.stdout.flush()
            return code
    except BrokenPipeError:
        return CLOSED_PIPE
    except (UsageError, ValueError, OSError, ImportError, MemoryError, RuntimeError) as error:
        text = str(error)
        if isinstance(error, MemoryError) or any(s in text.lower() for s in _SIGNS_OF_NO_MEMORY):
            text = _NO_MEMORY
        elif isinstance(error, RuntimeError):
            raise
        elif isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}"
        note(" ".join(["jaxvarma: error:", *text.split()]))
        return BAD_INPUT
    except KeyboardInterrupt:
        note("jaxvarma: interrupted")
        return INTERRUPTED
    finally:
        _drop_unwritable_output()


def _drop_unwritable_output() -> None:
    """Python flushes both streams as it exits, and would report a failure again, with code 120."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except (OSError, ValueError):
            with contextlib.suppress(OSError, ValueError):
                os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    note(f"jaxvarma: warning: {message}")
