"""GARCH(1,1) for each series, as a multiplier `h(t)` of its one-step variance (Bollerslev, 1990):

    h(t+1) = 1 - arch - garch + arch v(t)^2 / F(t) + garch h(t)

Its mean is 1, so `sigma` stays the long-run covariance. Where `v(t)` is not known, the square's
expectation `h(t)` takes its place. Arrays are NumPy or JAX; NumPy's may lead with a member axis.
"""

from typing import Any

import numpy as np
from jax import lax

from .linalg import Numbers


def first_scale(arch: Numbers, garch: Numbers, squares: Numbers, counted: Numbers) -> Numbers:
    """Return `h` for the first row, `(..., m)`. Before it, both `h` and the square are the mean
    of the `counted` squares, as in Fiorentini, Calzolari and Panattoni (1996).
    """
    xp = squares.__array_namespace__()
    count = xp.maximum(counted.sum(axis=-2, dtype=squares.dtype), 1)
    return 1 + (arch + garch) * xp.where(counted, squares - 1, 0).sum(axis=-2) / count


def scales(
    arch: Numbers, garch: Numbers, squares: Numbers, known: Numbers, first: Numbers
) -> Numbers:
    """Return `h` for each row of `squares`, `(..., n, m)`, and for the row after them."""
    xp, arch, garch = squares.__array_namespace__(), arch[..., None, :], garch[..., None, :]
    added = 1 - arch - garch + xp.where(known, arch * squares, 0)
    kept = garch + xp.where(known, 0, arch)
    if xp is np:
        return _by_doubling(kept, np.concatenate([first[..., None, :], added], axis=-2))
    last, each = lax.scan(lambda h, row: (row[0] * h + row[1], h), first, (kept, added))
    return xp.concatenate([each, last[None]])


def _by_doubling(kept: Any, h: Any) -> Any:
    """Add `kept[t] h[t]` to `h[t+1]` for each `t` in turn, in place, in `log n` array passes."""
    step = 1
    while step < h.shape[-2]:
        h[..., step:, :] += kept * h[..., :-step, :]
        kept, step = kept[..., step:, :] * kept[..., :-step, :], 2 * step
    return h
