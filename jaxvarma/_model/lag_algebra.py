"""Lag polynomials on the host, in NumPy, where eigenvalues are at hand.

Coefficients are `(..., k, m, m)`, for `I - c[0] B - ... - c[k-1] B^k`.
"""

import numpy as np

_WIDE_ROW = 64  # cells, beyond which it pays to treat diagonal coefficients as such


def companion(c: np.ndarray) -> np.ndarray:
    """Return the matrix with `c` down its first block column and identities above the diagonal."""
    *batch, k, m, _ = c.shape
    matrix = np.zeros((*batch, k * m, k * m)) + np.eye(k * m, k=m)
    if k:
        matrix[..., :m] = c.reshape(*batch, k * m, m)
    return matrix


def inverse_roots(c: np.ndarray) -> np.ndarray:
    """Return the reciprocals of the determinant's roots; stable ones are inside the circle."""
    matrix = companion(c)
    return matrix.sum(axis=-1) if matrix.shape[-1] <= 1 else np.linalg.eigvals(matrix)


def radius(c: np.ndarray) -> np.ndarray:
    """Return the largest modulus of an inverse root, or 0 where there is none."""
    return np.abs(inverse_roots(c)).max(axis=-1, initial=0)


def damp(c: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Multiply every inverse root by `factor`."""
    powers = np.asarray(factor)[..., None] ** np.arange(1, c.shape[-3] + 1)
    return c * powers[..., None, None]


def multiply(c: np.ndarray, other: np.ndarray, period: int = 1) -> np.ndarray:
    """Return the coefficients of `c(B) other(B^period)`."""
    k = c.shape[-3]
    shape = (*c.shape[:-3], k + other.shape[-3] * period, *c.shape[-2:])
    product = np.zeros(shape, np.result_type(c, float))
    product[..., :k, :, :] = c
    for j in range(other.shape[-3]):
        lag, term = (j + 1) * period, other[..., j : j + 1, :, :]
        product[..., lag - 1 : lag, :, :] += term
        product[..., lag : lag + k, :, :] -= c @ term
    return product


def solve(c: np.ndarray, x: np.ndarray, lags: np.ndarray | None = None) -> np.ndarray:
    """Divide the columns of `x`, `(..., rows, m, k)`, by the polynomial, in place and from zeros.

    A sparse `c` holds only its increasing `lags`. Either way, lags that are zero cost nothing.
    """
    *batch, rows, m, k = x.shape
    lags = np.arange(1, c.shape[-3] + 1) if lags is None else lags
    used = _nonzero_lags(c[..., : lags.searchsorted(rows), :, :])[::-1]  # the oldest first
    if not len(used):
        return x
    c, lags = c[..., used, :, :], lags[used]
    is_diagonal = m * k > _WIDE_ROW and not (c * (1 - np.eye(m))).any()
    wide, count = c.swapaxes(-3, -2).reshape(*c.shape[:-3], m, len(lags) * m), len(lags)
    is_dense, firsts = lags[0] == count, (-lags).searchsorted(-np.arange(rows)).tolist()
    for t in range(lags[-1], rows):
        first = firsts[t]
        past = x[..., slice(t - count + first, t) if is_dense else t - lags[first:], :, :]
        if is_diagonal:
            x[..., t, :, :] += np.einsum("...lii,...lik->...ik", c[..., first:, :, :], past)
        else:
            x[..., t, :, :] += wide[..., first * m :] @ past.reshape(*batch, (count - first) * m, k)
    return x


def response(ar: np.ndarray, ma: np.ndarray, shocks: np.ndarray, rows: int) -> np.ndarray:
    """Return `rows` of `ar(B)^-1 ma(B)` times `shocks`, `(..., n, m, k)`, which then stop.

    One row of shocks gives the psi weights times that row.
    """
    n = shocks.shape[-3]
    x = np.zeros((*ar.shape[:-3], rows, *shocks.shape[-2:]), np.result_type(ar, ma, shocks))
    x[..., :n, :, :] = shocks
    for j in _nonzero_lags(ma[..., : rows - 1, :, :]):
        x[..., j + 1 : j + 1 + n, :, :] -= (
            ma[..., j, None, :, :] @ shocks[..., : rows - j - 1, :, :]
        )
    return solve(ar, x)


def _nonzero_lags(c: np.ndarray) -> np.ndarray:
    return np.flatnonzero(c.any(axis=(*range(c.ndim - 3), -2, -1)))


def at(c: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Return the polynomial at each of the points `z`, `(..., len(z), m, m)`."""
    *batch, k, m, _ = c.shape
    terms = (z[:, None] ** np.arange(1, k + 1)) @ c.reshape(*batch, k, m * m)
    return np.eye(m) - terms.reshape(*batch, len(z), m, m)


def invert(a: np.ndarray) -> np.ndarray:
    """Invert a stack of matrices. A singular one gets its pseudo-inverse, and spoils no other."""
    if a.shape[-1] == 1:
        return 1 / np.where(a == 0, np.inf, a)
    try:
        return np.linalg.inv(a)
    except np.linalg.LinAlgError:
        if a.ndim == 2:
            return np.linalg.pinv(np.nan_to_num(a))
        return np.stack([invert(one) for one in a])


def reflect(theta: np.ndarray, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the invertible `theta` and `sigma` with the same autocovariances.

    They are the Kalman filter's steady state. Its covariance lives on the unstable eigenvectors
    `V` of the companion matrix, where it is `V Y^-1 V*` with `Y` a Cauchy-like matrix.
    """
    values, vectors = (a.astype(complex) for a in np.linalg.eig(companion(theta)))
    outside = np.abs(values) > 1 + 1e-12
    values, vectors = values * outside, vectors * outside[..., None, :]
    first = vectors[..., : theta.shape[-1], :]
    adjoint = first.conj().swapaxes(-1, -2)
    cauchy = adjoint @ invert(sigma) @ first / (values.conj()[..., None] * values[..., None, :] - 1)
    cauchy += ~outside[..., None] * np.eye(values.shape[-1])
    with_first = (vectors @ invert(cauchy) @ adjoint).real.reshape(theta.shape)
    surplus = with_first[..., 0, :, :]
    new_sigma = sigma + (surplus + surplus.swapaxes(-1, -2)) / 2
    gain = theta @ sigma[..., None, :, :]
    gain[..., :-1, :, :] -= with_first[..., 1:, :, :]
    return gain @ invert(new_sigma)[..., None, :, :], new_sigma
