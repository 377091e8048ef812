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
_MOST_DOUBLINGS = 50
_EPSILON = np.finfo(float).eps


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
def _cholesky_pair_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    factor, inverse = cholesky_pair(*primals)
    size, dtype = len(factor), factor.dtype
    lower_half = jnp.tri(size, dtype=dtype) - jnp.eye(size, dtype=dtype) / 2
    change = lower_half * sandwich(inverse, symmetrize(tangents[0]))
    return (factor, inverse), (matmul(factor, change), -matmul(change, inverse))


def log_determinant(factor: Array) -> Array:
    """Return `log |factor factor'|` for a triangular `factor`."""
    on_diagonal = jnp.eye(len(factor), dtype=bool)
    return 2 * jnp.log(jnp.where(on_diagonal, factor, 0).sum(axis=1)).sum()


def solve_stein(a: Any, q: Any) -> Any:
    """Solve `x = a x a' + q`; NaN unless `a` is stable. The derivative is a like equation."""
    if isinstance(a, np.ndarray):
        return _numpy_sum(a, q)
    return lax.custom_linear_solve(
        lambda x: x - sandwich(a, x),
        q,
        lambda _, b: _infinite_sum(a, b),
        lambda _, b: _infinite_sum(a.T, b),
    )


def _infinite_sum(a: Array, q: Array) -> Array:
    eps = float(jnp.finfo(a.dtype).eps)
    State = tuple[Array, Array, Array]

    def unfinished(state: State) -> Array:
        size = (state[0] * state[0]).sum()
        return (size > eps) & (size < jnp.inf) & (state[2] < _MOST_DOUBLINGS)

    def double(state: State) -> State:
        power, total, steps = state
        return matmul(power, power), total + sandwich(power, total), steps + 1

    power, total, _ = lax.while_loop(unfinished, double, (a, q, jnp.int32(0)))
    return jnp.where((power * power).sum() <= eps, total, jnp.nan)


def _numpy_sum(a: np.ndarray, q: np.ndarray) -> np.ndarray:
    for _ in range(_MOST_DOUBLINGS):
        if not (size := np.vdot(a, a)) < np.inf:
            break
        if size <= _EPSILON:
            return q
        a, q = a @ a, q + a @ q @ a.T
    return q + np.nan


def finite_stein_sum(a: Array, q: Array, count: Array | int, most: int) -> Array:
    """Return the first `count <= most` terms. `a` may have eigenvalues on the unit circle."""
    bits = (jnp.int32(count) >> jnp.arange(max(most, 1).bit_length(), dtype=jnp.int32)) & 1
    State = tuple[Array, Array, Array]

    def double(state: State, bit: Array) -> tuple[State, None]:
        power, block, total = state  # a^(2^j), the first 2^j terms, and the sum so far
        total = jnp.where(bit == 1, block + sandwich(power, total), total)
        return (matmul(power, power), block + sandwich(power, block), total), None

    return lax.scan(double, (a, q, jnp.zeros_like(q)), bits)[0][2]
