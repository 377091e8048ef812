"""The function that the search minimises: minus the log-likelihood of a form's search vector."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.linalg import cholesky_pair, log_determinant, matmul
from ..._core.polynomials import companion
from ..._core.roots import is_stable
from ..._core.stein import solve_stein
from ..._core.terms import integrate_unknowns
from ..._model.admissible import wall
from ..._model.structure import MA_KEYS
from .information import information
from .plan import Data, Plan, plain_vector

# Past the circle the recursions grow like radius^n. This much growth costs about four digits.
_LOG_GROWTH = 5.0
Values = tuple[Array, Array]  # to minimise; and the deviance, which is that without the barrier


def objective(plan: Plan, x: Array, barrier: Array, data: Data[Array]) -> Values:
    """Return the value to minimise, and minus the log-likelihood; both infinite if inadmissible."""
    return _finite_where(_has_admissible_roots(plan, x, data), *_unguarded(plan, x, barrier, data))


@partial(jax.jit, static_argnums=0)
def value_and_gradient(
    plan: Plan, x: Array, barrier: Array, data: Data[Array]
) -> tuple[Values, Array]:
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
    plan: Plan, x: Array, barrier: Array, data: Data[Array]
) -> tuple[Values, Array]:
    """The same for an `x` known to be admissible. Jitted, it is traced once for all kernels."""
    return jax.value_and_grad(_unguarded, argnums=1, has_aux=True)(plan, x, barrier, data)


def expected_curvature(plan: Plan, x: Array, data: Data[Array], ridge: float = 0.0) -> Array:
    """Return the approximate information in the form's parameters, `J' I J`."""
    plain = plain_vector(plan, x, data.frame)
    matrix = information(plan.structure, plain, data.length, data.design_moments, ridge)
    if plan.form.is_plain:
        return matrix
    jacobian = jax.jacfwd(plain_vector, argnums=1)(plan, x, data.frame)
    return matmul(jacobian.T, matmul(matrix, jacobian))


def _unguarded(plan: Plan, x: Array, barrier: Array, data: Data[Array]) -> Values:
    s, plain = plan.structure, plain_vector(plan, x, data.frame)
    deviance = -integrate_unknowns(plan.layout.terms(plan, plain, data)).loglike
    barred = [key for key in s.factors if plan.walled and (key in MA_KEYS or plan.conditional)]
    closeness = sum(_closeness(companion(s.block(plain, key)) / wall(key)) for key in barred)
    return deviance + barrier * closeness, deviance


def _has_admissible_roots(plan: Plan, x: Array, data: Data[Array]) -> Array:
    s, plain, admissible = plan.structure, plain_vector(plan, x, data.frame), jnp.array(True)
    for key in s.factors:
        may_cross = key in MA_KEYS and not plan.walled
        limit = 1 + _LOG_GROWTH * s.spacing(key) / data.length if may_cross else wall(key)
        admissible &= is_stable(s.block(plain, key), limit)
    return admissible


def _finite_where(admissible: Array, value: Array, deviance: Array) -> Values:
    admissible &= jnp.isfinite(value)
    return jnp.where(admissible, value, jnp.inf), jnp.where(admissible, deviance, jnp.inf)


def _closeness(transition: Array) -> Array:
    """A smooth barrier: each eigenvalue `z` adds about `-log(1 - |z|^2)`."""
    return log_determinant(cholesky_pair(solve_stein(transition, jnp.eye(len(transition))))[0])
