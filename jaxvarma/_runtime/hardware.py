"""The cores and devices that this process may use."""

import functools
import math
import os
from pathlib import Path, PurePosixPath

import jax

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")


def devices(vectorize: bool) -> tuple[jax.Device, ...]:
    """Return where a program runs: on `jax.default_device`, if the user has set it.

    Otherwise a vectorized one takes every local device, and a loop over jobs takes the CPU, which
    runs its many small steps faster than an accelerator.
    """
    chosen = jax.default_device.value
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    if vectorize:
        return tuple(jax.local_devices(backend=chosen))
    try:
        return (jax.local_devices(backend=chosen or "cpu")[0],)
    except RuntimeError:
        if chosen:
            raise
        return (jax.local_devices()[0],)  # `JAX_PLATFORMS` leaves the CPU out.


def has_accelerator() -> bool:
    """Whether a vectorized program would run on something other than a CPU."""
    return devices(vectorize=True)[0].platform != "cpu"


def cores() -> int:
    """Return how many cores this process may use, within its container's quota."""
    if hasattr(os, "sched_getaffinity"):
        return min([len(os.sched_getaffinity(0)), *_quotas()])
    return os.cpu_count() or 1


@functools.cache
def _quotas() -> list[int]:
    """Return the limits, in cores, of this process's control groups and of those above them."""
    try:
        lines = _OWN_GROUPS.read_text().splitlines()
    except OSError:
        return []
    folders = []
    for line in lines:
        _, controllers, name = line.split(":", 2)
        if controllers == "" or "cpu" in controllers.split(","):
            root = _GROUPS / "cpu" if controllers else _GROUPS
            group = PurePosixPath(name.lstrip("/"))
            folders += [root / level for level in (group, *group.parents)]
    return [quota for quota in map(_quota, folders) if quota]


def _quota(group: Path) -> int | None:
    """Read one group's limit. No limit is `max` in version 2 of the files, and -1 in version 1."""
    try:
        if (group / "cpu.max").exists():
            allowed, period = (group / "cpu.max").read_text().split()
        else:
            allowed = (group / "cpu.cfs_quota_us").read_text()
            period = (group / "cpu.cfs_period_us").read_text()
        return math.ceil(int(allowed) / int(period)) if int(allowed) > 0 else None
    except (OSError, ValueError):
        return None
