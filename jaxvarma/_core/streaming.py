"""Mauricio's likelihood of one column, with its sums taken a row at a time.

`mauricio.py` filters whole series, which vectorises over time. In lanes the members fill the
vectors already, and each series that is stored only costs memory traffic. So here the value takes
three passes over the rows, the gradient a fourth, and only one series is stored at a time. The
presample's system and its Cholesky steps are those of `mauricio.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import mauricio
from .linalg import matmul, pad_rows, resize_rows
from .params import Process
from .polynomials import largest_in_batch, weights
from .terms import Terms


class _Inputs(NamedTuple):
    filters: Array  # ((p + 1) m, k): R phi(B) loading, lag by lag
    theta: Array  # (q m, m), whitened
    covariance: Array  # C
    gram: Array  # H'H
    z: Array  # (n, k)


def exact_terms(
    process: Process, z: Array, length: Array | int, loading: Array, stops: bool = False
) -> Terms:
    """`mauricio.exact_terms` of the series `loading z(t)`, for a process with lags and no seasons.

    With `stops`, the passes end at the last row that counts in any lane. The gradient can then be
    differentiated only forwards.
    """
    white = mauricio.whiten(process, jnp.zeros((len(z), 1, len(loading))), length)
    phi, theta, m = white.process.phi, white.process.theta, len(loading)
    filters = matmul(weights(phi, len(phi) + 1), matmul(white.inverse, loading))
    system = mauricio.presample_system(white)
    inputs = _Inputs(filters.reshape(-1, z.shape[1]), theta.reshape(-1, m), *system, z)
    return mauricio.as_terms(white, *_squares_and_logdet(stops, inputs, white.length))


def _over_rows(step: Callable, state: Any, rows: tuple, stop: Any, reverse: bool = False) -> Any:
    """`lax.scan` of `step(state, t, *row)`, over the rows before `stop` if that is given.

    What the step returns beside its state, if anything, replaces the row of `rows[0]`.
    """
    if stop is None:
        times = jnp.arange(len(rows[0]), dtype=jnp.int32)
        return lax.scan(lambda s, row: step(s, *row), state, (times, *rows), reverse=reverse)
    take = partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    put = partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def visit(i: Array, carry: tuple) -> tuple:
        t, (state, first) = stop - 1 - i if reverse else i, carry
        state, found = step(state, t, *(take(a, t) for a in (first, *rows[1:])))
        return state, first if found is None else put(first, found, t)

    return lax.fori_loop(0, stop, visit, (state, rows[0]))


def _passes(stops: bool, inputs: _Inputs, length: Array | None, in_rows: bool = False) -> tuple:
    """Return the sum of squares, half its gradient, and the Cholesky steps.

    The gradient is in `z` too only with `in_rows`.
    """
    filters, theta, covariance, gram, z = inputs
    size, m = len(gram), theta.shape[1]
    stop = largest_in_batch(length) if stops and length is not None else None
    lagged, feedback = resize_rows(filters[m:], size), resize_rows(theta, size)
    empty = jnp.zeros(size, z.dtype)

    def times(a: Array, x: Array) -> Array:
        return (a * x[None]).sum(axis=1)

    def counted(t: Array, row: Array) -> Array:
        return row if length is None else jnp.where(t < length, row, 0)

    def ahead(pending: Array, row: Array) -> Array:
        """Return what the rows so far add to each of the next `g`."""
        return times(feedback, row) + pad_rows(pending, -m, m)

    def back(later: Array, row: Array) -> Array:
        """Return the recursion run backwards, at this row and the next `g - 1`."""
        return jnp.concatenate([row + times(feedback.T, later), later[:-m]])

    def to_eta(pending: Array, t: Array, _: Array, row: Array) -> tuple[Array, Array]:
        eta = times(filters[:m], row) + pending[:m]
        return ahead(pending, eta) + times(lagged, row), eta

    def to_shock(pending: Array, t: Array, eta: Array) -> tuple[Array, Array]:
        return ahead(pending, pending[:m]), counted(t, eta - pending[:m])

    def to_sums(state: tuple, t: Array, row: Array, shock: Array) -> tuple[tuple, Array | None]:
        later, squares, in_filters, in_theta = state
        now = back(later, shock)
        by_lag = jnp.concatenate([now[:m], later])[: len(filters)]
        in_filters += by_lag[:, None] * row[None]
        in_theta += later[: len(theta), None] * shock[None]
        in_row = times(filters.T, by_lag) if in_rows else None
        return (now, squares + shock * shock, in_filters, in_theta), in_row

    eta = _over_rows(to_eta, empty, (jnp.zeros((len(z), m), z.dtype), z), stop)[1]
    h = _over_rows(lambda s, t, x: (back(s, counted(t, x)), None), empty, (eta,), stop, True)[0]
    steps = mauricio.cholesky_steps(covariance, gram, h[:, None])
    shocks = _over_rows(to_shock, steps.presample[:, 0], (eta,), stop)[1]
    start = empty, empty[:m], jnp.zeros_like(filters), jnp.zeros_like(theta)
    (_, squares, *sums), in_z = _over_rows(to_sums, start, (z, shocks), stop, True)
    r = steps.remainder
    total = squares.sum() + (r * steps.presample).sum()
    return total.reshape(1, 1), (*sums, -r * r.T / 2, 0, in_z), steps


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _squares_and_logdet(stops: bool, inputs: _Inputs, length: Array | None) -> tuple[Array, Array]:
    squares, _, steps = _passes(stops, inputs, length)
    return squares, steps.logdet


@partial(_squares_and_logdet.defjvp, symbolic_zeros=True)
def _squares_and_logdet_jvp(stops: bool, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    zero = jax.custom_derivatives.SymbolicZero
    moving = {i: change for i, change in enumerate(tangents[0]) if not isinstance(change, zero)}
    squares, half, steps = _passes(
        stops, primals[0], primals[1], len(_Inputs._fields) - 1 in moving
    )

    def along(gradient: tuple) -> Array:
        terms = ((gradient[i] * change).sum() for i, change in moving.items())
        return sum(terms, jnp.zeros_like(steps.logdet))

    in_logdet = 0, 0, steps.in_covariance, steps.in_gram, 0
    return (squares, steps.logdet), (2 * along(half).reshape(1, 1), along(in_logdet))
