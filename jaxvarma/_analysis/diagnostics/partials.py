"""What each lag adds to the lags before it."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..chi_square import ChiSquare, chi_square
from .correlations import LagMatrices

_CHUNK = 4096  # rows
_MOST_GROWTH = 1e5  # of a sum of squares in one step, which multiplies the rounding error
_SINGULAR = 1e-11  # of a column's length


class Regressions(NamedTuple):
    """What the least-squares VAR of each order says about its last lag."""

    autoregression: LagMatrices
    correlation: LagMatrices
    tests: tuple[ChiSquare, ...]


def partial_lag_correlation(present: np.ndarray, lagged: np.ndarray) -> np.ndarray:
    """Return Heyse and Wei's matrices from the correlations at lag 0 and at lags 1, 2, ...

    Each correlates `y(t)` with `y(t-l)` once both are regressed on the rows between them.
    Whittle's recursion carries those two regressions, forward and backward in time.
    """
    m, result = len(present), np.full_like(lagged, np.nan)
    forward = backward = np.zeros((0, m, m))
    forward_cov = backward_cov = present
    for k in range(len(lagged)):
        if np.linalg.eigvalsh([forward_cov, backward_cov]).min() < _SINGULAR:
            break
        cross = lagged[k] - (forward @ lagged[:k][::-1]).sum(axis=0)
        result[k] = cross / np.sqrt(np.outer(np.diag(forward_cov), np.diag(backward_cov)))
        a, b = np.linalg.solve(backward_cov, cross.T).T, np.linalg.solve(forward_cov, cross).T
        forward, backward = (
            np.concatenate([forward - a @ backward[::-1], a[None]]),
            np.concatenate([backward - b @ forward[::-1], b[None]]),
        )
        forward_cov, backward_cov = forward_cov - a @ cross.T, backward_cov - b @ cross
    return result


def regressions(z: np.ndarray, complete: np.ndarray, spread: np.ndarray, lags: int) -> Regressions:
    """Fit a VAR with a constant of each order up to `lags` to `z`, the series over `spread`."""
    m = z.shape[1]
    value, stderr, correlation, noise = np.full((4, lags, m, m), np.nan)
    statistics = np.full(lags, np.nan)
    for order, rows, r in _triangles(z, complete, lags):
        spare, k = rows - 1 - order * m, order - 1
        if spare < m or (abs(np.diag(r)) <= _SINGULAR * np.linalg.norm(r, axis=0)).any():
            continue
        last, explained, left = r[-2 * m : -m, -2 * m : -m], r[-2 * m : -m, -m:], r[-m:, -m:]
        inverse, before = np.linalg.inv(last), r[-2 * m :, -m:]
        value[k] = (inverse @ explained).T
        stderr[k] = np.outer(_lengths(left), _lengths(inverse.T)) / np.sqrt(spare)
        correlation[k] = explained.T @ last / np.outer(_lengths(before), _lengths(last))
        noise[k] = rows**-0.5
        shrinkage = _log_volume(_triangle(before)) - _log_volume(left)
        statistics[k] = (spare - 0.5) * shrinkage  # Tiao and Box's M, with Bartlett's factor
    units = spread[:, None] / spread
    return Regressions(
        LagMatrices(value * units, stderr * units),
        LagMatrices(correlation, noise),
        tuple(chi_square(statistic, m * m) for statistic in statistics),
    )


def _lengths(columns: np.ndarray) -> np.ndarray:
    return np.linalg.norm(columns, axis=0)


def _log_volume(triangle: np.ndarray) -> float:
    return 2 * np.log(abs(np.diag(triangle))).sum()


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _absorb(r: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the `R` of `r` stacked on `rows`.

    Where the rows so far whiten the new ones well, `chol(I + w'w)' r` with `w = rows r^-1` is
    accurate, and products are much quicker than reflections.
    """
    if len(rows) > len(r) == r.shape[1]:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            w = rows @ np.linalg.inv(r)
            gram = np.eye(len(r)) + w.T @ w
            if np.trace(gram) < _MOST_GROWTH:
                return np.linalg.cholesky(gram).T @ r
    return _triangle(np.vstack([r, rows]))


def _triangles(
    z: np.ndarray, complete: np.ndarray, lags: int
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield each order `l`, its number of rows, and the `R` of `[1, z(t-1), .., z(t-l), z(t)]`.

    Only rows without a gap count. Going down an order drops a block of columns from `R` and adds
    the rows that have just that many complete rows before them, so each row is visited once.
    """
    n, m = z.shape
    lags, times = min(lags, n // (m + 1)), np.arange(n)  # A higher order has too few rows.
    depth = np.minimum(times - 1 - np.maximum.accumulate(np.where(complete, -1, times)), lags)
    r, rows = np.zeros((0, 1 + (lags + 1) * m)), 0
    for order in range(lags, 0, -1):
        new, back = np.flatnonzero(depth == order), np.roll(np.arange(order + 1), -1)
        for first in range(0, max(len(new), 1), _CHUNK):
            part = new[first : first + _CHUNK]
            window = z[part[:, None] - back].reshape(len(part), len(back) * m)
            r = _absorb(r, np.c_[np.ones(len(part)), window])
        rows += len(new)
        yield order, rows, r
        r = np.delete(r, slice(-2 * m, -m), axis=1)
