"""The memory that compiled code holds.

Each native function takes memory maps of its own, and Linux limits how many a process has. XLA
does not survive reaching that limit.
"""

import sys
from pathlib import Path
from typing import Any

import jax

_PACKAGE = __name__.partition(".")[0]
_USUAL_MAP_LIMIT = 65_530


def map_count() -> int:
    """Return how many memory maps this process has, or 0 on a system that does not say."""
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0


def map_limit() -> int:
    """Return how many it may have."""
    try:
        return int(Path("/proc/sys/vm/max_map_count").read_text())
    except (OSError, ValueError):
        return _USUAL_MAP_LIMIT


def is_crowded() -> bool:
    """Whether half of the maps are taken. The rest are for builds under way, and for the user."""
    return map_count() > map_limit() // 2


def clear_jitted_functions() -> None:
    """Drop the traces and code that JAX keeps for each jitted function of this package's modules.

    `jax.clear_caches` would make the user's own functions compile again too.
    """
    jitted: Any = type(jax.jit(clear_jitted_functions))
    for name, module in sys.modules.copy().items():
        if name.partition(".")[0] == _PACKAGE and module is not None:
            for value in vars(module).copy().values():
                if isinstance(value, jitted):
                    value.clear_cache()
