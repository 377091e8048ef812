"""Compiled programs kept on disk, so that a new process neither traces nor compiles them.

JAX's own cache is a global setting and still traces, so this one is private. An entry is native
code inside a pickle: it is read only from a folder that no other user can write, and only if its
checksum holds. Any failure here just costs a compilation.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

MOST_BYTES = 256 * 2**20
_SUFFIX = ".program"
_loading = threading.Lock()


def folder() -> Path | None:
    """Return the cache's folder, or `None` if it is switched off or not private."""
    setting = os.environ.get("JAXVARMA_CACHE", "")
    if setting.lower() in ("0", "off", "false", "no"):
        return None
    is_default = setting.lower() in ("", "1", "on", "true", "yes")
    path = _user_cache_directory() / "jaxvarma" if is_default else Path(setting)
    path.mkdir(mode=0o700, parents=True, exist_ok=True)
    status = path.stat()
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return None
    return path


def _user_cache_directory() -> Path:
    if os.environ.get("XDG_CACHE_HOME"):
        return Path(os.environ["XDG_CACHE_HOME"])
    if sys.platform == "win32":
        return Path(os.environ["LOCALAPPDATA"])
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")


@functools.cache
def _fingerprint() -> bytes:
    """Digest all that compiled code depends on: our source, the libraries and the processor."""
    processor = [platform.machine()]
    try:
        with open("/proc/cpuinfo") as lines:
            processor += [next(x for x in lines if x.startswith(("flags", "Features")))]
    except (OSError, StopIteration):
        processor += [platform.node(), platform.processor()]
    versions = (sys.version, jax.__version__, jaxlib.__version__, os.environ.get("XLA_FLAGS"))
    digest = hashlib.sha256(repr((processor, versions, jax.device_count())).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.digest()


def _path(key: str) -> Path | None:
    directory = folder() if jax.default_backend() == "cpu" else None
    name = hashlib.sha256(_fingerprint() + key.encode()).hexdigest()[:40]
    return directory and directory / (name + _SUFFIX)


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def load(key: str) -> tuple[Any, Any] | None:
    """Return the executable and the note stored under `key`, if a sound entry is there."""
    with contextlib.suppress(Exception):
        if (path := _path(key)) is None:
            return None
        content = path.read_bytes()
        if content[:32] != _checksum(path, content[32:]):
            return None
        (code, inputs, outputs), uses_lapack, note = pickle.loads(content[32:])
        if uses_lapack:  # Lowering a call is what binds LAPACK; without that, running crashes.
            jax.jit(jnp.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        with _loading, _without_loader_noise():
            executable = serialize_executable.deserialize_and_load(
                code, inputs, outputs, execution_devices=jax.local_devices()[:1]
            )
        with contextlib.suppress(OSError):
            path.touch()
        return executable, note
    return None


def store(key: str, executable: Any, uses_lapack: bool, note: Any) -> None:
    """Write an entry atomically, then drop the least recently used ones past `MOST_BYTES`."""
    with contextlib.suppress(Exception):
        # An executable that came from JAX's own cache serialises without its code.
        if jax.config.values["jax_compilation_cache_dir"] or (path := _path(key)) is None:
            return
        body = pickle.dumps((serialize_executable.serialize(executable), uses_lapack, note))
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


@contextlib.contextmanager
def _without_loader_noise() -> Iterator[None]:
    """Drop the false `cpu_aot_loader` errors that JAX 0.10 prints; pass on all other output."""
    with tempfile.TemporaryFile() as captured:
        original = os.dup(2)
        os.dup2(captured.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            captured.seek(0)
            os.write(2, b"".join(line for line in captured if b"cpu_aot_loader" not in line))
