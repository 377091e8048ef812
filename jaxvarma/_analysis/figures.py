"""Figures that follow from the estimates alone, for one member or many."""

import numpy as np

from .._estimation.record import Estimated

CRITERIA = ("aic", "aicc", "bic", "hqic")


def frozen(array: np.ndarray) -> np.ndarray:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def covariance(record: Estimated) -> np.ndarray:
    """Return `(members, k, k)` for the free entries; NaN where there is no standard error."""
    cov, k = record.estimates.cov, int(record.model.free.sum())
    return cov if cov.size else np.full((len(cov), k, k), np.nan)


def standard_errors(record: Estimated) -> np.ndarray:
    """Return `(members, size)`: zero for a fixed entry, NaN where there is none."""
    cov, errors = record.estimates.cov, np.zeros_like(record.estimates.x)
    errors[:, record.model.free] = np.sqrt(cov.diagonal(axis1=1, axis2=2)) if cov.size else np.nan
    if not record.model.form.is_plain:
        errors += _of_dependent_entries(record)
    return errors


def _of_dependent_entries(record: Estimated) -> np.ndarray:
    """Return the errors of entries that follow from the others, by the delta method.

    `completed` is a polynomial, so a step along the imaginary axis gives its slopes exactly.
    """
    model, step = record.model, 1e-100
    directions, errors = np.eye(model.form.size)[model.free], np.zeros_like(record.estimates.x)
    for i, (x, cov) in enumerate(zip(record.estimates.x, covariance(record), strict=True)):
        slopes = model.form.completed(x + 1j * step * directions).imag / step
        for place in np.flatnonzero(~model.free & slopes.any(axis=0)):
            used = slopes[:, place] != 0
            errors[i, place] = np.sqrt(
                slopes[used, place] @ cov[used][:, used] @ slopes[used, place]
            )
    return errors


def criterion(record: Estimated, name: str) -> np.ndarray:
    """Return one of the `CRITERIA` for each member."""
    k, n = record.estimates.parameters, np.maximum(record.estimates.nobs, 2)
    spare = n * record.structure.m - k - 1.0
    penalties = {
        "aic": 2 * k,
        "aicc": np.where(spare > 0, 2 * k * (1 + (k + 1) / np.maximum(spare, 1)), np.inf),
        "bic": k * np.log(n),
        "hqic": 2 * k * np.log(np.log(n)),
    }
    return penalties[name] - 2 * record.estimates.loglike
