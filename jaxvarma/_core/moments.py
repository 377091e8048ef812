"""What a model implies without data: autocovariances, and responses to shocks."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from . import polynomials
from .likelihood import stationary_filter
from .linalg import cholesky_pair, matmul, resize_rows, transpose
from .params import (
    Params,
    checked_count,
    checked_params,
    find_fault,
    in_best_precision,
    nan_unless,
)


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
