"""The command line: `jaxvarma forecast`, `backtest`, `fit` and `select`."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .arguments import UsageError, parser

BAD_INPUT, INTERRUPTED, CLOSED_PIPE = 2, 130, 141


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
            sys.stdout.flush()
            return code
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return CLOSED_PIPE
    except (UsageError, ValueError, OSError, ImportError) as error:
        text = str(error)
        if isinstance(error, OSError) and error.filename:
            text = f"{error.filename}: {error.strerror}"
        print("jaxvarma: error:", *text.split(), file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("jaxvarma: interrupted", file=sys.stderr)
        return INTERRUPTED


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print("jaxvarma: warning:", message, file=sys.stderr)
