"""Compiled programs kept on disk, so that a new process neither traces nor compiles them.

JAX's own cache is a global setting and still traces, so this one is private. An entry is native
code inside a pickle: it is read only from a folder that no other user can write, and only if its
checksum holds. Any failure here just costs a compilation.

An entry is tied to a digest of the source that this process imported. Reading every file would slow
each import, so importing only notes their sizes and times. The files are read when the digest is
first wanted, and count only while they still match those notes.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental import serialize_executable
from jax.stages import Compiled

from .compiler import Shapes

_PACKAGE = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
Stamps = dict[str, tuple[int, int, int]]
MOST_BYTES = 256 * 2**20
_SUFFIX = ".program"
_WIDE_FEATURES = re.compile(rb",\+(avx512[a-z0-9]+|prefer-no-gather|prefer-no-scatter)(?=,)")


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


def folder() -> Path | None:
    """Return the cache's folder, or `None` if it is switched off or not private."""
    setting = os.environ.get("JAXVARMA_CACHE", "")
    if setting.lower() in ("0", "off", "false", "no"):
        return None
    is_default = setting.lower() in ("", "1", "on", "true", "yes")
    path = _user_cache_directory() / "jaxvarma" if is_default else Path(setting).expanduser()
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    return path if _is_private(path) else None


def _is_private(path: Path) -> bool:
    """Python cannot read Windows's access lists, so there only the user's own profile counts."""
    if not hasattr(os, "getuid"):
        return path.resolve().is_relative_to(Path.home().resolve())
    status = path.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _user_cache_directory() -> Path:
    chosen = Path(os.environ.get("XDG_CACHE_HOME", "")).expanduser()
    if chosen.is_absolute():  # The XDG standard calls a relative path invalid.
        return chosen
    if sys.platform == "win32":
        return Path(os.environ["LOCALAPPDATA"])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@functools.cache
def _fingerprint() -> bytes:
    """Digest what compiled code depends on besides our source: the libraries and the processor."""
    processor = [platform.machine()]
    try:
        with open("/proc/cpuinfo") as lines:
            processor += [next(x for x in lines if x.startswith(("flags", "Features")))]
    except (OSError, StopIteration):
        processor += [platform.node(), platform.processor()]
    versions = (sys.version, *(x.__version__ for x in (jax, jaxlib, np)), os.getenv("XLA_FLAGS"))
    return hashlib.sha256(repr((processor, versions, jax.device_count())).encode()).digest()


def _path(key: str) -> Path | None:
    if (directory := folder()) is None or (source := digest()) is None:
        return None
    name = hashlib.sha256(source + _fingerprint() + key.encode()).hexdigest()[:40]
    return directory / (name + _SUFFIX)


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def has(key: str) -> bool:
    """Whether there is an entry under `key`."""
    return (path := _path(key)) is not None and path.exists()


def load(key: str, device: jax.Device) -> tuple[Compiled, Shapes] | None:
    """Return the executable under `key` and its results' shapes, if a sound entry is there."""
    with contextlib.suppress(Exception):
        if (path := _path(key)) is None:
            return None
        content = path.read_bytes()
        if content[:32] != _checksum(path, content[32:]):
            return None
        (code, inputs, outputs), uses_lapack, shapes = pickle.loads(content[32:])
        if uses_lapack:  # Lowering a call is what binds LAPACK; without that, running crashes.
            jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        executable = serialize_executable.deserialize_and_load(
            code, inputs, outputs, backend=device.client, execution_devices=[device]
        )
        with contextlib.suppress(OSError):
            path.touch()
        return executable, shapes
    return None


def store(key: str, executable: Compiled, uses_lapack: bool, shapes: Shapes) -> None:
    """Write an entry atomically, then drop the least recently used ones past `MOST_BYTES`."""
    with contextlib.suppress(Exception):
        # An executable that came from JAX's own cache serialises without its code.
        if jax.config.values["jax_compilation_cache_dir"] or (path := _path(key)) is None:
            return
        if not are_unchanged():  # A module imported since then may be another release's.
            return
        code, inputs, outputs = serialize_executable.serialize(executable)
        body = pickle.dumps(((_silent_to_load(code), inputs, outputs), uses_lapack, shapes))
        handle, partial = tempfile.mkstemp(".partial" + _SUFFIX, dir=path.parent)
        with open(handle, "wb") as file:
            file.write(_checksum(path, body) + body)
        os.replace(partial, path)
        entries = [(entry.stat(), entry) for entry in path.parent.glob("*" + _SUFFIX)]
        total = 0
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            total += status.st_size
            if total > MOST_BYTES:
                entry.unlink(missing_ok=True)


def _silent_to_load(code: bytes) -> bytes:
    """Switch AVX-512 off in the list of features that XLA checks on loading. The code is as it was.

    To a list with AVX-512, XLA adds two tuning flags, and then prints errors because no processor
    has them (openxla/xla issue 44565). `_fingerprint` already ties an entry to its processor.
    """
    return _WIDE_FEATURES.sub(rb",-\1", code)
