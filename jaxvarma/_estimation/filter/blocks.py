"""The compiled filter. It takes a fixed block of rows and hands on its state, so a series of any
length, an update and a forecast (which filters rows that are all missing) share one program.
A few short series are filtered in NumPy instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import kalman
from ..._core.sizes import FEW_MEMBERS_TO_FILTER, FEW_ROWS_TO_FILTER, LARGEST_UNCOMPILED
from ..._data.series import with_rows
from ..._model.shocks import NORMAL
from ..._model.structure import Structure
from ..._runtime.compiler import LARGEST_FUSED, Effort
from ..._runtime.jobs import Runner
from .uncompiled import NumpySystem

_BLOCK = 256


class FilteredBlock(NamedTuple):
    """What the filter found in some rows, and its state after them."""

    predicted: np.ndarray  # (members, rows, c, m)
    cov: np.ndarray
    standardized: np.ndarray
    logdet: np.ndarray  # of each row's `cov`, over its observed cells
    mean: np.ndarray
    state_cov: np.ndarray


def at_estimates(
    kernel: Callable[..., tuple], s: Structure, columns: int = 1, rows: int = 0
) -> Runner:
    """Return a runner for a kernel that passes once over `rows` rows."""
    effort = Effort.QUICK if rows <= FEW_ROWS_TO_FILTER else Effort.FUSED
    is_small = max(s.state_size, columns) <= LARGEST_FUSED
    return Runner(kernel, s, (), effort if is_small else Effort.LIBRARY)


def blocks(
    s: Structure,
    x: np.ndarray,
    state: tuple[np.ndarray, np.ndarray],
    head: np.ndarray | None,
    w: np.ndarray,
    observed: np.ndarray,
    lengths: np.ndarray,
) -> Iterator[FilteredBlock]:
    """Filter from `state`, or if the first rows `head` are given, from the stationary one."""
    count, rows, columns, m = w.shape
    s = _normal(s)
    x, (mean, cov) = x[:, : s.size], state
    is_brief = count <= FEW_MEMBERS_TO_FILTER and lengths.sum() <= FEW_ROWS_TO_FILTER
    if is_brief and s.state_size <= LARGEST_UNCOMPILED:
        heads = [None] * count if head is None else head
        each = map(partial(_uncompiled, s), x, mean, cov, heads, w, observed, lengths)
        yield FilteredBlock._make(map(np.array, zip(*each, strict=True)))
        return
    run = at_estimates(block_kernel, s, columns, lengths.sum())
    first_rows = np.zeros((count, s.lost, columns, m)) if head is None else head
    for start in range(0, rows, _BLOCK):
        fresh = np.full(count, head is not None and start == 0)
        block = [with_rows(a[:, start : start + _BLOCK], _BLOCK) for a in (w, observed)]
        job = (x, fresh, lengths - start, mean, cov, first_rows, *block)
        *found, mean, cov = run(np.arange(count), *job)
        yield FilteredBlock._make([a[:, : rows - start] for a in found] + [mean.copy(), cov.copy()])


@lru_cache(maxsize=256)
def _normal(s: Structure) -> Structure:
    """The filter is the same for every law."""
    return replace(s, shocks=NORMAL)


@np.errstate(all="ignore")  # as in compiled code
def _uncompiled(s: Structure, x: np.ndarray, *arrays: Any) -> FilteredBlock:
    """Filter one member in NumPy."""
    (mean, cov, head, w, observed, length), system = arrays, NumpySystem(s, x)
    if head is not None:
        mean, cov = system.first_mean(head), system.first_cov()
    gains, cov = system.gains(cov, observed[: max(length, 0)] > 0)
    predicted, standardized, mean = system.means(gains, mean, w)
    covs, logdet = np.zeros((len(w), s.m, s.m)), np.zeros(len(w))
    for each in gains:
        covs[each.rows], logdet[each.rows] = each.cov, each.logdet
    return FilteredBlock(predicted, covs, standardized, logdet, mean, cov)


def joined(parts: Iterator[FilteredBlock], with_cov: bool = True) -> FilteredBlock:
    """Return consecutive blocks as one. A long, wide series has no room for every row's `cov`."""
    rows = []
    for part in parts:
        cov = part.cov if with_cov else part.cov[..., :0]
        rows.append([a.copy() for a in (part.predicted, cov, part.standardized, part.logdet)])
    whole = [np.concatenate(each, axis=1) for each in zip(*rows, strict=True)]
    return FilteredBlock._make([*whole, part.mean, part.state_cov])


def block_kernel(s: Structure, x: Array, fresh: Array, length: Array, *arrays: Array) -> tuple:
    """Filter one block of rows; return the fields of a `FilteredBlock`."""
    mean, cov, head, w, observed = arrays
    process, differencing = s.process(x), s.differencing(x)
    system = s.system(process, differencing)
    state = lax.cond(
        fresh > 0,
        lambda: kalman.initial_state(process, system, head, differencing),
        lambda: kalman.State(mean, cov),
    )
    state, steps = kalman.run_filter(system, state, w, observed > 0, length.astype(jnp.int32))
    return steps.predicted, steps.cov, steps.standardized, steps.logdet, *state
