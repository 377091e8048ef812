"""Mauricio's exact likelihood of complete data (AS 311), and the conditional likelihood.

The process is whitened first, so `R = chol(sigma)^-1` drops out of the paper's formulas. Data
`w` are `(n, c, m)`: `c` columns that share the model. Only the first `length` rows count.
`H` has block `(t, j)` equal to `Xi(t-j)`; it is never formed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import polynomials
from .linalg import (
    cholesky_pair,
    join_blocks,
    keep_rows,
    log_determinant,
    matmul,
    pad_rows,
    resize_rows,
    sandwich,
    transpose,
)
from .params import Process
from .presample import presample_covariance
from .stein import finite_stein_sum
from .terms import Terms, gram_of

_LONGEST_DOUBLED = 4  # blocks of H'H; past that, the Xi recursion is faster


def conditional_terms(process: Process, w: Array, length: Array | int) -> Terms:
    """Return the likelihood with presample values and shocks set to zero."""
    root, inverse = cholesky_pair(process.sigma)
    white = process.whitened(root, inverse)
    return _terms_of(eta_recursion(white, inverse, w, length), root, length)


def exact_terms(
    process: Process, w: Array, length: Array | int, horizon: Array | None = None
) -> Terms:
    """Return the exact likelihood. Rows of `H` from `horizon` on count as zero."""
    root, inverse = cholesky_pair(process.sigma)
    white = process.whitened(root, inverse)
    eta = eta_recursion(white, inverse, w, length)
    terms = _terms_of(eta, root, length)
    if len(white.ar) + len(white.ma) == 0:
        return terms
    logdet, explained = _presample_effect(*_presample_system(white, eta, length, horizon))
    return terms._replace(gram=terms.gram - explained, logdet=terms.logdet + logdet)


def conditional_residuals(process: Process, w: Array) -> Array:
    """Return `a0`, the recursion started from zeros, `(n, c, m)`."""
    return _invert_ma(process, process.apply_ar(w))


def smoothed_residuals(process: Process, w: Array, length: Array | int) -> Array:
    """Return `E[a(t) | all data] = a0(t) - sum_j Xi(t-j) d_j`, `(n, c, m)`."""
    n, c, m = w.shape
    root, inverse = cholesky_pair(process.sigma)
    white = process.whitened(root, inverse)
    eta = eta_recursion(white, inverse, w, length)
    if len(white.ar) + len(white.ma) > 0:
        d = cholesky_steps(*_presample_system(white, eta, length, None)).presample
        eta -= _invert_ma(white, resize_rows(d.reshape(-1, m, c).swapaxes(1, 2), n))
    return polynomials.transform(root, eta)


def eta_recursion(white: Process, inverse_root: Array, w: Array, length: Array | int) -> Array:
    """Return `eta = R a0`, with `theta(B) a0 = phi(B) w`; zero from row `length` on."""
    u = white.apply_ar(polynomials.transform(inverse_root, w))
    return _invert_ma(white, u, None if isinstance(length, int) else length)


def xi_recursion(process: Process, count: int, rows: Array | None = None) -> Array:
    """Return the transposes of `Xi(0) = I`, `Xi(k) = sum_j theta_j Xi(k-j)`, `(count, m, m)`."""
    return _invert_ma(process, polynomials.weights(process.theta[:0], count), rows)


def _invert_ma(process: Process, u: Array, rows: Array | None = None) -> Array:
    regular = polynomials.solve(process.theta, u, rows=rows)
    return polynomials.solve(process.seasonal_theta, regular, process.period, rows=rows)


def _h_transposed_times(white: Process, x: Array, g: int, rows: Array | None) -> Array:
    """Return `H'x` as `(g, c, m)`: the moving-average recursion run backwards in time."""

    def backwards(x: Array) -> Array:
        x = polynomials.solve(transpose(white.seasonal_theta), x, white.period, True, rows)
        return resize_rows(polynomials.solve(transpose(white.theta), x, 1, True, rows), g)

    if len(white.ma) == 0:
        return resize_rows(x, g)
    head = max(len(x) // 16, 256)
    if rows is None or len(x) < 4 * head:
        return backwards(x)
    # Derivatives touch every row of an array, visited or not, so hand over a short one.
    is_short = polynomials.largest_in_batch(rows) <= head
    return lax.cond(is_short, lambda x: backwards(x[:head]), backwards, x)


def _h_gram(white: Process, g: int, n: int, rows: Array | None) -> Array:
    """Return `H'H` over the first `rows` of `n` rows, `(g m, g m)`."""
    m, dtype = len(white.sigma), white.sigma.dtype
    count = n if rows is None else rows
    if len(white.ma) == 0:
        return keep_rows(jnp.eye(g * m, dtype=dtype), count * m)
    if g <= _LONGEST_DOUBLED:
        first = jnp.eye(g * m, m, dtype=dtype)
        transition = polynomials.companion(white.ma, g)
        return finite_stein_sum(transition.T, matmul(first, first.T), count, n)

    # Each block is the one above and to its left, less the row of H that the shift pushes out.
    xi = xi_recursion(white, n, rows)
    top = _h_transposed_times(white, xi, g, rows)
    last = lax.dynamic_slice_in_dim(pad_rows(xi, g), count, g)[::-1].reshape(g * m, m)
    lost = matmul(last, last.T).reshape(g, m, g, m).swapaxes(1, 2)

    def next_row(row: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        left, lost = inputs
        return jnp.concatenate([left[None], (row - lost)[:-1]]), row

    return join_blocks(lax.scan(next_row, top, (pad_rows(transpose(top), -1, 1), lost))[1])


def _presample_system(
    white: Process, eta: Array, length: Array | int, horizon: Array | None
) -> tuple[Array, Array, Array]:
    """Return `C`, `H'H` and `h = H' eta`. Blocks past a very short sample are made inert."""
    n, c, m = eta.shape
    g = max(len(white.ar), len(white.ma))
    rows = None if isinstance(length, int) else length
    if horizon is not None:
        rows = jnp.minimum(jnp.maximum(horizon, g), length)
    h = transpose(_h_transposed_times(white, eta, g, rows)).reshape(g * m, c)
    covariance, gram = presample_covariance(white.ar, white.ma), _h_gram(white, g, n, rows)
    if rows is not None or n < g:
        live = jnp.arange(g * m, dtype=jnp.int32) < length * m
        both = live[:, None] & live[None, :]
        covariance = jnp.where(both, covariance, 0)
        gram = jnp.where(both, gram, jnp.eye(g * m, dtype=gram.dtype))
    return covariance, gram, h


class CholeskySteps(NamedTuple):
    """With `U U' = H'H`, `L L' = I + U'C U`, `z = U^-1 h` and `v = L^-1 z`."""

    logdet: Array  # log |L L'|
    explained: Array  # z'z - v'v, (c, c)
    presample: Array  # d = U'^-1 (z - L'^-1 v), the presample's expected effect, (g m, c)
    covariance_slope: Array  # derivative of logdet in C
    gram_slope: Array  # derivative of logdet in H'H
    remainder: Array  # h - H'H d, (g m, c)


def cholesky_steps(covariance: Array, gram: Array, h: Array) -> CholeskySteps:
    """Factor `H'H`, where the paper factors `C`: that is singular when coefficients cancel."""
    u, u_inverse = cholesky_pair(gram)
    identity = jnp.eye(len(u), dtype=u.dtype)
    lower, lower_inverse = cholesky_pair(identity + sandwich(u.T, covariance))
    z = matmul(u_inverse, h)
    v = matmul(lower_inverse, z)
    forward, backward = matmul(lower_inverse, u.T), matmul(lower_inverse, u_inverse)
    return CholeskySteps(
        logdet=log_determinant(lower),
        explained=matmul(z.T, z) - matmul(v.T, v),
        presample=matmul(u_inverse.T, z) - matmul(backward.T, v),
        covariance_slope=matmul(forward.T, forward),
        gram_slope=matmul(u_inverse.T, u_inverse) - matmul(backward.T, backward),
        remainder=matmul(forward.T, v),
    )


@jax.custom_jvp
def _presample_effect(covariance: Array, gram: Array, h: Array) -> tuple[Array, Array]:
    """Return what the presample adds to `logdet` and takes from the sum of squares."""
    return cholesky_steps(covariance, gram, h)[:2]


@_presample_effect.defjvp
def _presample_effect_jvp(
    primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    steps = cholesky_steps(*primals)
    d_covariance, d_gram, d_h = tangents
    d_logdet = (steps.covariance_slope * d_covariance + steps.gram_slope * d_gram).sum()
    cross = matmul(steps.presample.T, d_h)
    d_explained = cross + cross.T - sandwich(steps.presample.T, d_gram)
    return steps[:2], (d_logdet, d_explained + sandwich(steps.remainder.T, d_covariance))


def _terms_of(eta: Array, root: Array, length: Array | int) -> Terms:
    rows = jnp.int32(length)
    logdet = rows.astype(root.dtype) * log_determinant(root)
    return Terms(gram_of(eta), logdet, rows * len(root), rows)


def truncation_point(process: Process, tolerance: Array, length: Array | int) -> Array:
    """Return the paper's `NLIM`: the lag at which `Xi` counts as zero, at most `length`.

    That is once the absolute entries of `Xi(k)` sum to less than `tolerance` for `q + 1` terms in
    a row; seasonal models have runs of zeros.
    """
    theta = lax.stop_gradient(process.ma)
    q, m, _ = theta.shape
    if q == 0:
        return jnp.minimum(jnp.int32(length), 1)
    wide = theta.swapaxes(0, 1).reshape(m, q * m)
    State = tuple[Array, Array, Array]

    def next_term(state: State) -> State:
        k, run, recent = state
        xi = matmul(wide, recent)
        run = jnp.where(jnp.abs(xi).sum() < tolerance, run + 1, 0)
        return k + 1, run, jnp.concatenate([xi, recent[:-m]])

    start = (jnp.int32(0), jnp.int32(0), jnp.eye(q * m, m, dtype=theta.dtype))
    return lax.while_loop(lambda s: (s[0] < length) & (s[1] <= q), next_term, start)[0]
