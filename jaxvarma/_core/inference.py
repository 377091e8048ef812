"""What a model says about data: residuals, each row's density, forecasts and missing cells."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import innovations, kalman, mauricio
from .densities import InnovationDistribution
from .likelihood import (
    centred,
    checked_dist,
    checked_noise,
    fault_with,
    has_known_gaps,
    stationary_filter,
)
from .linalg import cholesky_pair, log_determinant, matmul
from .params import (
    Params,
    Process,
    as_floats,
    checked_choice,
    checked_count,
    checked_data,
    checked_length,
    checked_params,
    exportable,
    in_best_precision,
    is_traced,
    nan_unless,
)
from .polynomials import delay

RESIDUAL_KINDS = ("prediction", "standardized", "rescaled", "smoothed", "conditional")


@exportable
class Prediction(NamedTuple):
    """Forecasts: `mean (steps, m)`, each step's error `cov (steps, m, m)`, `stderr (steps, m)`."""

    mean: Array
    cov: Array
    stderr: Array


@exportable
class Imputation(NamedTuple):
    """`mean` and `stderr` of every cell, `(n, m)`. An observed cell keeps its value, with 0,
    unless it is measured with noise.
    """

    mean: Array
    stderr: Array


@in_best_precision
def residuals(
    params: Params, y: ArrayLike, kind: str = "rescaled", *, noise: ArrayLike | None = None
) -> Array:
    """Return the residuals of `y`, `(n, m)`; all NaN if `params` are inadmissible.

    With one-step errors `v(t)` of covariance `F(t)`, `kind` is one of:

    - `"prediction"`: `v(t)`.
    - `"standardized"`: `chol(F(t))^-1 v(t)`, with covariance `I`.
    - `"rescaled"`: `chol(sigma) chol(F(t))^-1 v(t)`, with covariance `sigma`.
    - `"smoothed"`: `E[a(t) | all data]`, which also exists at a gap.
    - `"conditional"`: the recursion started from zeros, NaN wherever a gap reaches it.

    The first three are NaN at a gap, and use the observed cells of a partly missing row.
    `noise` is as in `loglike`, and is a part of `v(t)` and `F(t)`.

    Example:
        `jv.residuals(params, y, "standardized")`
    """
    checked_choice("kind", kind, RESIDUAL_KINDS)
    params = checked_params(params)
    data = checked_data(y, params)
    variances = checked_noise(noise, data)
    if kind == "conditional" and noise is not None:
        raise ValueError("noise does not go with kind='conditional': it needs the filter")
    if kind == "smoothed" and (is_traced(y) or has_known_gaps(y) or noise is not None):
        data = _impute(params, data, variances).mean  # The smoothed shocks are linear in these.
    return _residuals(params, data, variances, kind)


@partial(jax.jit, static_argnames="kind")
def _residuals(params: Params, y: Array, noise: Array | None, kind: str) -> Array:
    process, (w, observed) = Process.of(params), centred(params, y)
    if kind == "conditional":  # A NaN in the recursion would spoil every row's derivative.
        gaps = (~observed).any(axis=1, keepdims=True).cumsum(axis=0, dtype=jnp.int32)
        forgotten = 0 if len(params.theta) else delay(gaps, len(params.phi) + 1)
        is_known = observed & (delay(gaps, 1) == forgotten)
        return nan_unless(is_known, mauricio.conditional_residuals(process, w)[:, 0])
    admissible = fault_with(params, noise, needs_invertible=kind == "smoothed") == 0
    if kind == "smoothed":
        return nan_unless(admissible, mauricio.smoothed_residuals(process, w, len(y))[:, 0])
    steps = kalman.run_filter(*stationary_filter(params, noise), w, observed)[1]
    values = (w - steps.predicted if kind == "prediction" else steps.standardized)[:, 0]
    if kind == "rescaled":
        values = innovations.rescaled(values, params.sigma, observed)
    return nan_unless(admissible & observed, values)


@in_best_precision
def pointwise(
    params: Params,
    y: ArrayLike,
    df: ArrayLike | None = None,
    *,
    kind: str = "one_step",
    noise: ArrayLike | None = None,
    length: ArrayLike | None = None,
) -> Array:
    """Return the log density of each row of `y`, `(n,)`, in time linear in `n`.

    Args:
        params, y, df, noise, length: As in `loglike`, with `method="kalman"`.
        kind: `"one_step"` conditions each row on the earlier ones, and sums to `loglike`. `"loo"`
            conditions it on all the others, which has no closed form with `df`.

    An empty row gives 0. Inadmissible parameters give `-inf` in every row.

    Example:
        `jv.pointwise(params, y, kind="loo")`
    """
    checked_choice("kind", kind, ("one_step", "loo"))
    if kind == "loo" and df is not None:
        raise ValueError("df does not go with kind='loo', which needs normal shocks")
    params = checked_params(params)
    data, dist = checked_data(y, params), checked_dist(InnovationDistribution(df), 1, None)
    rows = checked_length(length, len(data))
    return _pointwise(params, data, dist, checked_noise(noise, data, rows), rows, kind)


