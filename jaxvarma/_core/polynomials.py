"""Lag polynomials `I - c[0] B - ... - c[k-1] B^k`, stored as `c` of shape `(k, m, m)`.

A series has time on its first axis and the `m` variables on its last. Axes in between are
separate series that pass through the same filter. Every filter starts from zeros.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linalg import keep_rows, matmul, pad_rows, resize_rows, transpose

_LONGEST_UNROLLED = 8  # lags


def companion(c: Array, blocks: int | None = None) -> Array:
    """Return the matrix with `c` down its first block column and identities above the diagonal."""
    m = c.shape[-1]
    size = m * (len(c) if blocks is None else blocks)
    column = resize_rows(c.reshape(-1, m), size)
    return jnp.concatenate([column, jnp.eye(size, size - m, dtype=c.dtype)], axis=1)


def transform(matrix: Array, x: Array) -> Array:
    """Return `matrix x(t)` for every row of `x`."""
    rows, columns = matrix.shape
    if rows * columns <= 4:
        matrix = lax.expand_dims(matrix, range(x.ndim - 1))
        return sum((x[..., j, None] * matrix[..., j] for j in range(1, columns)),
                   x[..., :1] * matrix[..., 0])  # fmt: skip
    return matmul(x.reshape(-1, columns), matrix.T).reshape(*x.shape[:-1], rows)


def delay(x: Array, lag: int) -> Array:
    """Return `x(t - lag)`; a negative lag looks ahead."""
    lag = max(-len(x), min(lag, len(x)))
    return pad_rows(x, lag, -lag)


def apply(c: Array, x: Array, period: int = 1, backward: bool = False) -> Array:
    """Return `x(t) - sum_j c[j-1] x(t - j period)`, or with `backward`, `x(t + j period)`."""
    step = -period if backward else period
    if len(c) <= _LONGEST_UNROLLED:
        return x - sum(transform(c[j], delay(x, (j + 1) * step)) for j in range(len(c)))
    reach = len(c) * period
    padded = pad_rows(x, reach, reach)

    @jax.checkpoint
    def subtract(total: Array, term: tuple[Array, Array]) -> tuple[Array, None]:
        matrix, start = term
        return total - transform(matrix, lax.dynamic_slice_in_dim(padded, start, len(x))), None

    return lax.scan(subtract, x, (c, reach - step * jnp.arange(1, len(c) + 1)))[0]


def solve(
    c: Array, u: Array, period: int = 1, backward: bool = False, rows: Array | None = None
) -> Array:
    """Invert `apply`: run the recursion `x(t) = u(t) + sum_j c[j-1] x(t - j period)`.

    With `rows`, only that many rows are visited, and the others come back as zeros. The derivative
    is the same recursion on another right-hand side, so no loop is ever differentiated.
    """
    if len(c) == 0 or len(u) == 0:
        return u if rows is None else keep_rows(u, rows)
    if period > 1:  # The seasons are `period` separate series, one row a cycle.
        cycles = -(-len(u) // period)
        u = u if rows is None else keep_rows(u, rows)
        folded = resize_rows(u, cycles * period).reshape(cycles, period, *u.shape[1:])
        visited = None if rows is None else (rows + period - 1) // period
        x = solve(c, folded, 1, backward, visited).reshape(-1, *u.shape[1:])[: len(u)]
        return x if rows is None else keep_rows(x, rows)

    def matvec(x: Array) -> Array:
        # Outside the visited rows this is not the operator that the loops invert, but both the
        # solution and its cotangent are zero there, so the derivative never sees the difference.
        return apply(c, x, backward=backward)

    return lax.custom_linear_solve(
        matvec,
        u,
        lambda _, b: _recursion(c, b, rows, backward),
        lambda _, b: _recursion(transpose(c), b, rows, not backward),
    )


@partial(jax.jit, static_argnames="backward")
def _recursion(c: Array, u: Array, rows: Array | None, backward: bool) -> Array:
    order, m, _ = c.shape
    weights = transpose(c).reshape(order * m, m)
    series = u.reshape(len(u), -1, m)

    def step(recent: Array, row: Array) -> tuple[Array, Array]:
        x = row + matmul(recent, weights)
        return jnp.concatenate([x, recent[:, :-m]], axis=1), x

    zeros = jnp.zeros((series.shape[1], order * m), u.dtype)
    if rows is None:
        return lax.scan(step, zeros, series, reverse=backward)[1].reshape(u.shape)

    def visit(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        t = visits - 1 - i if backward else i
        row = lax.dynamic_index_in_dim(series, t, keepdims=False, allow_negative_indices=False)
        recent, x = step(carry[0], row)
        return recent, lax.dynamic_update_index_in_dim(
            carry[1], x, t, 0, allow_negative_indices=False
        )

    series, visits = keep_rows(series, rows), largest_in_batch(rows)
    x = lax.fori_loop(0, visits, visit, (zeros, jnp.zeros_like(series)))[1]
    return keep_rows(x, rows).reshape(u.shape)


@jax.custom_batching.custom_vmap
def largest_in_batch(count: Array) -> Array:
    """Return `count`, or under `vmap` its maximum.

    A loop whose length differs across a batch copies its whole output at every step.
    """
    return count


@largest_in_batch.def_vmap
def _largest_in_batch_rule(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return largest_in_batch(count.max()), False


def difference(x: Array, lags: tuple[int, ...]) -> Array:
    """Return `(1 - B^lag) x` for each lag in turn."""
    for lag in lags:
        x = x - delay(x, lag)
    return x


def weights(c: Array, count: int) -> Array:
    """Return `I, -c[0], -c[1], ...` as `count` blocks."""
    identity = jnp.eye(c.shape[-1], dtype=c.dtype)[None]
    return resize_rows(jnp.concatenate([identity, -c]), count)


def psi_weights(phi: Array, theta: Array, count: int) -> Array:
    """Return `Psi(0..count-1)`, with `Psi(0) = I`, `Psi(k) = sum_i phi_i Psi(k-i) - theta_k`."""
    if count <= 2:
        return weights(resize_rows(theta, 1) - resize_rows(phi, 1), count)
    return transpose(solve(phi, transpose(weights(theta, count))))


def multiply_seasonal(c: Array, seasonal: Array, period: int) -> Array:
    """Return the coefficients of `c(B) seasonal(B^period)`."""
    if len(seasonal) == 0:
        return c
    spacing = [(0, len(c), period - 1), (0, 0, 0), (0, 0, 0)]
    spread = lax.pad(weights(seasonal, len(seasonal) + 1), jnp.zeros((), c.dtype), spacing)
    return -transpose(apply(c, transpose(spread)))[1:]
