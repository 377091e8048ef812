"""A fit's residuals, in pieces: the covariances of a long, wide series would fill the memory."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..._core import one_step
from ..._core.boundary import checked_choice
from ..._core.inference import RESIDUAL_KINDS
from ..._data.series import Series
from ..._estimation.filter import smoothing
from ..._estimation.filter.filtering import filter_more, filter_series
from ..._estimation.record import Record
from ..factors.smoothed import innovation_cov

PIECE_NUMBERS = 2**23


def residuals(record: Record, kind: str) -> np.ndarray:
    """See `Fit.residuals`."""
    checked_choice("kind", kind, RESIDUAL_KINDS)
    record.check_fitted()
    if record.noise and kind in ("smoothed", "conditional"):  # Its filter has no other errors.
        kind = "prediction"
    if kind in ("smoothed", "conditional"):
        if record.has_factors:
            raise ValueError(f"kind={kind!r} does not go with Factors: it has one-step errors only")
        return smoothing.shocks(record.structure, record.plain, record.data, kind == "smoothed")
    if kind == "prediction":
        return np.concatenate([errors for errors, _ in _prediction_errors(record)])
    try:
        values = _standardized(record)
        return rescaled(record, values) if kind == "rescaled" else values
    except np.linalg.LinAlgError:  # sigma has collapsed, as the fit's message says
        return np.full_like(record.data.y[0], np.nan)


def volatility(record: Record) -> np.ndarray:
    """See `Fit.volatility`."""
    if record.noise:
        return record.recursion.spread.copy()
    if record.has_factors:
        return record.factor_pass.spread.copy()
    found = record.filtered
    deviations = np.sqrt(found.cov[0].diagonal(axis1=1, axis2=2).clip(0) * found.scale[0])
    return np.where(np.isnan(found.predicted[0]), np.nan, deviations)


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
    s, x, (y, exog, (n,)) = record.structure, record.estimates.plain, record.data
    parts = _pieces(n, s.m)
    if record.noise:
        errors, spread = y[0] - record.predicted, record.recursion.spread
        spread = np.where(spread > 0, spread, 1)[..., None]
        yield from (
            (errors[at], record.equation.correlation * spread[at] * spread[at].mT) for at in parts
        )
        return
    if record.has_factors:
        errors, covariances = y[0] - record.predicted, record.factor_pass.one_step_cov
        yield from ((errors[at], covariances(np.arange(n)[at])) for at in parts)
        return
    # Early gaps, and the start of GARCH, are estimated from all the rows.
    if len(parts) == 1 or s.shocks.varies or np.isnan(y[0, : s.lost]).any():
        whole = record.filtered
        cov = whole.scaled_cov if s.shocks.varies else whole.cov
        yield from ((y[0, part] - whole.predicted[0, part], cov[0, part]) for part in parts)
        return
    state = None
    for part in parts:
        rows = Series(y[:, part], exog[:, part], np.array([part.stop - part.start]))
        filtered = filter_series(s, x, rows) if state is None else filter_more(s, x, state, rows)
        state = filtered.state
        yield y[0, part] - filtered.predicted[0], filtered.cov[0]


def rescaled(record: Record, values: np.ndarray) -> np.ndarray:
    """Turn standardized residuals, NaN at a gap, into rescaled ones."""
    sigma, seen = innovation_cov(record), ~np.isnan(values)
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
