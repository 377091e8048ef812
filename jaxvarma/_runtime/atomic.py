"""Writing a file so that a failure leaves what was there before."""

import contextlib
import os
import secrets
import shutil
from os import PathLike
from pathlib import Path


def write_text(path: str | PathLike[str], text: str) -> None:
    """Write `text` beside `path` as UTF-8, then move it into place."""
    write_bytes(path, text.encode())


def write_bytes(path: str | PathLike[str], *parts: bytes | memoryview) -> None:
    """Write the `parts` one after another, in the same way."""
    if Path(path).exists() and not Path(path).is_file():  # such as a pipe or /dev/stdout
        Path(path).write_bytes(b"".join(parts))
        return
    target = Path(os.path.realpath(path))
    partial = target.with_name(f".{secrets.token_hex(8)}.partial")
    try:
        with open(partial, "xb") as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):  # It was moved, or could not be made.
            partial.unlink()
