"""The envelope of a saved file: its mark, version and checksum."""

import hashlib
import json
from os import PathLike
from pathlib import Path

from .._estimation.record import Record, Records
from .._runtime.atomic import write_text
from .contents import from_content, to_content
from .migrations import migrated
from .numbers import Content

MARK = "jaxvarma"
VERSION = 3


def _checksum(content: Content) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def sealed(record: Record | Records, data: bool) -> Content:
    """Return the content of a file, under its mark and version."""
    return {"format": MARK, "version": VERSION, **to_content(record, data)}


def opened(content: Content, source: object) -> Record | Records:
    """Invert `sealed`. Errors name the `source`."""
    _check_version(content, source)
    try:
        return from_content(migrated(content))
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{source} is damaged: {error!r}") from None


def _check_version(content: Content, source: object) -> None:
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, which is newer than this release reads "
            f"({VERSION}): upgrade jaxvarma"
        )


def save(record: Record | Records, path: str | PathLike[str], data: bool) -> None:
    """Write `record` atomically."""
    content = sealed(record, data)
    content["sha256"] = _checksum(content)
    write_text(path, json.dumps(content, allow_nan=False, separators=(",", ":")) + "\n")


def load(path: str | PathLike[str]) -> Record | Records:
    """Return what `save` wrote to `path`, or raise `ValueError` with the reason."""
    try:
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a saved fit: {error}") from None
    if not isinstance(content, dict) or content.get("format") != MARK:
        raise ValueError(f"{path} is not a fit saved by jaxvarma")
    _check_version(content, path)  # A newer release may also have another checksum.
    if content.pop("sha256", None) != _checksum(content):
        raise ValueError(f"{path} is damaged or was edited: its checksum does not match")
    return opened(content, path)
