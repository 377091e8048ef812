"""The function that the search minimises: minus the log-likelihood of the model's own vector."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core import kalman, mauricio
from ..._core.linalg import cholesky_pair, log_determinant, matmul, transpose
from ..._core.params import Process
from ..._core.polynomials import companion, transform, weights
from ..._core.roots import decay_lag, is_stable
from ..._core.stein import solve_stein
from ..._core.terms import Terms, integrate_unknowns
from ..._model.structure import AR_KEYS, MA_KEYS, Structure

AR_WALL = 1 - 1e-8
_MA_WALL = 1 + 1e-8
# Past the circle the recursions grow like radius^n. This much growth costs about four digits.
_LOG_GROWTH = 5.0
_NEGLIGIBLE = 1e-11


class Plan(NamedTuple):
    """How a model's likelihood is computed. `layout` says what `Data` holds:

    - `"rows"`: the differenced data, for Mauricio's method, with a column for each gap.
    - `"moments"`: a pure VAR's first `p` rows, and the rest as lagged cross-products.
    - `"levels"`: undifferenced data, for the Kalman filter.
    """

    structure: Structure
    layout: str
    conditional: bool
    truncated: bool
    walled: bool  # Roots are kept inside the circle by a barrier, and not left to cross it.


class Data(NamedTuple):
    """One member's scaled data, all as floats."""

    w: Any  # (rows, c, m): the data, then an indicator column for each unknown cell
    design: Any  # (rows, k)
    extra: Any  # "moments": their triangular factor. "levels": 1 where a cell is observed.
    design_moments: Any  # (2, k, k): cross-products of the differenced design, and of its jumps
    length: Any  # rows left after differencing
    truncate: Any


def objective(plan: Plan, x: Array, barrier: Array, data: Data) -> tuple[Array, Array]:
    """Return the value to minimise, and minus the log-likelihood; both infinite if inadmissible."""
    return _finite_where(_has_admissible_roots(plan, x, data), *_unguarded(plan, x, barrier, data))


@partial(jax.jit, static_argnums=0)
def value_and_gradient(
    plan: Plan, x: Array, barrier: Array, data: Data
) -> tuple[tuple[Array, Array], Array]:
    """Return `objective` with its gradient, which means nothing where the value is infinite."""
    admissible = _has_admissible_roots(plan, x, data)
    values, gradient = lax.cond(
        admissible,
        lambda: unguarded_gradient(plan, x, barrier, data),
        lambda: ((x[0], x[0]), x),
    )
    return _finite_where(admissible, *values), gradient


@partial(jax.jit, static_argnums=0)
def unguarded_gradient(
    plan: Plan, x: Array, barrier: Array, data: Data
) -> tuple[tuple[Array, Array], Array]:
    """The same for an `x` known to be admissible. Jitted, it is traced once for all kernels."""
    return jax.value_and_grad(_unguarded, argnums=1, has_aux=True)(plan, x, barrier, data)


def _unguarded(plan: Plan, x: Array, barrier: Array, data: Data) -> tuple[Array, Array]:
    s = plan.structure
    deviance = -integrate_unknowns(_terms(plan, s.process(x), s.regression(x), data)).loglike
    barred = [key for key in s.factors if plan.walled and (key in MA_KEYS or plan.conditional)]
    penalty = sum(_closeness(companion(s.block(x, key)) / wall(key)) for key in barred)
    return deviance + barrier * penalty, deviance


def _has_admissible_roots(plan: Plan, x: Array, data: Data) -> Array:
    s, admissible = plan.structure, jnp.array(True)
    for key in s.factors:
        may_cross = key in MA_KEYS and not plan.walled
        limit = 1 + _LOG_GROWTH * s.spacing(key) / data.length if may_cross else wall(key)
        admissible &= is_stable(s.block(x, key), limit)
    return admissible


def _finite_where(admissible: Array, value: Array, deviance: Array) -> tuple[Array, Array]:
    admissible &= jnp.isfinite(value)
    return jnp.where(admissible, value, jnp.inf), jnp.where(admissible, deviance, jnp.inf)


