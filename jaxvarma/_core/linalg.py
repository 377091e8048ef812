"""Dense linear algebra, arranged for the tiny matrices of a VARMA model.

On a CPU a library call costs more than the arithmetic of a small product or factorisation, and it
stops XLA from compiling the loop around it as one piece. Small cases are therefore written as
element-wise operations; large ones go to the library.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .sizes import LARGEST_FUSED_PRODUCT, LARGEST_LOOPED_CHOLESKY

Numbers = TypeVar("Numbers", np.ndarray, Array)  # for code that serves the host and the kernels


def transpose(a: Array) -> Array:
    """Swap the last two axes."""
    if isinstance(a, np.ndarray):
        return a.mT
    return lax.transpose(a, (*range(a.ndim - 2), a.ndim - 1, a.ndim - 2))


def symmetrize(a: Array) -> Array:
    """Return `(a + a') / 2`."""
    return (a + transpose(a)) / 2


def matmul(a: Array | np.ndarray, b: Array | np.ndarray) -> Any:
    """Return `a @ b` for `(..., i, k)` and `(..., k, j)`; leading axes broadcast."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    if a.shape[-2] * a.shape[-1] * b.shape[-1] > LARGEST_FUSED_PRODUCT:
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    r = max(a.ndim, b.ndim) - 2
    left = lax.expand_dims(a, (*range(r + 2 - a.ndim), r + 2))
    right = lax.expand_dims(b, (*range(r + 2 - b.ndim), r))
    return lax.reduce_sum(lax.mul(left, right), (r + 1,))


def sandwich(a: Array, b: Array) -> Array:
    """Return `a b a'`."""
    return matmul(matmul(a, b), transpose(a))


def pad_rows(a: Array, before: int = 0, after: int = 0) -> Array:
    """Add zeros along the first axis; a negative count removes rows."""
    widths = [(before, after, 0)] + [(0, 0, 0)] * (a.ndim - 1)
    return lax.pad(a, jnp.zeros((), a.dtype), widths)


def resize_rows(a: Array, rows: int) -> Array:
    """Cut the first axis to `rows`, or extend it with zeros."""
    return pad_rows(a, after=rows - len(a))


def keep_rows(a: Array, count: Array | int) -> Array:
    """Set the rows from `count` on to zero, whatever they hold."""
    if isinstance(count, int) and count >= len(a):
        return a
    return jnp.where(lax.broadcasted_iota(jnp.int32, a.shape, 0) < count, a, 0)


def hankel(blocks: Array, rows: int, columns: int) -> Array:
    """Return `[i, j] = blocks[i + j]`, zero past the end: `(rows, columns, ...)`.

    Reshaping does it without a gather, whose derivative would be a slow scatter.
    """
    width, tail = rows + columns, blocks.shape[1:]
    repeated = jnp.broadcast_to(resize_rows(blocks, width), (rows + 1, width, *tail))
    flat = resize_rows(repeated.reshape((rows + 1) * width, *tail), rows * (width + 1))
    return flat.reshape(rows, width + 1, *tail)[:, :columns]


def lower_toeplitz(blocks: Array, size: int) -> Array:
    """Return `[i, j] = blocks[i - j]`, zero above the diagonal: `(size, size, ...)`."""
    return hankel(pad_rows(resize_rows(blocks, size), max(size - 1, 0)), size, size)[:, ::-1]


def join_blocks(blocks: Array) -> Array:
    """Turn `(rows, columns, m, k)` blocks into one `(rows m, columns k)` matrix."""
    rows, columns, m, k = blocks.shape
    return blocks.transpose(0, 2, 1, 3).reshape(rows * m, columns * k)


@jax.custom_jvp
def cholesky_pair(a: Array) -> tuple[Array, Array]:
    """Return the lower Cholesky factor of symmetric `a`, and that factor's inverse.

    Both hold NaN or infinity if `a` is not positive definite. No jitter is added.
    """
    size = len(a)
    identity = jnp.eye(size, dtype=a.dtype)
    if size == 1:
        root = jnp.sqrt(a)
        return root, 1 / root
    if size > LARGEST_LOOPED_CHOLESKY:
        factor = lax.linalg.cholesky(a, symmetrize_input=False)
        return factor, lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)

    def eliminate(k: Array, rows: Array) -> Array:
        row = lax.dynamic_slice_in_dim(rows, k, 1, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(row, k, 1, 1, allow_negative_indices=False)
        index = lax.broadcasted_iota(k.dtype, rows.shape, 0)
        below = rows - row[:, :size].T * (row / pivot)
        return jnp.where(index > k, below, jnp.where(index == k, row / jnp.sqrt(pivot), rows))

    # Gaussian elimination turns [a | I] into [factor' | inverse].
    rows = lax.fori_loop(0, size, eliminate, jnp.concatenate([a, identity], axis=1))
    return jnp.tril(rows[:, :size].T), rows[:, size:]


@cholesky_pair.defjvp
def _cholesky_pair_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    factor, inverse = cholesky_pair(*primals)
    size, dtype = len(factor), factor.dtype
    lower_half = jnp.tri(size, dtype=dtype) - jnp.eye(size, dtype=dtype) / 2
    change = lower_half * sandwich(inverse, symmetrize(tangents[0]))
    return (factor, inverse), (matmul(factor, change), -matmul(change, inverse))


def log_determinant(factor: Array) -> Array:
    """Return `log |factor factor'|` for a triangular `factor`."""
    on_diagonal = jnp.eye(len(factor), dtype=bool)
    return 2 * jnp.log(jnp.where(on_diagonal, factor, 0).sum(axis=1)).sum()
