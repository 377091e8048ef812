"""What the error in the estimates does to a forecast, by the delta method.

The slopes of the forecast are exact, through the filter's whole pass over the data. Where that
would be slow, and for `auto`, which compiles nothing, they come from `linearised`.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.linalg import matmul, pad_rows
from ..._core.terms import estimated_unknowns, gram_of
from ..._data.series import Series, bucket, with_rows
from ..._estimation.filter.blocks import at_estimates
from ..._estimation.filter.conditioning import latest
from ..._estimation.filter.filtering import deviations
from ..._estimation.filter.smoothing import smoother_kernel, view
from ..._estimation.record import Record
from ..._model.structure import Structure
from ..._runtime.jobs import Runner
from ..directions import Directions, plain_directions
from . import linearised

_CHUNK_CELLS = 2**20
_ROUNDING = 1e-10  # of a forecast, in standard deviations of the series' own innovation


def forecast_slopes(
    record: Record,
    later: Series,
    aggregated: bool,
    members: int = 1,
    directions: Directions | None = None,
) -> np.ndarray:
    """Return the effects, `(directions, steps, m)`, of independent standard errors of the estimates
    on the rows `later`, which are NaN but for the cells that are given.

    All is NaN if a forecast depends on a parameter that has no standard error. The number of
    `members` that will ask says how much compiling is worth.
    """
    s, steps = record.structure, int(later.lengths[0])
    known, void = directions or plain_directions(record, s.shocks.keys)
    is_linearised = linearised.suits(record, later, len(known))
    along = (
        linearised.slopes(record, later)
        if is_linearised
        else _exact(record, later, aggregated, members)
    )
    spread = np.sqrt(np.diagonal(s.block(record.plain, "sigma")))
    if void.any() and not (np.abs(along(void[None])) < _ROUNDING * spread).all():
        return np.full((1, steps, s.m), np.nan)
    step = max(1, _CHUNK_CELLS // (max(steps, s.state_size) * s.m))
    parts = [along(known[first : first + step]) for first in range(0, len(known), step)]
    return np.concatenate([np.zeros((0, steps, s.m)), *parts])


def _exact(
    record: Record, later: Series, aggregated: bool, members: int
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from directions to slopes."""
    s, x, steps = record.structure, record.estimates.plain, int(later.lengths[0])
    whole = latest(s, record.data).followed_by(later)
    found, led = deviations(s, x, whole), whole.led_by(s.lead)
    rows, count = bucket(led.lengths[0] - s.lost) + s.lost, max(16, 1 << (steps - 1).bit_length())
    if not s.stationary:  # Few rows are left, and each is dear.
        rows = min(rows, max(16, 1 << int(led.lengths[0] - s.lost).bit_length()) + s.lost)
    design = s.design(np.nan_to_num(led.exog), -s.lead)
    by_row = [with_rows(a, rows) for a in (found.w, design, found.observed)]
    arrays = (x, found.origin, led.lengths - steps - s.lost, *by_row)
    effort = at_estimates(slope_kernel, s, found.w.shape[2], members * rows).effort
    run = Runner(slope_kernel, (s, count), arrays, effort)

    def along(directions: np.ndarray) -> np.ndarray:
        (slopes,) = run(np.zeros(len(directions), int), directions)
        return slopes[:, :steps, view(s, aggregated)]

    return along


def slope_kernel(
    setting: tuple[Structure, int], direction: Array, x: Array, *arrays: Array
) -> tuple[Array]:
    """Return the slope of the smoothed rows from `first` on. `w` are the deviations at `x`."""
    (s, count), (origin, first, w, design, observed) = setting, arrays

    def baseline(x: Array) -> Array:
        """The constant taken out of the levels must stay one that `I - K B` ignores."""
        constant = matmul(origin[None], s.projection(x).T) if s.integration else 0.0
        return matmul(design, s.regression(x).T) + constant

    def smoothed(moved: Array) -> Array:
        shift = baseline(moved) - baseline(x)
        seen = s.aggregation.of(shift)
        columns = w - jnp.pad(seen[:, None], ((0, 0), (0, w.shape[1] - 1), (0, 0)))
        head, tail = columns[: s.lost], columns[s.lost :]
        means, _, errors = smoother_kernel(s, moved, head, tail, observed[s.lost :])
        mean = means[:, 0] + (jnp.hstack([seen, shift]) if s.aggregation else shift)[s.lost :]
        if w.shape[1] > 1:
            mean -= (means[:, 1:] * estimated_unknowns(gram_of(errors))).sum(axis=1)
        return lax.dynamic_slice_in_dim(pad_rows(mean, after=count), first.astype(int), count)

    return (jax.jvp(smoothed, (x,), (direction,))[1],)
