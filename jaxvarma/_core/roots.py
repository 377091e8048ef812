"""Where a polynomial's roots lie, found by repeated squaring so that it runs on any device.

Nothing here has a derivative.
"""

import jax.numpy as jnp
from jax import Array, lax

from .linalg import matmul
from .polynomials import companion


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
