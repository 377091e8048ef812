"""What a model implies without data: autocovariances, responses to shocks, and samples."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import polynomials
from .likelihood import stationary_filter
from .linalg import cholesky_pair, matmul, resize_rows, transpose
from .params import (
    Params,
    Process,
    checked_count,
    checked_params,
    find_fault,
    in_best_precision,
    nan_unless,
)
from .presample import presample_covariance


@in_best_precision
def autocovariance(params: Params, lags: int) -> Array:
    """Return `(lags + 1, m, m)`, where `[k] = E[w(t+k) w(t)']`. NaN if not stationary.

    Args:
        params: The model, as `Params`.
        lags: The longest lag, which must be static under `jit`.

    Example:
        `jv.autocovariance(params, 10)[0]`
    """
    return autocovariance_of(checked_params(params), checked_count("lags", lags))


@partial(jax.jit, static_argnames="lags")
def autocovariance_of(params: Params, lags: int) -> Array:
    """`autocovariance` of checked arguments: the state's covariance with `w(t)`, run forward."""
    m = len(params.sigma)
    with_present = stationary_filter(params)[1].cov[:, :m].reshape(-1, m, m)
    gamma = polynomials.solve(params.phi, transpose(resize_rows(with_present, lags + 1)))
    return nan_unless(find_fault(params, needs_invertible=False) == 0, transpose(gamma))


@in_best_precision
def impulse_response(
    params: Params, steps: int, orthogonal: bool = False, *, cumulative: bool = False
) -> Array:
    """Return `(steps + 1, m, m)`: `[k, i, j]` is series `i`, `k` rows after a shock to `j`.

    Args:
        params: The model, as `Params`.
        steps: The last step, which must be static under `jit`.
        orthogonal: Whether the shock is column `j` of `chol(sigma)`, which depends on the order of
            the series. Otherwise it is one unit of `a(t)[j]`.
        cumulative: Whether to sum the responses up to each step.

    Example:
        `jv.impulse_response(params, 20, orthogonal=True)`
    """
    steps = checked_count("steps", steps)
    return responses(checked_params(params), steps + 1, bool(orthogonal), bool(cumulative))


@partial(jax.jit, static_argnums=(1, 2, 3))
def responses(params: Params, count: int, orthogonal: bool, cumulative: bool) -> Array:
    """`impulse_response` of checked arguments, for `count` lags from zero."""
    psi = polynomials.psi_weights(params.phi, params.theta, count)
    if orthogonal:
        psi = matmul(psi, cholesky_pair(params.sigma)[0])
    return jnp.cumsum(psi, axis=0) if cumulative else psi


@in_best_precision
def variance_decomposition(params: Params, steps: int) -> Array:
    """Return `(steps, m, m)`: `[k, i, j]` is the share of orthogonal shock `j` in the variance
    of series `i`'s forecast error `k + 1` rows ahead. Each row sums to 1.

    Args:
        params: The model, as `Params`.
        steps: The longest horizon, which must be static under `jit`.

    Example:
        `jv.variance_decomposition(params, 12)[-1]`
    """
    return _variance_decomposition(checked_params(params), checked_count("steps", steps, 1))


@partial(jax.jit, static_argnames="steps")
def _variance_decomposition(params: Params, steps: int) -> Array:
    """`variance_decomposition` of checked arguments."""
    parts = jnp.cumsum(responses(params, steps, True, False) ** 2, axis=0)
    return parts / parts.sum(axis=2, keepdims=True)


@in_best_precision
def simulate(key: Array, params: Params, n: int) -> Array:
    """Draw `(n, m)` from the stationary distribution, with no burn-in. NaN if not stationary.

    Args:
        key: A JAX random key.
        params: The model, as `Params`.
        n: The number of rows, which must be static under `jit`.

    Example:
        `jv.simulate(jax.random.key(0), params, 200)`
    """
    return _simulate(key, checked_params(params), checked_count("n", n, 1))


@partial(jax.jit, static_argnames="n")
def _simulate(key: Array, params: Params, n: int) -> Array:
    m, g = len(params.sigma), max(len(params.phi), len(params.theta))
    root, inverse = cholesky_pair(params.sigma)
    white = Process.of(params).whitened(root, inverse)
    draws = jax.random.normal(key, (g + n, m), root.dtype)
    u = polynomials.apply(white.theta, draws[g:])
    if g > 0:
        factor = _semidefinite_root(presample_covariance(white.phi, white.theta))
        u += resize_rows(matmul(factor, draws[:g].reshape(-1, 1)).reshape(g, m), n)
    y = polynomials.transform(root, polynomials.solve(white.phi, u)) + params.mu[None]
    return nan_unless(find_fault(params, needs_invertible=False) == 0, y)


def _semidefinite_root(a: Array) -> Array:
    """Return `f` with `f f' = a`, by Cholesky steps on the largest pivot left.

    `a` is singular when coefficients cancel. Pivots at the level of rounding give zero columns.
    """
    least = len(a) * jnp.finfo(a.dtype).eps * jnp.diagonal(a).max()

    def eliminate(rest: Array, _: None) -> tuple[Array, Array]:
        k = jnp.argmax(jnp.diagonal(rest))
        usable = rest[k, k] > least
        column = jnp.where(usable, rest[k] / jnp.sqrt(jnp.where(usable, rest[k, k], 1)), 0)
        return rest - jnp.outer(column, column), column

    return lax.scan(eliminate, a, length=len(a))[1].T
