"""The envelope of a saved file: its mark, version and checksum."""

import hashlib
import json
from os import PathLike
from pathlib import Path

from .._runtime.atomic import write_bytes
from .contents import Saved, from_content, to_content
from .migrations import migrated
from .numbers import Content

MARK = "jaxvarma"
VERSION = 4


def _canonical(content: Content) -> str:
    return json.dumps(content, sort_keys=True, separators=(",", ":"))


def _checksum(*parts: bytes | memoryview) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def _ending(checksum: object) -> bytes:
    return f',"sha256":"{checksum}"}}\n'.encode(errors="replace")


def sealed(record: Saved, data: bool) -> Content:
    """Return the content of a file, under its mark and version."""
    return {"format": MARK, "version": VERSION, **to_content(record, data)}


def opened(content: Content, source: object) -> Saved:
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


def save(record: Saved, path: str | PathLike[str], data: bool) -> None:
    """Write `record` atomically."""
    text = json.dumps(sealed(record, data), allow_nan=False, sort_keys=True, separators=(",", ":"))
    body = text.encode()
    del text
    write_bytes(path, memoryview(body)[:-1], _ending(_checksum(body)))


def load(path: str | PathLike[str]) -> Saved:
    """Return what `save` wrote to `path`, or raise `ValueError` with the reason."""
    try:
        content = json.loads(body := Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a saved fit: {error}") from None
    if not isinstance(content, dict) or content.get("format") != MARK:
        raise ValueError(f"{path} is not a fit saved by jaxvarma")
    _check_version(content, path)  # A newer release may also have another checksum.
    stated = content.pop("sha256", None)
    # A file that is as `save` wrote it need not be spelled out again.
    is_intact = stated == _checksum(memoryview(body)[: -len(_ending(stated))], b"}")
    is_intact &= body.endswith(_ending(stated))
    del body
    if not is_intact and stated != _checksum(_canonical(content).encode()):
        raise ValueError(f"{path} is damaged or was edited: its checksum does not match")
    return opened(content, path)
