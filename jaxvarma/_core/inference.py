"""What a model says about data: residuals, forecasts and missing cells."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import innovations, kalman, mauricio
from .likelihood import centred, has_known_gaps, stationary_filter
from .params import (
    Params,
    Process,
    checked_choice,
    checked_count,
    checked_data,
    checked_length,
    checked_params,
    exportable,
    find_fault,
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
    """`mean` and `stderr` of every cell, `(n, m)`. An observed cell keeps its value, with 0."""

    mean: Array
    stderr: Array


@in_best_precision
def residuals(params: Params, y: ArrayLike, kind: str = "rescaled") -> Array:
    """Return the residuals of `y`, `(n, m)`; all NaN if `params` are inadmissible.

    With one-step errors `v(t)` of covariance `F(t)`, `kind` is one of:

    - `"prediction"`: `v(t)`.
    - `"standardized"`: `chol(F(t))^-1 v(t)`, with covariance `I`.
    - `"rescaled"`: `chol(sigma) chol(F(t))^-1 v(t)`, with covariance `sigma`.
    - `"smoothed"`: `E[a(t) | all data]`, which also exists at a gap.
    - `"conditional"`: the recursion started from zeros, NaN wherever a gap reaches it.

    The first three are NaN at a gap, and use the observed cells of a partly missing row.

    Example:
        `jv.residuals(params, y, "standardized")`
    """
    checked_choice("kind", kind, RESIDUAL_KINDS)
    params = checked_params(params)
    data = checked_data(y, params)
    if kind == "smoothed" and (is_traced(y) or has_known_gaps(y)):
        data = _impute(params, data).mean  # The smoothed shocks are linear in the complete data.
    return _residuals(params, data, kind)


@partial(jax.jit, static_argnames="kind")
def _residuals(params: Params, y: Array, kind: str) -> Array:
    process, (w, observed) = Process.of(params), centred(params, y)
    if kind == "conditional":  # A NaN in the recursion would spoil every row's derivative.
        gaps = (~observed).any(axis=1, keepdims=True).cumsum(axis=0, dtype=jnp.int32)
        forgotten = 0 if len(params.theta) else delay(gaps, len(params.phi) + 1)
        is_known = observed & (delay(gaps, 1) == forgotten)
        return nan_unless(is_known, mauricio.conditional_residuals(process, w)[:, 0])
    admissible = find_fault(params, needs_invertible=kind == "smoothed") == 0
    if kind == "smoothed":
        return nan_unless(admissible, mauricio.smoothed_residuals(process, w, len(y))[:, 0])
    steps = kalman.run_filter(*stationary_filter(params), w, observed)[1]
    values = (w - steps.predicted if kind == "prediction" else steps.standardized)[:, 0]
    if kind == "rescaled":
        values = innovations.rescaled(values, params.sigma, observed)
    return nan_unless(admissible & observed, values)


@in_best_precision
def forecast(
    params: Params, y: ArrayLike, steps: int, *, length: ArrayLike | None = None
) -> Prediction:
    """Forecast the rows after `y`, with their exact finite-sample error covariances.

    Args:
        params: The model, as `Params`. Inadmissible parameters give NaN.
        y: `(n, m)` or `(n,)`, which may hold NaN.
        steps: How many rows to forecast, which must be static under `jit`.
        length: The forecasts follow so many rows of `y`. It may be traced.

    Returns:
        `.mean` and `.stderr`, `(steps, m)`, and `.cov`, `(steps, m, m)`.

    Example:
        `jv.forecast(params, y, 8).mean`
    """
    params = checked_params(params)
    data = checked_data(y, params)
    steps = checked_count("steps", steps, 1)
    return _forecast(params, data, checked_length(length, len(data)), steps)


@partial(jax.jit, static_argnames="steps")
def _forecast(params: Params, y: Array, length: Array | None, steps: int) -> Prediction:
    m = len(params.mu)
    system, state = stationary_filter(params)
    state = kalman.run_filter(system, state, *centred(params, y, length), length)[0]

    def ahead(state: kalman.State, _: None) -> tuple[kalman.State, tuple[Array, Array]]:
        return kalman.predict(system, state), (state.mean[:m, 0], state.cov[:m, :m])

    mean, cov = lax.scan(ahead, state, length=steps)[1]
    stderr = jnp.sqrt(jnp.diagonal(cov, axis1=1, axis2=2))
    admissible = find_fault(params, needs_invertible=False) == 0
    if length is not None:
        admissible &= (length >= 0) & (length <= len(y))
    return nan_unless(admissible, Prediction(mean + params.mu[None], cov, stderr))


@in_best_precision
def impute(params: Params, y: ArrayLike) -> Imputation:
    """Return `.mean` and `.stderr`, `(n, m)`, of each NaN in `y`, given all the data.

    Args:
        params: The model, as `Params`. Inadmissible parameters give NaN.
        y: `(n, m)` or `(n,)`, with NaN for gaps.

    Example:
        `jv.impute(params, y).mean`
    """
    params = checked_params(params)
    return _impute(params, checked_data(y, params))


@jax.jit
def _impute(params: Params, y: Array) -> Imputation:
    w, observed = centred(params, y)
    mean, cov, _ = kalman.smooth(*stationary_filter(params), w, observed)
    variance = jnp.diagonal(cov, axis1=1, axis2=2)
    uncertain = ~observed & (variance > 0)
    stderr = jnp.where(uncertain, jnp.sqrt(jnp.where(uncertain, variance, 1)), 0)
    filled = jnp.where(observed, y, mean[:, 0] + params.mu[None])
    return nan_unless(find_fault(params, needs_invertible=False) == 0, Imputation(filled, stderr))
