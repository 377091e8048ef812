"""Regressions on delayed series, with some coefficients held. Arrays lead with the member."""

import numpy as np

Term = tuple[np.ndarray, int]  # series `(members, rows, k)`, and their lag


def least_squares(gram: np.ndarray, cross: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Solve normal equations `(..., k, k)`, `(..., k)` for the entries where `fixed` is NaN.

    A relative ridge keeps a singular system solvable; the results only scale and start a search.
    """
    free = np.isnan(fixed)
    known = np.where(free, 0, fixed)
    diagonal = np.diagonal(gram, axis1=-2, axis2=-1)
    ridge = np.where(free & (diagonal > 0), 1e-13 * diagonal, 1)
    both_free = free[..., None] & free[..., None, :]
    system = gram * both_free + ridge[..., None] * np.eye(free.shape[-1])
    right = (cross[..., None] - gram @ known[..., None]) * free[..., None]
    return known + np.linalg.solve(system, right)[..., 0]


def lagged_columns(terms: list[Term]) -> np.ndarray:
    """Return the delayed series one under another, `(members, columns, rows)`, zero at first."""
    count, rows, _ = terms[0][0].shape
    ends = np.cumsum([source.shape[2] for source, _ in terms])
    lagged = np.zeros((count, ends[-1], rows))
    for (source, lag), end in zip(terms, ends, strict=True):
        lagged[:, end - source.shape[2] : end, lag:] = source[:, : max(rows - lag, 0)].mT
    return lagged


def regress(
    w: np.ndarray, terms: list[Term], fixed: np.ndarray, first: np.ndarray, stop: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Regress `w` on `terms`, from row `first` to `stop`; return coefficients and residuals.

    `fixed` is `(members, m, columns)`, or has one row if all the equations share it.
    """
    lagged, times = lagged_columns(terms), np.arange(w.shape[1])
    counted = (times >= first[:, None]) & (times < stop[:, None])
    lagged *= counted[:, None]
    coefficients = least_squares((lagged @ lagged.mT)[:, None], (lagged @ w).mT, fixed)
    return coefficients, w * counted[..., None] - (coefficients @ lagged).mT


def residual_covariance(residuals: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the covariance of `rows` residuals, a little inflated so that it is positive."""
    identity = np.eye(residuals.shape[2])
    sigma = residuals.mT @ residuals / rows[:, None, None]
    return sigma * (1 + 1e-9 * identity) + 1e-12 * identity
