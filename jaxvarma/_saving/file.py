"""The envelope of a saved file: its mark, version and checksum."""

import hashlib
import json
from os import PathLike
from pathlib import Path
from typing import Any

from .._calls.fit import Fit
from .._calls.fits import Fits
from .._runtime.atomic import write_text
from .records import from_record, to_record

MARK = "jaxvarma"
VERSION = 1


def _checksum(content: dict[str, Any]) -> str:
    canonical = json.dumps(content, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(canonical.encode()).hexdigest()


def save(result: Fit | Fits, path: str | PathLike[str], data: bool) -> None:
    """Write `result` atomically."""
    content = {"format": MARK, "version": VERSION, **to_record(result, data)}
    text = json.dumps(
        content | {"sha256": _checksum(content)}, allow_nan=False, separators=(",", ":")
    )
    write_text(path, text + "\n")


def load(path: str | PathLike[str]) -> Any:
    """Return the `Fit` or `Fits` that `save` wrote to `path`.

    Raises `ValueError` if the file is damaged, is of another kind, or comes from a newer release.
    """
    try:
        content = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a saved fit: {error}") from None
    if not isinstance(content, dict) or content.get("format") != MARK:
        raise ValueError(f"{path} is not a fit saved by jaxvarma")
    version = content.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}): upgrade jaxvarma"
        )
    if content.pop("sha256", None) != _checksum(content):
        raise ValueError(f"{path} is damaged or was edited: its checksum does not match")
    try:
        return from_record(content)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
