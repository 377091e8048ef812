"""Lag polynomials `I - c[0] B - ... - c[k-1] B^k`, stored as `c` of shape `(k, m, m)`.

A series has time on its first axis and the `m` variables on its last. Axes in between are
separate series that pass through the same filter. Every filter starts from zeros.

Where the roots lie is found by repeated squaring, which runs on any device and has no derivative.
"""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .linalg import join_blocks, keep_rows, matmul, pad_rows, resize_rows, transpose
from .sizes import LONGEST_UNROLLED, MOST_SEPARATE_OUTPUTS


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
        return reduce(jnp.add, (x[..., j, None] * matrix[..., j] for j in range(columns)))
    return matmul(x.reshape(-1, columns), matrix.T).reshape(*x.shape[:-1], rows)


def delay(x: Array, lag: int) -> Array:
    """Return `x(t - lag)`; a negative lag looks ahead."""
    lag = max(-len(x), min(lag, len(x)))
    return pad_rows(x, lag, -lag)


def _convolve(blocks: Array, x: Array, lags: Sequence[int]) -> Array:
    """Return `sum_j blocks[j] x(t - lags[j])`.

    With time as the last axis, each output is a matrix-vector product, and so is its derivative in
    `blocks`. XLA vectorises those, which it does not for a sum over the first axis.
    """
    flat = x.reshape(-1, x.shape[-1]).T
    size, per_row = flat.shape[1], math.prod(x.shape[1:-1])
    before = max(0, *lags)
    padded = jnp.pad(flat, ((0, 0), (before * per_row, -min(0, *lags) * per_row)))
    lagged = jnp.concatenate([padded[:, (before - lag) * per_row :][:, :size] for lag in lags])
    wide = join_blocks(blocks[None])
    if len(wide) > MOST_SEPARATE_OUTPUTS:
        result = matmul(wide, lagged)
    else:
        result = jnp.stack([jnp.matmul(row, lagged, precision="highest") for row in wide])
    return result.T.reshape(*x.shape[:-1], len(wide))


