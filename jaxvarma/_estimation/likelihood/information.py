"""A cheap approximation to the Fisher information, from the model's spectrum.

Its inverse lets the search take nearly Newton steps, whatever the correlation or persistence of
the data. It is never used for standard errors.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.linalg import cholesky_pair, matmul, symmetrize, transpose
from ..._core.params import Process
from ..._model.structure import AR_KEYS, MA_KEYS, Structure

_LARGEST_SWEPT = 256  # rows


def information(s: Structure, x: Array, n: Array, moments: Array, ridge: float = 0.0) -> Array:
    """Return the information in `n` rows at the vector `x`, `(size, size)`.

    `moments` are those of `Data`. `ridge` adds the precision of a prior on the whitened
    coefficients, since the information itself is singular wherever factors cancel.
    """
    process = s.process(x)
    precision = _swept(process.sigma)
    blocks, gain, mean_precision = [], jnp.eye(s.m), precision
    for ar, ma in zip(AR_KEYS, MA_KEYS, strict=True):
        if ar in s.factors or ma in s.factors:
            inside = 1 / (1 + 2 * s.spacing(ar) / n)  # A sample cannot resolve a sharper peak.
            block, at_zero, mean = _lag_block(process, ar, ma, precision, inside)
            prior = jnp.kron(jnp.eye(len(block) // s.m**2), jnp.kron(precision, process.sigma))
            blocks.append(n * block + ridge * prior)
            gain, mean_precision = matmul(at_zero, gain), mean if ar == "phi" else mean_precision
    if s.design_width:
        level_precision = matmul(matmul(gain.T, precision), gain)
        blocks.append(_regression_block(s, moments, level_precision, mean_precision))
    duplicate = jnp.asarray(s.duplication)
    blocks.append(n / 2 * matmul(duplicate.T, matmul(jnp.kron(precision, precision), duplicate)))
    ends = np.cumsum([len(block) for block in blocks]).tolist()
    pairs = zip(blocks, ends, strict=True)
    return jnp.concatenate([jnp.pad(b, ((0, 0), (e - len(b), s.size - e))) for b, e in pairs])


def _lag_block(
    process: Process, ar: str, ma: str, precision: Array, inside: Array
) -> tuple[Array, Array, Array]:
    """Return one row's information on a pair of factors; `theta^-1 phi` at frequency zero; and the
    mean of their inverse spectrum. Every inverse root is first multiplied by `inside`.

    The information is the mean over frequencies of `(theta^-* sigma^-1 theta^-1) x (X sigma X*)`,
    where `X` takes the shocks to the lagged values and shocks that the coefficients multiply.
    A block depends on its two lags only through their distance, so each distance is summed once.
    """
    phi, theta, m = getattr(process, ar), getattr(process, ma), len(precision)
    p, q = len(phi), len(theta)
    count = max(12, 3 * (p + q))
    grid = np.append(0, np.arange(count) + 0.5) / count  # squared below: data peak near zero
    z, weight = np.exp(1j * np.pi * grid**2), (2 * grid / count)[:, None, None]

    def on_grid(c: Array) -> Array:
        lags = np.arange(1, len(c) + 1)
        terms = matmul(z[:, None] ** lags * inside**lags, c.reshape(-1, m * m).astype(complex))
        return jnp.eye(m) - terms.reshape(-1, m, m)

    values = jnp.stack([on_grid(phi), on_grid(theta)])
    inverses = _swept(values)
    transfer, whitener = matmul(inverses, values[::-1])
    lag, kind = np.r_[:p, :q], np.repeat([0, 1], [p, q])
    distances, distance = np.unique(lag - lag[:, None], return_inverse=True)
    delays = weight * z[:, None, None] ** distances[:, None]
    left = delays * _weighed(inverses[1], precision).reshape(len(z), 1, -1)
    unlagged = jnp.concatenate([transfer, -jnp.broadcast_to(np.eye(m), transfer.shape)], 1)
    right = _weighed(transpose(unlagged), process.sigma)
    left, right = left.reshape(len(z), -1), right.reshape(len(z), -1)
    table = matmul(left.real.T, right.real) - matmul(left.imag.T, right.imag)
    table = table.reshape(-1, m, m, 2, m, 2, m)
    block = table[distance.reshape(p + q, -1), :, :, kind[:, None], :, kind]
    block = block.transpose(0, 2, 4, 1, 3, 5)
    mean = (weight * _weighed(whitener, precision).real).sum(axis=0)
    return block.reshape((p + q) * m * m, -1), whitener[0].real, mean


def _weighed(a: Array, middle: Array) -> Array:
    """Return `a* middle a` for a stack of complex `a`."""
    return matmul(transpose(a).conj(), matmul(middle.astype(complex), a))


def _regression_block(s: Structure, moments: Array, at_zero: Array, mean: Array) -> Array:
    """Weigh a regressor's level by the inverse spectrum at zero, and its jumps by the mean one."""
    block = jnp.kron(at_zero, moments[0]) + jnp.kron(mean / 2, moments[1])
    order = np.argsort(s.regression(np.arange(s.size)).ravel())
    return block[order[:, None], order] if s.mean and s.regressors else block


def inverse_on(matrix: Array, free: Array) -> Array:
    """Invert the rows and columns of a positive matrix where `free` is 1; the others are zero.

    If rounding leaves no positive inverse, the diagonal's inverse stands in.
    """
    identity = jnp.eye(len(matrix))
    scale = free / jnp.sqrt(jnp.abs((matrix * identity).sum(axis=0)) + 1e-300)
    outer = scale[:, None] * scale
    scaled = matrix * outer + jnp.where(free > 0, 1e-13, 1) * identity
    if len(matrix) <= _LARGEST_SWEPT:
        inverse = symmetrize(_swept(scaled))
    else:
        root = cholesky_pair(scaled)[1]
        inverse = matmul(root.T, root)
    is_positive = ((inverse * identity).sum(axis=0) > 0).all()
    return jnp.where(is_positive, inverse, identity) * outer


def _swept(a: Array) -> Array:
    """Invert a stack of matrices by Gauss-Jordan sweeps, with no pivoting and no library call."""
    size = a.shape[-1]
    if size == 1:
        return 1 / a

    def sweep(k: Array, a: Array) -> Array:
        row, column = (
            lax.dynamic_slice_in_dim(a, k, 1, axis, allow_negative_indices=False)
            for axis in (a.ndim - 2, a.ndim - 1)
        )
        pivot = lax.dynamic_slice_in_dim(row, k, 1, a.ndim - 1, allow_negative_indices=False)
        at_k = lax.iota(k.dtype, size) == k
        row = jnp.where(at_k, 1, row) / pivot
        return jnp.where(at_k[:, None], row, jnp.where(at_k, 0, a) - column * row)

    return lax.fori_loop(0, size, sweep, a)
