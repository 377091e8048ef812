"""Fetch the content of a path, an open file or standard input, within the size limits."""

import os
import sys
from pathlib import Path
from typing import IO, Any

from .messages import quote

Source = str | os.PathLike[str] | IO[Any]

MAX_BYTES = 200_000_000
MAX_LINES = 5_000_000
MAX_CELLS = 25_000_000
MAX_COLUMNS = 20_000


def check_size(size: int, limit: int, unit: str) -> None:
    if size > limit:
        raise ValueError(
            f"The file is over the limit of {limit:,} {unit}; split it, or in Python load it "
            "yourself and pass the DataFrame."
        )


def fetch(source: Source) -> bytes | str:
    """Return bytes, or text if the source is a file that was opened as text."""
    if isinstance(source, str) and source == "-":
        if sys.stdin is None:
            raise ValueError("Standard input is closed; give the file's path instead.")
        return _drain(getattr(sys.stdin, "buffer", sys.stdin))
    if isinstance(source, str | os.PathLike):
        return _read_path(os.fspath(source))
    if not hasattr(source, "read"):
        raise ValueError(
            f'The source must be a path, "-" or an open file, not {type(source).__name__}.'
        )
    return _drain(source)


def _read_path(name: str) -> bytes | str:
    path = Path(os.path.expanduser(name))
    try:
        check_size(path.stat().st_size, MAX_BYTES, "bytes")
        with path.open("rb") as file:
            return _drain(file)
    except FileNotFoundError:
        raise FileNotFoundError(f"There is no file {name!r}.") from None
    except OSError as error:
        raise ValueError(f"Cannot read {quote(name)}: {error.strerror}.") from None


def _drain(file: IO[Any]) -> bytes | str:
    """Read in pieces, so that an endless stream stops at the limit."""
    pieces, size = [], 0
    try:
        while piece := file.read(1 << 20):
            size += len(piece)
            check_size(size, MAX_BYTES, "bytes")
            pieces.append(piece)
    except UnicodeError:
        raise ValueError(
            'The open file is not in the encoding it was opened with; open it with "rb" '
            "or pass its path."
        ) from None
    except OSError as error:
        raise ValueError(f"Cannot read the open file: {error}.") from None
    return pieces[0][:0].join(pieces) if pieces else b""
