"""Impulse responses and variance decompositions of a fit, with delta-method bands."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._core.boundary import checked_count
from .._estimation.filter.filtering import at_estimates
from .._estimation.record import Record
from .._runtime.jobs import Runner
from .figures import covariance
from .response_slopes import ORTHOGONAL, PLAIN, SHARES, response_kernel
from .tails import normal_quantile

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
    record: Record, steps: int, orthogonal: bool, cumulative: bool, levels: bool, level: float
) -> Bands:
    """See `Fit.impulse_response`."""
    count, reach = checked_count("steps", steps) + 1, normal_quantile(level)
    is_orthogonal = _checked_flag("orthogonal", orthogonal)
    is_summed = _checked_flag("cumulative", cumulative)

    def select(outputs: np.ndarray) -> np.ndarray:
        psi = outputs[:, ORTHOGONAL if is_orthogonal else PLAIN, :count]
        return psi.cumsum(axis=1) if is_summed else psi

    mean, stderr = _delta_method(record, count, levels, select)
    return Bands(mean, stderr, mean - reach * stderr, mean + reach * stderr)


def variance_decomposition(record: Record, steps: int, levels: bool, level: float) -> Bands:
    """See `Fit.variance_decomposition`."""
    count, reach = checked_count("steps", steps, 1), normal_quantile(level)
    mean, stderr = _delta_method(record, count, levels, lambda outputs: outputs[:, SHARES, :count])
    stderr[mean == 1] = 0  # A whole share is at its maximum: any slope there is rounding.
    return Bands(mean, stderr, *(np.clip(mean + side * stderr, 0, 1) for side in (-reach, reach)))


def _checked_flag(name: str, value: bool) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def _delta_method(
    record: Record, count: int, levels: bool, select: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return a linear selection from the kernel's output, and `sqrt(diag(J cov J'))`.

    With `cov = F F'` that variance is the sum of the squared slopes along the columns of `F`, so
    the Jacobian `J` is never held whole.
    """
    record.check_fitted()
    s, x = record.structure, record.estimates.plain
    if count * s.m**2 > _MOST_CELLS:
        raise ValueError(f"steps must be below {_MOST_CELLS // s.m**2} for {s.m} series")
    padded = max(64, 1 << (count - 1).bit_length())  # Nearby horizons share one program.
    in_levels = _checked_flag("levels", levels) or record.model.outline.in_levels
    setting = (s, padded, in_levels and s.lost > 0)
    run = Runner(response_kernel, setting, (x,), at_estimates(response_kernel, s).effort)

    def along(directions: np.ndarray) -> list[np.ndarray]:
        return [select(part) for part in run(np.zeros(len(directions), int), directions)]

    known, unknown = _directions(record)
    mean, void_slope = (part[0] for part in along(unknown[None]))
    variance, step = np.zeros_like(mean), max(1, _CHUNK_CELLS // (padded * s.m**2))
    for first in range(0, len(known), step):
        variance += (along(known[first : first + step])[1] ** 2).sum(axis=0)
    return mean.copy(), np.where(void_slope == 0, np.sqrt(variance), np.nan)


def _directions(record: Record) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows of `F'`, and one generic direction among the entries that `cov` lacks.

    Both are directions of the plain vector.
    """
    form, free, (cov,) = record.model.form, record.model.free, covariance(record)
    matters = ~form.mask(*({"mu", "beta", "df"} & set(form.shared)))
    places, errors = np.flatnonzero(free), np.sqrt(np.diagonal(cov))
    used = matters[free] & (errors > 0)
    errors, void = errors[used], places[np.isnan(errors)]
    values, vectors = np.linalg.eigh(cov[np.ix_(used, used)] / errors / errors[:, None])
    known, unknown = np.zeros((len(values), form.size)), np.zeros(form.size)
    known[:, places[used]] = (vectors * np.sqrt(values.clip(0))).T * errors
    unknown[void] = np.random.default_rng(0).uniform(1, 2, len(void))
    if form.is_plain:
        return known, unknown
    (jacobian,) = record.estimates.jacobian
    return known @ jacobian.T, jacobian @ unknown
