"""A saved file: its mark, version and checksum, its earlier versions, and writing it safely."""

import hashlib
import json
import os
from functools import partial
from os import PathLike
from pathlib import Path
from typing import NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from .._families.encoding import Content
from .._optimize.maximize import is_degenerate
from .._prep.life import ONGOING
from .._runtime.atomic import locked, write_bytes
from .contents import Saved, from_content, model_from, to_content

# What each version added to the model and to a member, with the values that earlier files imply.
_MODEL: dict[int, Content] = {
    2: {"form": None, "shocks": "normal", "shrinkage": None, "aggregate": {}},
    3: {"volatility": None, "stationary": True},
}
_MEMBER: dict[int, Content] = {
    2: {"shrink": [], "decisions": [], "updated": False},
    3: {"steps": None, "noise": None, "memory": None},
}
MARK = "jaxvarma"
VERSION = 4
_TAIL = 78  # bytes at the end of a file, which hold its checksum
_canonical = partial(json.dumps, sort_keys=True, separators=(",", ":"))
_Later = TypeVar("_Later", bound=Saved)


def migrated(content: Content) -> Content:
    """Return the content of a file of any version, as the present version has it."""
    model, members = content["model"], content["members"]
    for version in (version for version in _MODEL if version > content["version"]):
        model, members = model | _MODEL[version], [one | _MEMBER[version] for one in members]
    if content["version"] == 1:
        members = _with_diagnostics(model, members)
    if content["version"] == 3:
        members = [one | {"steps": _with_lives(one)} if one["steps"] else one for one in members]
    return content | {"model": model, "members": members}


def _with_lives(member: Content) -> Content:
    """Version 3 has floors and counts in place of supports, and only spells that always held."""
    prep = member["steps"]
    rows = (member["memory"] or member.get("factors") or member["state"])["rows"]
    pairs, lives = zip(prep["floors"], prep["counts"], strict=True), []
    for closures in prep["closures"]:
        spells = [(0, ONGOING, kind, key) for kind, keys in closures.items() for key in keys]
        lives.append({"spells": spells, "rows": rows} if spells else None)
    supports = [(None, None, *pair) for pair in pairs]
    return prep | {"supports": supports, "lives": lives, "once": []}


def _with_diagnostics(description: Content, members: list[Content]) -> list[Content]:
    """Version 1 has no count of the parameters, and does not say whether a fit is degenerate."""
    model, vectors = model_from(description), np.array([one["estimates"] for one in members], float)
    flags = is_degenerate(model.structure, vectors, np.array([one["nobs"] for one in members]))
    return [
        one | {"parameters": int(model.free.sum()), "degenerate": flag}
        for one, flag in zip(members, flags, strict=True)
    ]


class _LoadedFrom(NamedTuple):
    """The file that results were loaded from, and the states of that file which they include."""

    path: str
    tails: set[bytes]  # of what these results read or wrote
    earlier: "_LoadedFrom | None" = None  # that of the results that they were updated from

    def includes(self, tail: bytes) -> bool:
        source: _LoadedFrom | None = self
        while source and tail not in source.tails:
            source = source.earlier
        return source is not None


_sources: WeakKeyDictionary[Saved, _LoadedFrom] = WeakKeyDictionary()


def derived(later: _Later, results: Saved) -> _Later:
    """Return `later`, an update of `results`, noting any file that it thereby comes from."""
    if later is not results and (source := _sources.get(results)):
        _sources[later] = _LoadedFrom(source.path, set(), source)
    return later


def _checksum(*parts: bytes | memoryview) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()


def _ending(checksum: object) -> bytes:
    return f',"sha256":"{checksum}"}}\n'.encode(errors="replace")


def sealed(results: Saved, data: bool) -> Content:
    """Return the content of a file, under its mark and version."""
    return {"format": MARK, "version": VERSION, **to_content(results, data)}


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


def save(results: Saved, path: str | PathLike[str], data: bool) -> None:
    """Write `results` atomically, but not over what others saved since they were loaded."""
    body = _canonical(sealed(results, data), allow_nan=False).encode()
    ending, source = _ending(_checksum(body)), _sources.get(results)
    source = source if source and source.path == os.path.realpath(path) else None
    with locked(path):
        tail = _tail(path) if source and os.path.isfile(path) else ending
        if source and tail != ending and not source.includes(tail):
            raise ValueError(
                f"{path} has changed since this fit was loaded from it, and saving would lose that "
                "change: load it again and repeat the update, or save to another file"
            )
        write_bytes(path, memoryview(body)[:-1], ending)
    if source:
        source.tails.add(ending)


def _tail(path: str | PathLike[str]) -> bytes:
    with open(path, "rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _TAIL, 0))
        return file.read()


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
    source = _LoadedFrom(os.path.realpath(path), {body[-_TAIL:]})
    del body
    if not is_intact and stated != _checksum(_canonical(content).encode()):
        raise ValueError(f"{path} is damaged or was edited: its checksum does not match")
    _sources[results := opened(content, path)] = source
    return results
