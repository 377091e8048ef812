"""Inverses inside a kernel. Small ones make no library call, which would split the program."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.linalg import cholesky_pair, matmul, symmetrize
from ..._core.sizes import LARGEST_SWEPT
from ..._model.lag_algebra import invert


def inverse_on(matrix: Array, free: Array, ridge: float) -> Array:
    """Invert the rows and columns of a positive matrix where `free` is 1; the others are zero.

    `ridge` is added to a unit diagonal. If rounding leaves no positive inverse,
    the diagonal's inverse stands in.
    """
    if isinstance(matrix, np.ndarray):
        return _inverse_by_lapack(matrix, free, ridge)
    identity = jnp.eye(len(matrix))
    scale = free / jnp.sqrt(jnp.abs((matrix * identity).sum(axis=0)) + 1e-300)
    outer = scale[:, None] * scale
    scaled = matrix * outer + jnp.where(free > 0, ridge, 1) * identity
    if len(matrix) <= LARGEST_SWEPT:
        inverse = symmetrize(swept(scaled))
    else:
        root = cholesky_pair(scaled)[1]
        inverse = matmul(root.T, root)
    is_positive = ((inverse * identity).sum(axis=0) > 0).all()
    return jnp.where(is_positive, inverse, identity) * outer


def _inverse_by_lapack(matrix: np.ndarray, free: Array, ridge: float) -> Any:
    from scipy.linalg.lapack import dpotrf, dpotri

    result, kept = np.zeros_like(matrix), np.ix_(free > 0, free > 0)
    if len(scale := 1 / np.sqrt(np.abs(matrix.diagonal()[free > 0]) + 1e-300)):
        outer, inverse = np.outer(scale, scale), np.eye(len(scale))
        root, failed = dpotrf(matrix[kept] * outer + ridge * inverse, lower=1, clean=1)
        if not failed and np.isfinite(lower := dpotri(root, lower=1)[0]).all():
            inverse = lower + np.tril(lower, -1).T
        result[kept] = inverse * outer
    return result


def swept(a: Array) -> Array:
    """Invert a stack of matrices by Gauss-Jordan sweeps, with no pivoting and no library call.

    Each sweep is one outer product, which loses digits only if a pivot is far above 1.
    """
    size = a.shape[-1]
    if size == 1:
        return 1 / a
    if isinstance(a, np.ndarray):
        return invert(a)

    def sweep(k: Array, a: Array) -> Array:
        row, column = (
            lax.dynamic_slice_in_dim(a, k, 1, axis, allow_negative_indices=False)
            for axis in (a.ndim - 2, a.ndim - 1)
        )
        pivot = lax.dynamic_slice_in_dim(row, k, 1, a.ndim - 1, allow_negative_indices=False)
        unit = (lax.iota(k.dtype, size) == k).astype(a.dtype)
        return a - (column - unit[:, None]) * ((row + unit) / pivot)

    return lax.fori_loop(0, size, sweep, a)
