"""Standardized one-step errors, row by row, which a likelihood that is not Gaussian needs.

For complete data they come cheaper than from the Kalman filter. In Mauricio's whitened terms
`eta(t) = a(t) + e(t)`, where `e`, the presample's effect, follows `theta(B) e = 0` after the first
`g` rows. So one Cholesky factor serves those rows, and one more serves each `q` rows until `e` has
died out. From then on `eta` is the answer.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import kalman, mauricio
from .linalg import (
    Numbers,
    cholesky_pair,
    hankel,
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

    standardized: Any  # (n, c, m): chol(F)^-1 v, zero where there is no cell
    seen: Any  # (n, m): where there is one
    logdet: Any  # the sum of log |F| over the rows
    # If `rooted`: chol(F) and its inverse, (n or 1, m, m), which GARCH of several series needs.
    roots: tuple[Any, ...] = ()

    @property
    def cells(self) -> Any:
        """How many cells each row has."""
        return self.seen.sum(axis=-1, dtype="i4")


def by_filter(
    system: kalman.System, state: kalman.State, w: Array, observed: Array, rooted: bool = False
) -> Innovations:
    """Return the innovations of data with any gaps."""
    rows = kalman.run_filter(system, state, w, observed)[1]
    roots = (rows.root, rows.whitener) * rooted
    return Innovations(rows.standardized, observed, rows.logdet.sum(), roots)


def conditional(
    process: Process, w: Array, length: Array, loading: Array | None = None, rooted: bool = False
) -> Innovations:
    """Return the innovations with presample values and shocks set to zero."""
    white = mauricio.whiten(process, w, length, None, loading)
    found = _counted(white, mauricio.eta_recursion(white.process, white.u, length), length, 0.0)
    return found._replace(roots=tuple(a[None] for a in cholesky_pair(process.sigma) * rooted))


def exact(
    process: Process,
    w: Array,
    length: Array,
    horizon: Array,
    loading: Array | None = None,
    rooted: bool = False,
) -> Innovations:
    """Return the innovations of complete data, given that `e` is negligible from `horizon` on."""
    g = max(len(process.ar), len(process.ma))
    if g == 0:
        return conditional(process, w, length, loading, rooted)
    white = mauricio.whiten(process, w, length, None, loading)
    eta = resize_rows(mauricio.eta_recursion(white.process, white.u, length), max(len(w), g))
    xi = join_blocks(lower_toeplitz(transpose(mauricio.xi_recursion(white.process, g, None)), g))
    spread = sandwich(xi, presample_covariance(white.process.ar, white.process.ma))
    effect, head = _observe(kalman.State(0 * _stacked(eta[:g]), spread), eta[:g], rooted)
    tail, theta = _unchanged(eta[g:], rooted), white.process.ma
    if len(theta) and len(eta) > g:
        q, size = len(theta), len(theta) * len(white.root)
        leap = matmul(xi[:size, :size], join_blocks(hankel(theta, q, q)[:, ::-1]))
        recent = kalman.State(effect.mean[-size:], effect.cov[-size:, -size:])
        tail = _later_rows(leap, recent, eta[g:], horizon - g, rooted)
    standardized, logdets, *blocks = (
        jnp.concatenate(pair)[: len(w)] for pair in zip(head, tail, strict=True)
    )
    found = _counted(white, standardized, length, keep_rows(logdets, length).sum())
    if not rooted:
        return found
    root, inverse = cholesky_pair(process.sigma)
    return found._replace(roots=(matmul(root, blocks[0]), matmul(blocks[1], inverse)))


def _counted(
    white: mauricio.Whitened, standardized: Array, length: Array, surplus: Array | float
) -> Innovations:
    seen = lax.broadcasted_iota(jnp.int32, standardized.shape[::2], 0) < length
    logdet = length.astype(standardized.dtype) * log_determinant(white.root) + surplus
    return Innovations(keep_rows(standardized, length), seen, logdet)


def _stacked(rows: Array) -> Array:
    """Turn `(k, c, m)` into `(k m, c)`."""
    return transpose(rows).reshape(-1, rows.shape[1])


def _unchanged(eta: Array, rooted: bool) -> tuple[Array, ...]:
    """Return what `_observe` finds in rows `(..., c, m)` that `e` no longer reaches."""
    rows, m = eta.shape[:-2], eta.shape[-1]
    identities = jnp.broadcast_to(jnp.eye(m, dtype=eta.dtype), (*rows, m, m))
    return eta, jnp.zeros(rows, eta.dtype), *[identities] * (2 * rooted)


def _observe(effect: kalman.State, eta: Array, rooted: bool) -> tuple[kalman.State, tuple]:
    """Given the distribution of `e` in some rows, update it once `eta` is seen there.

    Also return those rows standardized, each one's `log |F|`, and any whitened `roots`.
    """
    (k, c, m), seen = eta.shape, _stacked(eta)
    identity = jnp.eye(k * m, dtype=eta.dtype)
    root, inverse = cholesky_pair(identity + symmetrize(effect.cov))
    standardized = matmul(inverse, seen - effect.mean)
    logdets = 2 * jnp.log((root * identity).sum(axis=1)).reshape(k, m).sum(axis=1)
    after = kalman.State(
        seen - matmul(inverse.T, standardized), identity - matmul(inverse.T, inverse)
    )
    same_row = np.eye(k, dtype=bool)[:, None, :, None]
    roots = [jnp.where(same_row, a.reshape(k, m, k, m), 0).sum(2) for a in (root, inverse) * rooted]
    return after, (transpose(standardized.reshape(k, m, c)), logdets, *roots)


def _later_rows(
    leap: Array, effect: kalman.State, eta: Array, horizon: Array, rooted: bool
) -> tuple[Array, ...]:
    """Filter `e` out of `eta` up to `horizon`. `leap` takes `q` rows of `e` to the next `q`."""
    q = len(leap) // eta.shape[2]

    def step(state: kalman.State, rows: Array) -> tuple[kalman.State, tuple]:
        moved = kalman.State(matmul(leap, state.mean), sandwich(leap, state.cov))
        return _observe(moved, rows, rooted)

    @jax.checkpoint
    def stretch(state: kalman.State, inputs: tuple[Array, Array]) -> tuple[kalman.State, tuple]:
        first, rows = inputs
        return lax.cond(
            first < horizon,
            lambda: lax.scan(step, state, rows),
            lambda: (state, _unchanged(rows, rooted)),
        )

    steps = -(-(_SHORT_STRETCH if len(eta) <= _LONG_SERIES else _LONG_STRETCH) // q)
    parts = pad_rows(eta, after=-len(eta) % (steps * q)).reshape(-1, steps, q, *eta.shape[1:])
    firsts = steps * q * jnp.arange(len(parts), dtype=jnp.int32)
    found = lax.scan(stretch, effect, (firsts, parts))[1]
    return tuple(a.reshape(-1, *a.shape[3:])[: len(eta)] for a in found)


def standardized(errors: Numbers, cov: Numbers, seen: Numbers) -> Numbers:
    """Return `chol(F)^-1 v` for `errors` `(n, m)` of covariance `cov`, over the cells `seen`."""
    xp = errors.__array_namespace__()
    return xp.linalg.solve(observed_root(cov, seen), xp.where(seen, errors, 0)[..., None])[..., 0]


def rescaled(values: Numbers, sigma: Numbers, seen: Numbers) -> Numbers:
    """Give each row of standardized `values` the covariance of its observed block of `sigma`."""
    xp = values.__array_namespace__()
    return (observed_root(sigma[None], seen) * xp.where(seen, values, 0)[:, None]).sum(axis=2)


def observed_root(cov: Numbers, seen: Numbers) -> Numbers:
    """Factor each row's covariance, with the identity in place of its missing cells."""
    xp, both = cov.__array_namespace__(), seen[..., None] & seen[..., None, :]
    return xp.linalg.cholesky(xp.where(both, cov, xp.eye(seen.shape[-1], dtype=cov.dtype)[None]))
