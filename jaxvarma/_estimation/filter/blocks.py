"""The compiled filter. It takes a fixed block of rows and hands on its state, so a series of any
length, an update and a forecast (which filters rows that are all missing) share one program.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import kalman
from ..._core.sizes import FEW_ROWS_TO_FILTER, LARGEST_SHARED, LARGEST_SHARED_ALONE
from ..._data.series import with_rows
from ..._model.shocks import NORMAL
from ..._model.structure import Structure
from ..._model.widening import Widening, with_orders
from ..._runtime.compiler import LARGEST_FUSED, Effort, Recipe
from ..._runtime.jobs import Runner

_BLOCK = 256


class Block(NamedTuple):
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


@lru_cache(maxsize=256)
def _compiled(s: Structure, is_short: bool) -> Widening:
    """Short series of small models share a wider filter. Its state ends in zeros."""
    s = replace(s, shocks=NORMAL)  # The filter is the same for every law.
    if is_short and s.stationary and not s.aggregation:
        wide = with_orders(s, [(4, 2)], s.m == 1)
        if wide.state_size <= (LARGEST_SHARED if s.m > 1 else LARGEST_SHARED_ALONE):
            return Widening(s, replace(wide, mean=True, regressors=max(s.regressors, 1)))
    return Widening(s, s)


def filter_recipe(s: Structure) -> Recipe:
    """Return what filtering a short series compiles."""
    s = _compiled(s, True).wide
    size, rows = s.state_size, ((s.lost, 1, s.m), (_BLOCK, 1, s.m), (_BLOCK, s.m))
    return at_estimates(block_kernel, s).recipe(((s.size,), (), (), (size, 1), (size, size), *rows))


def blocks(
    s: Structure,
    x: np.ndarray,
    state: tuple[np.ndarray, np.ndarray],
    head: np.ndarray | None,
    w: np.ndarray,
    observed: np.ndarray,
    lengths: np.ndarray,
) -> Iterator[Block]:
    """Filter from `state`, or if the first rows `head` are given, from the stationary one."""
    (count, rows, columns, m), size = w.shape, s.state_size
    widening = _compiled(s, bool(lengths.sum() <= FEW_ROWS_TO_FILTER))
    run = at_estimates(block_kernel, widening.wide, columns, lengths.sum())
    x, spare = widening.spread(x[:, : widening.narrow.size]), (0, widening.wide.state_size - size)
    mean, cov = np.pad(state[0], ((0, 0), spare, (0, 0))), np.pad(state[1], ((0, 0), spare, spare))
    first_rows = np.zeros((count, s.lost, columns, m)) if head is None else head
    for start in range(0, rows, _BLOCK):
        fresh = np.full(count, head is not None and start == 0)
        block = [with_rows(a[:, start : start + _BLOCK], _BLOCK) for a in (w, observed)]
        job = (x, fresh, lengths - start, mean, cov, first_rows, *block)
        *found, mean, cov = run(np.arange(count), *job)
        after = [mean[:, :size].copy(), cov[:, :size, :size].copy()]
        yield Block._make([a[:, : rows - start] for a in found] + after)


def joined(parts: Iterator[Block], with_cov: bool = True) -> Block:
    """Return consecutive blocks as one. A long, wide series has no room for every row's `cov`."""
    rows = []
    for part in parts:
        cov = part.cov if with_cov else part.cov[..., :0]
        rows.append([a.copy() for a in (part.predicted, cov, part.standardized, part.logdet)])
    whole = [np.concatenate(each, axis=1) for each in zip(*rows, strict=True)]
    return Block._make([*whole, part.mean, part.state_cov])


def block_kernel(s: Structure, x: Array, fresh: Array, length: Array, *arrays: Array) -> tuple:
    """Filter one block of rows; return the fields of a `Block`."""
    mean, cov, head, w, observed = arrays
    process, differencing = s.process(x), s.differencing(x)
    system = s.system(process, differencing)
    state = lax.cond(
        fresh > 0,
        lambda: kalman.initial_state(process, system, head, differencing),
        lambda: kalman.State(mean, cov),
    )
    state, steps = kalman.run_filter(system, state, w, observed > 0, length.astype(jnp.int32))
    cov = jax.vmap(partial(kalman.observe, system))(steps.cross_cov)
    return steps.predicted, cov, steps.standardized, steps.logdet, *state
