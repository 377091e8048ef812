"""Writing a file so that a failure leaves what was there before, and writers take turns."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from os import PathLike
from pathlib import Path

_LONGEST_WAIT = 600  # seconds


def _beside(path: str | PathLike[str], suffix: str) -> Path:
    """Return a hidden neighbour of the file, whose name is short enough for any file system."""
    target = Path(os.path.realpath(path))
    return target.with_name(f".{target.name[:48]}.{suffix}")


@contextlib.contextmanager
def locked(path: str | PathLike[str]) -> Iterator[None]:
    """Keep other threads and processes from writing `path`. One thread may nest these.

    The system frees the lock of a process that dies.
    """
    if os.path.exists(path) and not os.path.isfile(path):  # such as a pipe or /dev/stdout
        yield
        return
    from filelock import FileLock, Timeout

    name = _beside(path, "lock")
    lock = FileLock(name, is_singleton=True)
    try:
        name.parent.stat()  # filelock would make the folder.
        lock.acquire(_LONGEST_WAIT)
    except Timeout:
        text = f"another job has held it for {_LONGEST_WAIT} seconds: try again once that has ended"
        raise OSError(errno.EBUSY, text, os.fspath(path)) from None
    except OSError as error:
        if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):  # Some mounts have no locks.
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    try:
        yield
    finally:
        if lock.lock_counter <= 1:
            with contextlib.suppress(OSError):  # A waiter sees that it is gone, and makes another.
                name.unlink()
        lock.release()


def write_text(path: str | PathLike[str], text: str) -> None:
    """Write `text` beside `path` as UTF-8, then move it into place."""
    write_bytes(path, text.encode())


def write_bytes(path: str | PathLike[str], *parts: bytes | memoryview) -> None:
    """Write the `parts` one after another, in the same way."""
    if os.path.exists(path) and not os.path.isfile(path):
        Path(path).write_bytes(b"".join(parts))
        return
    target, partial = os.path.realpath(path), _beside(path, "partial")
    with locked(path):
        try:
            partial.unlink(missing_ok=True)  # A writer that was killed has left it.
            with open(partial, "xb", opener=lambda _, flags: _like(target, partial, flags)) as file:
                file.writelines(parts)
                file.flush()
                os.fsync(file.fileno())
            os.replace(partial, target)
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        finally:
            with contextlib.suppress(OSError):  # It was moved, or could not be made.
                partial.unlink()


def _like(target: str, partial: Path, flags: int) -> int:
    """Open a new file with the group, permissions and owner of `target`, as far as is allowed.

    Until it has that group, its own group gets no more than everybody does.
    """
    try:
        old = os.stat(target)
    except FileNotFoundError:
        return os.open(partial, flags, 0o666)
    descriptor = os.open(partial, flags, 0o600 | (old.st_mode & old.st_mode >> 3 & 0o6) * 0o11)
    with contextlib.suppress(OSError):
        if partial.stat().st_gid != old.st_gid:
            os.chown(partial, -1, old.st_gid)
        shutil.copystat(target, partial)
    with contextlib.suppress(OSError):
        if partial.stat().st_uid != old.st_uid:
            os.chown(partial, old.st_uid, -1)
    return descriptor
