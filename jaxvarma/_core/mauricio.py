"""Mauricio's exact likelihood of complete data (AS 311), and the conditional likelihood.

The process is whitened first, so `R = chol(sigma)^-1` drops out of the paper's formulas. Data
`w` are `(n, c, m)`: `c` columns that share the model. Only the first `length` rows count.
With a `loading`, `(m, k)`, they are `(n, c, k)` and the series is `loading w(t)`, which is how a
regression comes out at no extra pass.

`H` has block `(t, j)` equal to `Xi(t-j)`; it is never formed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import polynomials
from .linalg import (
    cholesky_pair,
    finite_stein_sum,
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
from .sizes import LONGEST_DOUBLED
from .terms import Terms, gram_of

_NEGLIGIBLE = 1e-11


class Whitened(NamedTuple):
    """A process with unit shocks, and its data after the autoregressive filter."""

    process: Process
    u: Array  # R phi(B) w, (n, c, m)
    root: Array  # chol(sigma)
    inverse: Array  # R
    length: Array | None  # None if every row counts
    horizon: Array | None  # rows of H that count; None for all


class CholeskySteps(NamedTuple):
    """With `U U' = H'H`, `L L' = I + U'C U`, `z = U^-1 h` and `v = L^-1 z`."""

    logdet: Array  # log |L L'|
    presample: Array  # d = U'^-1 (z - L'^-1 v), the presample's expected effect, (g m, c)
    remainder: Array  # r = h - H'H d, for which d = C r
    in_covariance: Array  # derivative of logdet in C
    in_gram: Array  # derivative of logdet in H'H


def conditional_terms(
    process: Process, w: Array, length: Array | int, loading: Array | None = None
) -> Terms:
    """Return the likelihood with presample values and shocks set to zero."""
    white = whiten(process, w, length, None, loading)
    return as_terms(white, gram_of(eta_recursion(white.process, white.u, white.length)), 0.0)


def exact_terms(
    process: Process,
    w: Array,
    length: Array | int,
    horizon: Array | None = None,
    loading: Array | None = None,
) -> Terms:
    """Return the exact likelihood. The presample is inferred from the first `horizon` rows."""
    if _degree(process) == 0:
        return conditional_terms(process, w, length, loading)
    white = whiten(process, w, length, horizon, loading)
    return as_terms(white, *_gram_and_logdet(white, *presample_system(white)))


def conditional_residuals(process: Process, w: Array) -> Array:
    """Return `a0`, the recursion started from zeros, `(n, c, m)`."""
    return eta_recursion(process, process.apply_ar(w), None)


def smoothed_residuals(process: Process, w: Array, length: Array | int) -> Array:
    """Return `E[a(t) | all data] = a0(t) - sum_j Xi(t-j) d_j`, `(n, c, m)`."""
    if _degree(process) == 0:
        return w
    white = whiten(process, w, length)
    steps = cholesky_steps(*presample_system(white), _h_vector(white))
    return polynomials.transform(white.root, _smoothed(white, steps.presample))


def eta_recursion(process: Process, u: Array, rows: Array | None) -> Array:
    """Solve `theta(B) eta = u` over the first `rows` rows; the rest are zero."""
    for factor in process.factors:
        u = polynomials.solve(factor.theta, u, factor.period, rows=rows)
    return u


def xi_recursion(process: Process, count: int, rows: Array | None) -> Array:
    """Return the transposes of `Xi(0) = I`, `Xi(k) = sum_j theta_j Xi(k-j)`, `(count, m, m)`."""
    return eta_recursion(process, polynomials.weights(process.theta[:0], count), rows)


def cholesky_steps(covariance: Array, gram: Array, h: Array) -> CholeskySteps:
    """Factor `H'H`, where the paper factors `C`: that is singular when coefficients cancel."""
    u, u_inverse = cholesky_pair(gram)
    identity = jnp.eye(len(u), dtype=u.dtype)
    lower, lower_inverse = cholesky_pair(identity + sandwich(u.T, covariance))
    forward, backward = matmul(lower_inverse, u.T), matmul(lower_inverse, u_inverse)
    remainder = matmul(forward.T, matmul(backward, h))
    return CholeskySteps(
        logdet=log_determinant(lower),
        presample=matmul(covariance, remainder),
        remainder=remainder,
        in_covariance=matmul(forward.T, forward),
        in_gram=matmul(u_inverse.T, u_inverse) - matmul(backward.T, backward),
    )


def _degree(process: Process) -> int:
    return max(len(process.ar), len(process.ma))


def whiten(
    process: Process,
    w: Array,
    length: Array | int,
    horizon: Array | None = None,
    loading: Array | None = None,
) -> Whitened:
    """Return the process with unit shocks, and `R phi(B) w`."""
    root, inverse = cholesky_pair(process.sigma)
    white = process.whitened(root, inverse)
    rows = None if isinstance(length, int) else length
    if horizon is not None:
        horizon = jnp.minimum(jnp.maximum(horizon, _degree(process)), length)
    u = white.apply_ar(w, inverse if loading is None else matmul(inverse, loading))
    return Whitened(white, u, root, inverse, rows, rows if horizon is None else horizon)


def as_terms(white: Whitened, gram: Array, presample_logdet: Array | float) -> Terms:
    """Add the shocks' own determinant, and count the cells."""
    rows = jnp.int32(len(white.u) if white.length is None else white.length)
    logdet = rows.astype(gram.dtype) * log_determinant(white.root) + presample_logdet
    return Terms(gram, logdet, rows * len(white.root), rows)