def wall(key: str) -> float:
    """Return the modulus that the inverse roots of the factor `key` must stay below."""
    return AR_WALL if key in AR_KEYS else _MA_WALL


def _closeness(transition: Array) -> Array:
    """A smooth barrier: each eigenvalue `z` adds about `-log(1 - |z|^2)`."""
    return log_determinant(cholesky_pair(solve_stein(transition, jnp.eye(len(transition))))[0])


def less_regression(coefficients: Array, w: Array, design: Array) -> Array:
    """Take the regression out of the first column of `w`."""
    if design.shape[-1] == 0:
        return w
    fitted = transform(coefficients, design)[:, None]
    return w - jnp.pad(fitted, ((0, 0), (0, w.shape[1] - 1), (0, 0)))


def filter_inputs(
    plan: Plan, process: Process, w: Array, data: Data
) -> tuple[kalman.System, kalman.State, Array, Array]:
    """Return the Kalman filter's arguments for data in the layout `"levels"`."""
    lags, lost = plan.structure.lags, plan.structure.lost
    system = kalman.state_space(process, lags)
    state = kalman.initial_state(process, system, w[:lost], lags, not plan.conditional)
    return system, state, w[lost:], data.extra[lost:] > 0


def _terms(plan: Plan, process: Process, coefficients: Array, data: Data) -> Terms:
    length = data.length.astype(jnp.int32)
    if plan.layout == "levels":
        w = less_regression(coefficients, data.w, data.design)
        inputs = (*filter_inputs(plan, process, w, data), length)
        if plan.truncated:
            return kalman.quick_terms(*inputs, data.truncate)
        return kalman.exact_terms(*inputs)
    design = jnp.pad(data.design[:, None], ((0, 0), (0, data.w.shape[1] - 1), (0, 0)))
    both = jnp.concatenate([data.w, design], axis=2)
    loading = jnp.concatenate([jnp.eye(len(coefficients)), -coefficients], axis=1)
    engine = mauricio.conditional_terms if plan.conditional else mauricio.exact_terms
    if plan.layout == "moments":
        head = engine(process, both, len(both), loading=loading)
        return _with_later_rows(head, process, loading, data)
    if plan.conditional or plan.structure.ma_degree == 0:
        return engine(process, both, length, loading=loading)
    return mauricio.exact_terms(process, both, length, _horizon(plan, process, data), loading)


def _horizon(plan: Plan, process: Process, data: Data) -> Array:
    """Return the row from which the presample has no effect that rounding would keep."""
    s = plan.structure
    degree = max(s.ar_degree, s.ma_degree)
    if plan.truncated:
        return mauricio.truncation_point(process, data.truncate, data.length.astype(int)) + degree
    rows = jnp.float64(degree)
    for key in MA_KEYS:
        c = getattr(process, key)
        # A nilpotent factor dies at once, but its first two derivatives take three times as long.
        rows += s.spacing(key) * jnp.maximum(decay_lag(c, _NEGLIGIBLE), 3 * len(c) * s.m)
    return jnp.minimum(rows, data.length).astype(jnp.int32)


def _with_later_rows(head: Terms, process: Process, loading: Array, data: Data) -> Terms:
    """Add the rows after the first `p` of a pure VAR, at a cost that does not depend on `n`.

    Their sum of squares depends only on cross-products, so the rows of a triangular factor of
    those, each `(p + 1, m + k)`, can stand in for them.
    """
    p, m, _ = process.phi.shape
    root, inverse = cholesky_pair(process.sigma)
    filters = matmul(matmul(inverse, weights(process.phi, p + 1)), loading)
    later = data.length - p
    return head._replace(
        gram=head.gram + jnp.square(matmul(data.extra, transpose(filters).reshape(-1, m))).sum(),
        logdet=head.logdet + later * log_determinant(root),
        cells=head.cells + (later * m).astype(jnp.int32),
    )
