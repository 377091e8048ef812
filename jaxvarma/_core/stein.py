"""Sums of `a^k q a'^k` by doubling: each step doubles the number of terms."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .linalg import matmul, sandwich

_MOST_DOUBLINGS = 50
_EPSILON = np.finfo(float).eps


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
