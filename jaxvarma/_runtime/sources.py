"""The digest of the package's source, for as long as that is the source this process imported.

Reading every file would slow each import, so importing only notes their sizes and times. The files
are read when the digest is first wanted, and count only while they still match those notes.
"""

import functools
import hashlib
import os

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
Stamps = dict[str, tuple[int, int, int]]


def _stamps(folder: str) -> Stamps:
    stamps: Stamps = {}
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.name.endswith(".py"):
                status = entry.stat()
                stamps[entry.path] = (status.st_size, status.st_mtime_ns, status.st_ctime_ns)
            elif entry.is_dir() and entry.name != "__pycache__":
                stamps |= _stamps(entry.path)
    return stamps


def _present_stamps() -> Stamps:
    """Return none for a package in an archive, or one that is being replaced."""
    try:
        return _stamps(_PACKAGE)
    except OSError:
        return {}


_IMPORTED = _present_stamps()


def are_unchanged() -> bool:
    """Whether the files on disk are the ones that were there at import."""
    return bool(_IMPORTED) and _present_stamps() == _IMPORTED


@functools.cache
def digest() -> bytes | None:
    """Return the digest of the imported source, or `None` if that can no longer be read."""
    result = hashlib.sha256()
    for path in sorted(_IMPORTED):
        try:
            with open(path, "rb") as file:
                result.update(file.read())
        except OSError:
            return None
    return result.digest() if are_unchanged() else None
