"""Tests that residuals are uncorrelated and normal."""

import numpy as np

from ..chi_square import ChiSquare, chi_square
from .correlations import effective_rows, lagged_sums, standardize

_COLLINEAR = 1e-6  # of a standard deviation


def orthonormal(residuals: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """Return centred columns of unit variance, each less its regression on those before it.

    Without gaps that is `chol(C0)^-1 (e(t) - mean)`. Gaps become zeros, and stay so.
    """
    z = np.ascontiguousarray(standardize(residuals)[0].T)
    for j in range(1, len(z)):
        earlier = z[:j] if seen[:, j].all() else z[:j] * seen[:, j]
        z[j] -= np.linalg.lstsq(earlier @ earlier.T, earlier @ z[j])[0] @ earlier
        spread = np.sqrt(z[j] @ z[j] / seen[:, j].sum())
        if not spread > _COLLINEAR:
            raise ValueError("the residuals of one series are an exact function of the others'")
        z[j] /= spread
    return z.T


def portmanteau(z: np.ndarray, pairs: np.ndarray, fitted: int) -> tuple[ChiSquare, ChiSquare]:
    """Return Hosking's test and Li and McLeod's, for `fitted` estimated coefficients.

    With `t(l) = trace(C(l)' C0^-1 C(l) C0^-1)` they are `n^2 sum t(l) / (n - l)` and
    `n sum t(l) + m^2 L (L + 1) / 2n`. With gaps, each cell's own pairs stand for `n - l`.
    """
    usable = pairs > 0
    squares = lagged_sums(z, len(pairs))[usable] ** 2 / pairs[usable]
    share, df = (pairs / effective_rows(pairs))[usable], len(squares) - fitted
    return chi_square(squares.sum(), df), chi_square((share * squares + 1 - share).sum(), df)


def shape_moments(z: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the skewness and the kurtosis of each orthonormal column."""
    squares = z * z
    third, fourth = (np.einsum("ti,ti->i", squares, other) for other in (z, squares))
    return third / counts, fourth / counts


def jarque_bera(skewness: np.ndarray, kurtosis: np.ndarray, counts: np.ndarray) -> ChiSquare:
    """Return `sum n (skewness^2 / 6 + (kurtosis - 3)^2 / 24)`, on `2 m` degrees of freedom."""
    return chi_square(counts @ (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24), 2 * len(counts))
