"""One-step residuals, in pieces: the covariances of a long, wide series would fill the memory."""

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from .._data.series import Series
from .._estimation.filter.filtering import filter_more, filter_series
from .residuals import one_step

if TYPE_CHECKING:
    from .._calls.fit import Fit

PIECE_NUMBERS = 2**23


def standardized(fit: "Fit") -> np.ndarray:
    """Return `fit.residuals("standardized")` as an array."""
    fit._check_fitted()
    sigma, pieces = fit._model.structure.block(fit._estimates.x[0], "sigma"), []
    for errors, cov in _prediction_errors(fit):
        pieces.append(one_step(errors, cov, sigma, "standardized"))
        if (np.isnan(pieces[-1]) != np.isnan(errors)).any():
            raise ValueError("sigma is singular, so the residuals cannot be standardized")
    return np.concatenate(pieces)


def _prediction_errors(fit: "Fit") -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the errors and their covariances for consecutive runs of rows."""
    s, x, (y, exog, (n,)) = fit._model.structure, fit._estimates.x, fit._data
    count = -(-n * s.m**2 // PIECE_NUMBERS)
    parts = [slice(a, b) for a, b in pairwise(np.arange(count + 1) * n // count)]
    if count == 1 or np.isnan(y[0, : s.lost]).any():  # Early gaps are estimated from all rows.
        whole = fit._filtered
        yield from ((y[0, part] - whole.predicted[0, part], whole.cov[0, part]) for part in parts)
        return
    state = None
    for part in parts:
        rows = Series(y[:, part], exog[:, part], np.array([part.stop - part.start]))
        filtered = filter_series(s, x, rows) if state is None else filter_more(s, x, state, rows)
        state = filtered.state
        yield y[0, part] - filtered.predicted[0], filtered.cov[0]


def rescaled(values: np.ndarray, seen: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """Give each row of standardized `values` the covariance of its observed block of `sigma`."""
    result = values @ np.linalg.cholesky(sigma).T
    broken, step = np.flatnonzero(~seen.all(axis=1)), max(1, PIECE_NUMBERS // sigma.size)
    for first in range(0, len(broken), step):
        rows = broken[first : first + step]
        result[rows] = one_step(values[rows], np.eye(len(sigma)), sigma, "rescaled")
    return result