def apply(
    c: Array, x: Array, period: int = 1, backward: bool = False, loading: Array | None = None
) -> Array:
    """Return `x(t) - sum_j c[j-1] x(t - j period)`, or with `backward`, `x(t + j period)`.

    With `loading`, the series is `loading x(t)`: one pass over `x` does both.
    """
    step = -period if backward else period
    lags = range(0, (len(c) + 1) * step, step)
    if loading is not None and len(c) <= LONGEST_UNROLLED:
        return _convolve(matmul(weights(c, len(lags)), loading), x, lags)
    x = x if loading is None else transform(loading, x)
    if len(c) <= LONGEST_UNROLLED:
        return x - _convolve(c, x, lags[1:]) if len(c) else x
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
    """With one or two series, copying the state costs more than the sums. So each lag is then a
    state of its own, and each turn of the loop takes two rows, which leaves nothing to copy.
    """
    order, m, _ = c.shape
    is_tiny = max(order, m) <= 2
    stride, turns = (2, (len(u) + 1) // 2) if is_tiny else (1, len(u))
    weights = list(transpose(c).reshape(order if is_tiny else 1, -1, m))
    series = keep_rows(u, rows) if rows is not None and backward else u
    series = resize_rows(series, turns * stride).reshape(turns, stride, -1, m)

    def turn(recent: list[Array], block: Array) -> tuple[list[Array], Array]:
        found = list(block)
        for i in reversed(range(stride)) if backward else range(stride):
            x = found[i] = sum(map(matmul, recent[::-1], weights[::-1]), found[i])
            recent = [x, *recent[:-1]] if is_tiny else [jnp.hstack([x, recent[0][:, :-m]])]
        return recent, jnp.stack(found)

    zeros = [jnp.zeros((series.shape[2], len(w)), u.dtype) for w in weights]
    if rows is None:
        x = lax.scan(turn, zeros, series, reverse=backward)[1]
        return x.reshape(-1, *u.shape[1:])[: len(u)]

    def visit(i: Array, carry: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        t = visits - 1 - i if backward else i
        block = lax.dynamic_index_in_dim(series, t, keepdims=False, allow_negative_indices=False)
        recent, x = turn(carry[0], block)
        return recent, lax.dynamic_update_index_in_dim(
            carry[1], x, t, 0, allow_negative_indices=False
        )

    visits = (largest_in_batch(rows) + stride - 1) // stride
    x = lax.fori_loop(0, visits, visit, (zeros, jnp.zeros_like(series)))[1]
    x = x.reshape(-1, *u.shape[1:])[: len(u)]
    return x if backward else keep_rows(x, rows)


@jax.custom_batching.custom_vmap
def largest_in_batch(count: Array) -> Array:
    """Return `count`, or under `vmap` its maximum.

    A loop whose length differs across a batch copies its whole output at every step.
    """
    return count


@largest_in_batch.def_vmap
def _largest_in_batch_rule(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return largest_in_batch(count.max(initial=0)), False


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


class Differencing(NamedTuple):
    """`(I - K B)` times `(1 - B^lag)` for each of `lags`.

    `K` is a projection, such as a diagonal of ones and zeros that differences some of the series.
    Or it is the AR `polynomial` of a VAR in levels, which takes the series to white noise.
    """

    lags: tuple[int, ...] = ()
    projection: Array | None = None  # K
    polynomial: Array | tuple[()] = ()

    @property
    def degree(self) -> int:
        return sum(self.lags) + (self.projection is not None) + len(self.polynomial)

    def of(self, x: Array) -> Array:
        """Apply the operator to a series, started from zeros."""
        x = difference(x, self.lags)
        if terms := list(enumerate(self.polynomial, 1)):
            x = x - sum(transform(term, delay(x, lag)) for lag, term in terms)
        return x if self.projection is None else x - transform(self.projection, delay(x, 1))

    def after(self, weights: Array) -> Array:
        """Return the blocks of the polynomial `weights` times the operator, to the same length."""
        w = difference(weights, self.lags)
        if terms := list(enumerate(self.polynomial, 1)):
            w = w - sum(matmul(delay(w, lag), term) for lag, term in terms)
        return w if self.projection is None else w - matmul(delay(w, 1), self.projection)


UNDIFFERENCED = Differencing()


def _norm(a: Array) -> Array:
    return jnp.sqrt((a * a).sum())


def decay_lag(c: Array, tolerance: float = 0.5, radius: Array | float = 1.0) -> Array:
    """Return the first power of two `N` with `|(companion(c) / radius)^N| < tolerance`.

    It is infinite unless every inverse root is smaller than `radius` by more than rounding.
    """
    if len(c) == 0:
        return jnp.zeros((), c.dtype)
    limit = float(jnp.finfo(c.dtype).eps) ** -0.8

    def undecided(state: tuple[Array, Array]) -> Array:
        size = _norm(state[0])
        return (size >= tolerance) & (size < jnp.inf) & (state[1] < limit)

    power, lag = lax.while_loop(
        undecided,
        lambda state: (matmul(state[0], state[0]), 2 * state[1]),
        (lax.stop_gradient(companion(c) / radius), jnp.ones((), c.dtype)),
    )
    return jnp.where(_norm(power) < tolerance, lag, jnp.inf)


def spectral_radius(c: Array) -> Array:
    """Return the largest modulus of an inverse root, to about seven digits (Gelfand's formula)."""
    if len(c) == 0:
        return jnp.zeros((), c.dtype)

    def square(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        power, log = state
        size = jnp.maximum(_norm(power), jnp.finfo(c.dtype).tiny)
        return matmul(power / size, power / size), log + jnp.log(size) * 0.5 ** k.astype(c.dtype)

    start = lax.stop_gradient(companion(c)), jnp.zeros((), c.dtype)
    return jnp.exp(lax.fori_loop(0, 30, square, start)[1])


def damped(c: Array, factor: Array) -> Array:
    """Multiply every inverse root by `factor`."""
    return c * lax.expand_dims(factor ** jnp.arange(1, len(c) + 1, dtype=c.dtype), (1, 2))


def is_stable(c: Array, radius: Array | float = 1.0) -> Array:
    """Whether every inverse root of `c` is strictly smaller than `radius`."""
    return decay_lag(c, radius=radius) < jnp.inf


def is_explosive(c: Array) -> Array:
    """Whether an inverse root of `c` lies outside the unit circle. One on the circle does not.

    Roots on the circle make the powers grow at most like a polynomial, so by a bounded factor at
    each squaring. A jump beyond that counts only while it is larger than rounding, which splits a
    repeated root, and only if the powers never decay afterwards.
    """
    if len(c) == 0:
        return jnp.zeros((), bool)
    eps = float(jnp.finfo(c.dtype).eps)
    first = lax.stop_gradient(companion(c))
    scale = jnp.maximum(_norm(first), 1)
    State = tuple[Array, Array, Array, Array]

    def undecided(state: State) -> Array:
        _, size, lag, _ = state
        return (size >= 0.5) & (size < jnp.inf) & (lag < eps**-0.6)

    def square(state: State) -> State:
        power, size, lag, jumped = state
        power = matmul(power, power)
        trusted = eps * (size / scale) ** 2 * lag < 0.1
        return power, _norm(power), 2 * lag, jumped | (trusted & ~(_norm(power) < 32 * size))

    start = (first, _norm(first), jnp.ones((), c.dtype), ~(scale < jnp.inf))
    _, size, _, jumped = lax.while_loop(undecided, square, start)
    return jumped & ~(size < 0.5)
