"""Standardized one-step errors, row by row, which a likelihood that is not Gaussian needs.

For complete data they come cheaper than from the Kalman filter. In Mauricio's whitened terms
`eta(t) = a(t) + e(t)`, where `e`, the presample's effect, follows `theta(B) e = 0` after the first
`g` rows. So one Cholesky factor serves those rows, a filter of `e` alone serves until `e` has died
out, and from then on `eta` is the answer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import kalman, mauricio
from .kalman_likelihood import filtered_rows
from .linalg import (
    cholesky_pair,
    join_blocks,
    keep_rows,
    log_determinant,
    lower_toeplitz,
    matmul,
    pad_rows,
    resize_rows,
    sandwich,
    symmetrize,
    transpose,
)
from .params import Process
from .presample import presample_covariance

_SHORT_STRETCH, _LONG_STRETCH, _LONG_SERIES = 16, 64, 2048  # rows


class Innovations(NamedTuple):
    """The one-step errors `v(t)`, of covariance `F(t)`, of `c` columns of data."""

    standardized: Array  # (n, c, m): chol(F)^-1 v, zero where there is no cell
    cells: Array  # (n,): how many each row has
    logdet: Array  # the sum of log |F| over the rows


def by_filter(system: kalman.System, state: kalman.State, w: Array, observed: Array) -> Innovations:
    """Return the innovations of data with any gaps."""
    rows = filtered_rows(system, state, w, observed)
    return Innovations(rows.standardized, observed.sum(axis=1, dtype=jnp.int32), rows.logdet.sum())


def conditional(
    process: Process, w: Array, length: Array, loading: Array | None = None
) -> Innovations:
    """Return the innovations with presample values and shocks set to zero."""
    white = mauricio.whiten(process, w, length, None, loading)
    return _counted(white, mauricio.eta_recursion(white.process, white.u, length), length, 0.0)


def exact(
    process: Process, w: Array, length: Array, horizon: Array, loading: Array | None = None
) -> Innovations:
    """Return the innovations of complete data, given that `e` is negligible from `horizon` on."""
    g = max(len(process.ar), len(process.ma))
    if g == 0:
        return conditional(process, w, length, loading)
    white = mauricio.whiten(process, w, length, None, loading)
    eta = resize_rows(mauricio.eta_recursion(white.process, white.u, length), max(len(w), g))
    head, logdets, effect = _first_rows(white.process, eta[:g])
    tail = eta[g:]
    if len(process.ma) and len(tail):
        tail, later = _later_rows(white.process.ma, effect, tail, horizon - g)
        logdets = jnp.concatenate([logdets, later])
    standardized = jnp.concatenate([head, tail])[: len(w)]
    return _counted(white, standardized, length, keep_rows(logdets, length).sum())


def _counted(
    white: mauricio.Whitened, standardized: Array, length: Array, surplus: Array | float
) -> Innovations:
    cells = keep_rows(jnp.full(len(standardized), len(white.root), jnp.int32), length)
    logdet = length.astype(standardized.dtype) * log_determinant(white.root) + surplus
    return Innovations(keep_rows(standardized, length), cells, logdet)


def _first_rows(process: Process, eta: Array) -> tuple[Array, Array, kalman.State]:
    """Standardize the first `g` rows, whose covariance is `I + Xi C Xi'`.

    Also return each one's `log |F|`, and the law of the last `q` rows of `e`, given them all.
    """
    (g, c, m), q = eta.shape, len(process.ma)
    xi = join_blocks(lower_toeplitz(transpose(mauricio.xi_recursion(process, g, None)), g))
    identity = jnp.eye(g * m, dtype=eta.dtype)
    spread = sandwich(xi, presample_covariance(process.ar, process.ma))
    root, inverse = cholesky_pair(identity + symmetrize(spread))
    stacked = transpose(eta).reshape(g * m, c)
    standardized = matmul(inverse, stacked)
    logdets = 2 * jnp.log((root * identity).sum(axis=1)).reshape(g, m).sum(axis=1)
    recent = slice((g - q) * m, g * m)
    last = inverse[:, recent]
    mean = stacked[recent] - matmul(last.T, standardized)
    effect = kalman.State(mean, identity[recent, recent] - matmul(last.T, last))
    return transpose(standardized.reshape(g, m, c)), logdets, effect


def _later_rows(
    theta: Array, effect: kalman.State, eta: Array, horizon: Array
) -> tuple[Array, Array]:
    """Filter `e` out of `eta`, a stretch of rows at a time, up to `horizon`."""
    m, wide = theta.shape[1], join_blocks(theta[None, ::-1])

    def advance(x: Array) -> Array:
        return jnp.concatenate([x[m:], matmul(wide, x)])

    def step(state: kalman.State, row: Array) -> tuple[kalman.State, tuple[Array, Array]]:
        mean, cov = advance(state.mean), advance(advance(state.cov).T)
        root, inverse = cholesky_pair(jnp.eye(m, dtype=row.dtype) + cov[-m:, -m:])
        standardized, gain = matmul(inverse, row.T - mean[-m:]), matmul(cov[:, -m:], inverse.T)
        after = kalman.State(mean + matmul(gain, standardized), cov - matmul(gain, gain.T))
        return after, (standardized.T, log_determinant(root))

    @jax.checkpoint
    def stretch(state: kalman.State, inputs: tuple[Array, Array]) -> tuple[kalman.State, tuple]:
        first, rows = inputs
        return lax.cond(
            first < horizon,
            lambda: lax.scan(step, state, rows),
            lambda: (state, (rows, jnp.zeros(len(rows), rows.dtype))),
        )

    size = _SHORT_STRETCH if len(eta) <= _LONG_SERIES else _LONG_STRETCH
    parts = pad_rows(eta, after=-len(eta) % size).reshape(-1, size, *eta.shape[1:])
    firsts = size * jnp.arange(len(parts), dtype=jnp.int32)
    standardized, logdets = lax.scan(stretch, effect, (firsts, parts))[1]
    return standardized.reshape(-1, *eta.shape[1:])[: len(eta)], logdets.ravel()[: len(eta)]
