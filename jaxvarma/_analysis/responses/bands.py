"""Impulse responses and variance decompositions of a fit, with delta-method bands."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.boundary import checked_count, checked_flag
from ..._estimation.filter.blocks import at_estimates
from ..._estimation.record import Record
from ..._model.model import Model
from ..._runtime.jobs import Runner
from ..directions import NOT_DYNAMIC, plain_directions
from ..tails import normal_quantile
from .slopes import ORTHOGONAL, PLAIN, SHARES, response_kernel
from .structural import Identify, identified

_MOST_CELLS = 4_000_000
_CHUNK_CELLS = 2**20


class Bands(NamedTuple):
    """Estimates, standard errors and pointwise limits, as arrays of one shape.

    All but `mean` are NaN where it depends on a parameter that has no standard error.
    """

    mean: np.ndarray
    stderr: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def impulse_response(
    record: Record,
    steps: int,
    orthogonal: bool,
    cumulative: bool,
    levels: bool,
    level: float,
    identify: Identify | None,
) -> Bands:
    """See `Fit.impulse_response`."""
    count, reach = checked_count("steps", steps) + 1, normal_quantile(level)
    is_orthogonal = checked_flag("orthogonal", orthogonal) or identify is not None
    is_summed = checked_flag("cumulative", cumulative)

    def select(outputs: np.ndarray) -> np.ndarray:
        psi = outputs[:, ORTHOGONAL if is_orthogonal else PLAIN, :count]
        return psi.cumsum(axis=1) if is_summed else psi

    mean, stderr = _delta_method(record, count, levels, identify, select)
    return Bands(mean, stderr, mean - reach * stderr, mean + reach * stderr)


def variance_decomposition(
    record: Record, steps: int, levels: bool, level: float, identify: Identify | None
) -> Bands:
    """See `Fit.variance_decomposition`."""
    count, reach = checked_count("steps", steps, 1), normal_quantile(level)
    mean, stderr = _delta_method(
        record, count, levels, identify, lambda outputs: outputs[:, SHARES, :count]
    )
    stderr[mean == 1] = 0  # A whole share is at its maximum: any slope there is rounding.
    return Bands(mean, stderr, *(np.clip(mean + side * stderr, 0, 1) for side in (-reach, reach)))


def _delta_method(
    record: Record,
    count: int,
    levels: bool,
    identify: Identify | None,
    select: Callable[[np.ndarray], np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """Return a linear selection from the kernel's output, and its standard errors."""
    record.check_fitted()
    s, x = record.structure, record.estimates.plain
    shocks = None if identify is None else identified(record, identify)
    impact = np.zeros((s.m, s.m)) if shocks is None else shocks.impact
    run, step = responder(record.model, count, levels, x, impact[None])

    def along(directions: np.ndarray) -> list[np.ndarray]:
        members = np.zeros(len(directions), int)
        turns = impact[None][members] if shocks is None else shocks.slopes(directions)
        return [select(part) for part in run(members, directions, turns)]

    known, unknown = plain_directions(record, NOT_DYNAMIC)
    mean, void_slope = (part[0] for part in along(unknown[None]))
    variance = np.zeros_like(mean)
    for first in range(0, len(known), step):
        variance += (along(known[first : first + step])[1] ** 2).sum(axis=0)
    return mean.copy(), np.where(void_slope == 0, np.sqrt(variance), np.nan)


def responder(
    model: Model, count: int, levels: bool, x: np.ndarray, impact: np.ndarray
) -> tuple[Runner, int]:
    """Return `response_kernel` for `count` rows of these members, and the jobs to run at once."""
    s = model.structure
    if count * s.m**2 > _MOST_CELLS:
        raise ValueError(f"steps must be below {_MOST_CELLS // s.m**2} for {s.m} series")
    padded = max(64, 1 << (count - 1).bit_length())  # Nearby horizons share one program.
    in_levels = checked_flag("levels", levels) or model.outline.in_levels
    setting, effort = (s, padded, in_levels and s.lost > 0), at_estimates(response_kernel, s).effort
    run = Runner(response_kernel, setting, (x, impact), effort)
    return run, max(1, _CHUNK_CELLS // (padded * s.m**2))
