"""A fit's residuals, in pieces: the covariances of a long, wide series would fill the memory."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..._core import one_step
from ..._core.boundary import checked_choice
from ..._core.inference import RESIDUAL_KINDS
from ..._estimation.record import Record

PIECE_NUMBERS = 2**23


def residuals(record: Record, kind: str) -> np.ndarray:
    """See `Fit.residuals`."""
    checked_choice("kind", kind, RESIDUAL_KINDS)
    record.check_fitted()
    if kind in ("smoothed", "conditional"):
        return record.family.shocks(record, kind)
    if kind == "prediction":
        return np.concatenate([errors for errors, _ in _prediction_errors(record)])
    try:
        values = _standardized(record)
        return rescaled(record, values) if kind == "rescaled" else values
    except np.linalg.LinAlgError:  # sigma has collapsed, as the fit's message says
        return np.full_like(record.data.y[0], np.nan)


def volatility(record: Record) -> np.ndarray:
    """See `Fit.volatility`."""
    return record.filter.spread.copy()


def standardized(record: Record) -> np.ndarray:
    """Return the standardized residuals, or raise if there are none."""
    record.check_fitted()
    try:
        return _standardized(record)
    except np.linalg.LinAlgError:
        raise ValueError("sigma is singular, so the residuals cannot be standardized") from None


def _standardized(record: Record) -> np.ndarray:
    pieces = []
    for errors, cov in _prediction_errors(record):
        seen = ~np.isnan(errors)
        pieces.append(np.where(seen, one_step.standardized(errors, cov, seen), np.nan))
    return np.concatenate(pieces)


def _prediction_errors(record: Record) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the errors and their covariances for consecutive runs of rows."""
    return record.family.prediction_errors(record, _pieces(*record.data.y[0].shape))


def rescaled(record: Record, values: np.ndarray) -> np.ndarray:
    """Turn standardized residuals, NaN at a gap, into rescaled ones."""
    sigma, seen = record.family.innovation_cov(record), ~np.isnan(values)
    sigma, values = sigma + np.diag(sigma.diagonal() == 0), np.nan_to_num(values)  # if set aside
    result = values @ np.linalg.cholesky(sigma).T
    broken = np.flatnonzero(~seen.all(axis=1))
    for part in _pieces(len(broken), len(sigma)):
        rows = broken[part]
        result[rows] = one_step.rescaled(values[rows], sigma, seen[rows])
    return np.where(seen, result, np.nan)


def _pieces(rows: int, m: int) -> list[slice]:
    count = max(1, -(-rows * m**2 // PIECE_NUMBERS))
    return [slice(a, b) for a, b in pairwise(np.arange(count + 1) * rows // count)]