@partial(jax.jit, static_argnames="kind")
def _pointwise(
    params: Params,
    y: Array,
    dist: InnovationDistribution,
    noise: Array | None,
    length: Array | None,
    kind: str,
) -> Array:
    admissible = (fault_with(params, noise) == 0) & (dist.fault == 0)
    params, dist, noise = jax.tree.map(  # so that a fault has a zero gradient
        lambda x: jnp.where(admissible, x, lax.stop_gradient(x)), (params, dist, noise)
    )
    w, observed = centred(params, y, length)
    inputs = (*stationary_filter(params, noise), w, observed)
    if kind == "one_step":
        steps = kalman.run_filter(*inputs)[1]
        z, logdet = steps.standardized, steps.logdet
    else:
        z, logdet = left_out(*kalman.deletion_terms(*inputs), observed)
    cells = observed.sum(axis=1, dtype=jnp.int32)
    rows = dist.unit_density((z**2).sum(axis=(1, 2)), cells, y.shape[1]) - logdet / 2
    rows = jnp.where(admissible & ~jnp.isnan(rows), jnp.where(cells > 0, rows, 0), -jnp.inf)
    return rows if length is None else nan_unless((length >= 0) & (length <= len(y)), rows)


def left_out(errors: Array, precision: Array, observed: Array) -> tuple[Array, Array]:
    """From `deletion_terms`, return each row's standardized error given all the other rows, and the
    log determinant of its covariance.
    """
    root, inverse = jax.vmap(cholesky_pair)(jax.vmap(kalman.observed_block)(precision, observed))
    return matmul(inverse, errors), -jax.vmap(log_determinant)(root)


@in_best_precision
def forecast(
    params: Params,
    y: ArrayLike,
    steps: int,
    *,
    length: ArrayLike | None = None,
    noise: ArrayLike | None = None,
) -> Prediction:
    """Forecast the rows after `y`, with their exact finite-sample error covariances.

    Args:
        params: The model, as `Params`. Inadmissible parameters give NaN.
        y: `(n, m)` or `(n,)`, which may hold NaN.
        steps: How many rows to forecast, which must be static under `jit`.
        length: The forecasts follow so many rows of `y`. It may be traced.
        noise: As in `loglike`. The forecasts are of the observations, so their errors include it.
            By cell it is `(n + steps, m)`, and the forecasts take the rows from `length` on; or
            `(n, m)`, and each series' last variance goes on.

    Returns:
        `.mean` and `.stderr`, `(steps, m)`, and `.cov`, `(steps, m, m)`.

    Example:
        `jv.forecast(params, y, 8).mean`
    """
    params = checked_params(params)
    data = checked_data(y, params)
    steps = checked_count("steps", steps, 1)
    n, rows = len(data), checked_length(length, len(data))
    if noise is None or jnp.shape(as_floats("noise", noise)) in ((), data.shape[1:]):
        past = later = checked_noise(noise, data)
    else:
        by_cell = as_floats("noise", noise)
        has_later = len(by_cell) == n + steps
        past = checked_noise(by_cell[:n] if has_later else by_cell, data, rows)
        by_cell, end = by_cell.reshape(len(by_cell), -1), n if rows is None else rows
        if has_later:
            later = lax.dynamic_slice_in_dim(by_cell, end, steps)
        else:  # A gap may have NaN for its variance.
            t = jnp.arange(n, dtype=jnp.int32)[:, None]
            last = jnp.where((t < end) & ~jnp.isnan(by_cell), t, 0).max(axis=0, keepdims=True)
            later = jnp.take_along_axis(by_cell, last, axis=0)
    return _forecast(params, data, rows, past, later, steps)


@partial(jax.jit, static_argnames="steps")
def _forecast(
    params: Params,
    y: Array,
    length: Array | None,
    noise: Array | None,
    later_noise: Array | None,
    steps: int,
) -> Prediction:
    m = len(params.mu)
    system, state = stationary_filter(params, noise)
    state = kalman.run_filter(system, state, *centred(params, y, length), length)[0]

    def ahead(state: kalman.State, _: None) -> tuple[kalman.State, tuple[Array, Array]]:
        return kalman.predict(system, state), (state.mean[:m, 0], state.cov[:m, :m])

    mean, cov = lax.scan(ahead, state, length=steps)[1]
    admissible = fault_with(params, noise) == 0
    if later_noise is not None:
        later_noise = jnp.broadcast_to(jnp.where(later_noise < 0, jnp.nan, later_noise), mean.shape)
        cov += jax.vmap(jnp.diag)(later_noise)
    stderr = jnp.sqrt(jnp.diagonal(cov, axis1=1, axis2=2))
    if length is not None:
        admissible &= (length >= 0) & (length <= len(y))
    return nan_unless(admissible, Prediction(mean + params.mu[None], cov, stderr))


@in_best_precision
def impute(params: Params, y: ArrayLike, *, noise: ArrayLike | None = None) -> Imputation:
    """Return `.mean` and `.stderr`, `(n, m)`, of each NaN in `y`, given all the data.

    Args:
        params: The model, as `Params`. Inadmissible parameters give NaN.
        y: `(n, m)` or `(n,)`, with NaN for gaps.
        noise: As in `loglike`. Every cell is then an estimate of the process, free of that noise.

    Example:
        `jv.impute(params, y).mean`
    """
    params = checked_params(params)
    data = checked_data(y, params)
    return _impute(params, data, checked_noise(noise, data))


@jax.jit
def _impute(params: Params, y: Array, noise: Array | None) -> Imputation:
    w, observed = centred(params, y)
    mean, cov, _ = kalman.smooth(*stationary_filter(params, noise), w, observed)
    known = observed if noise is None else observed & (jnp.broadcast_to(noise, y.shape) == 0)
    variance = jnp.diagonal(cov, axis1=1, axis2=2)
    uncertain = ~known & (variance > 0)
    stderr = jnp.where(uncertain, jnp.sqrt(jnp.where(uncertain, variance, 1)), 0)
    filled = jnp.where(known, y, mean[:, 0] + params.mu[None])
    return nan_unless(fault_with(params, noise) == 0, Imputation(filled, stderr))