def _h_transposed_times(white: Whitened, x: Array) -> Array:
    """Return `H'x` as `(g, c, m)`: the moving-average recursion run backwards in time."""
    for factor in reversed(white.process.factors):
        x = polynomials.solve(transpose(factor.theta), x, factor.period, True, white.horizon)
    return resize_rows(x, _degree(white.process))


def _h_vector(white: Whitened) -> Array:
    """Return `h = H' eta`, `(g m, c)`."""

    def of(u: Array) -> Array:
        eta = eta_recursion(white.process, u, white.horizon)
        return transpose(_h_transposed_times(white, eta)).reshape(-1, eta.shape[1])

    head = len(white.u) // 16
    if white.horizon is None or head < 256:
        return of(white.u)
    # Rows that a recursion skips still cost memory traffic, so hand over a short array if we can.
    is_short = polynomials.largest_in_batch(white.horizon) <= head
    return lax.cond(is_short, lambda u: of(u[:head]), of, white.u)


def _h_gram(white: Whitened) -> Array:
    """Return `H'H`, `(g m, g m)`."""
    process, (n, _, m), dtype = white.process, white.u.shape, white.u.dtype
    g, count = _degree(process), n if white.horizon is None else white.horizon
    if len(process.ma) == 0:
        return jnp.eye(g * m, dtype=dtype)
    if g <= LONGEST_DOUBLED:
        first = jnp.eye(g * m, m, dtype=dtype)
        transition = polynomials.companion(process.ma, g)
        return finite_stein_sum(transition.T, matmul(first, first.T), count, n)

    # Each block is the one above and to its left, less the row of H that the shift pushes out.
    xi = xi_recursion(process, n, white.horizon)
    top = _h_transposed_times(white, xi)
    last = lax.dynamic_slice_in_dim(pad_rows(xi, g), count, g)[::-1].reshape(g * m, m)
    lost = matmul(last, last.T).reshape(g, m, g, m).swapaxes(1, 2)

    def next_row(row: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        left, lost = inputs
        return jnp.concatenate([left[None], (row - lost)[:-1]]), row

    return join_blocks(lax.scan(next_row, top, (pad_rows(transpose(top), -1, 1), lost))[1])


def presample_system(white: Whitened) -> tuple[Array, Array]:
    """Return `C` and `H'H`. Blocks past a sample shorter than `g` are made inert."""
    covariance, gram = presample_covariance(white.process.ar, white.process.ma), _h_gram(white)
    n, _, m = white.u.shape
    if white.length is None and n * m >= len(gram):
        return covariance, gram
    live = keep_rows(jnp.ones_like(gram), (n if white.length is None else white.length) * m)
    both, identity = live * live.T > 0, jnp.eye(len(gram), dtype=gram.dtype)
    return jnp.where(both, covariance, 0), jnp.where(both, gram, identity)


def _smoothed(white: Whitened, presample: Array) -> Array:
    """Return `eta - H d`."""
    n, c, m = white.u.shape
    effect = resize_rows(transpose(presample.reshape(-1, m, c)), n)
    return eta_recursion(white.process, white.u - effect, white.length)


def _sum_of_squares(white: Whitened, covariance: Array, steps: CholeskySteps) -> Array:
    """Return the paper's `eta'eta - z'z + v'v`, as `|eta - H d|^2 + 2 r'd - r'C r`.

    This form is stationary in `d` and `r`. So their rounding, which grows with `Xi`, enters only
    squared, and a first derivative may hold them fixed.
    """
    cross = matmul(steps.remainder.T, steps.presample)
    prior = cross + cross.T - sandwich(steps.remainder.T, covariance)
    return gram_of(_smoothed(white, steps.presample)) + prior


@jax.custom_jvp
def _gram_and_logdet(white: Whitened, covariance: Array, gram: Array) -> tuple[Array, Array]:
    """Return the sums of squares and products, and what the presample adds to `logdet`."""
    steps = cholesky_steps(covariance, gram, _h_vector(white))
    return _sum_of_squares(white, covariance, steps), steps.logdet


@_gram_and_logdet.defjvp
def _gram_and_logdet_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (white, covariance, gram), (_, d_covariance, d_gram) = primals, tangents
    steps = cholesky_steps(covariance, gram, _h_vector(white))
    squares, d_squares = jax.jvp(partial(_sum_of_squares, steps=steps), primals[:2], tangents[:2])
    d_logdet = (steps.in_covariance * d_covariance + steps.in_gram * d_gram).sum()
    return (squares, steps.logdet), (d_squares, d_logdet)


def horizon(process: Process, length: Array) -> Array:
    """Return the row from which the presample has no effect that rounding would keep."""
    rows, m = jnp.asarray(_degree(process), process.sigma.dtype), len(process.sigma)
    for f in process.factors:
        # A nilpotent factor dies at once, but its first two derivatives take three times as long.
        lag = polynomials.decay_lag(f.theta, _NEGLIGIBLE)
        rows += f.period * jnp.maximum(lag, 3 * len(f.theta) * m)
    return jnp.minimum(rows, length.astype(rows.dtype)).astype(jnp.int32)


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
