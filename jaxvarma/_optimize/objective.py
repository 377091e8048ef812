"""The function that the search minimises: minus the log-likelihood, with any prior's penalty."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.linalg import cholesky_pair, log_determinant, matmul, solve_stein
from .._core.polynomials import companion, is_stable
from .._core.terms import integrate_diffuse
from .._model.shrinkage import Penalty
from .._model.specification import wall
from .._model.structure import MA_KEYS
from .information import information, volatility_penalty, with_volatility
from .layouts import Data, Plan, reduced_vector, searched_dist

# Past the circle the recursions grow like radius^n. This much growth costs about four digits.
_LOG_GROWTH = 5.0
Values = tuple[Array, Array]  # the value to minimise, and the same without the barrier


def objective(plan: Plan, x: Array, barrier: Array, data: Data[Array]) -> Values:
    """Return the value to minimise, with and without the barrier; infinite if inadmissible."""
    return _finite_where(_has_admissible_roots(plan, x, data), *_unguarded(plan, x, barrier, data))


@partial(jax.jit, static_argnums=0)
def value_and_gradient(
    plan: Plan, x: Array, barrier: Array, data: Data[Array]
) -> tuple[Values, Array]:
    """Return `objective` with its gradient, which means nothing where the value is infinite."""
    admissible = _has_admissible_roots(plan, x, data)
    values, gradient = lax.cond(
        admissible, lambda: unguarded_gradient(plan, x, barrier, data), lambda: ((x[0], x[0]), x)
    )
    return _finite_where(admissible, *values), gradient


@partial(jax.jit, static_argnums=0)
def unguarded_gradient(
    plan: Plan, x: Array, barrier: Array, data: Data[Array]
) -> tuple[Values, Array]:
    """The same for an `x` known to be admissible. Jitted, it is traced once for all kernels."""
    return jax.value_and_grad(_unguarded, argnums=1, has_aux=True)(plan, x, barrier, data)


def expected_curvature(
    plan: Plan, x: Array, data: Data[Array], ridge: float = 0.0, fineness: int = 1
) -> Array:
    """Return the approximate information in the form's parameters, `J' I J`, and the prior's."""
    reduced = reduced_vector(plan, x, data.frame)
    s, dist = plan.structure, searched_dist(plan.structure, x, data.held)
    matrix = information(s, reduced, data.length, data.design_moments, ridge, fineness, dist.df)
    if s.shocks.varies:
        found = dist.density(plan.layout.innovations(plan, reduced, data))
        matrix = with_volatility(s, reduced, data.held, found, matrix)
    if not plan.form.is_reduced:
        jacobian = jax.jacfwd(reduced_vector, argnums=1)(plan, x, data.frame)
        matrix = matmul(jacobian.T, matmul(matrix, jacobian))
    if data.prior.size:
        prior = Penalty(*data.prior)
        xp = x.__array_namespace__()
        matrix += xp.diag(xp.where(prior.is_slack(x), 0, prior.precision))
    return matrix


def _unguarded(plan: Plan, x: Array, barrier: Array, data: Data[Array]) -> Values:
    s, reduced = plan.structure, reduced_vector(plan, x, data.frame)
    neg_loglike = _penalty(plan, x, reduced, data) - reduced_loglike(plan, reduced, data)
    barred = barred_factors(plan)
    closeness = sum(_closeness(companion(s.block(reduced, key)) / wall(key)) for key in barred)
    neg_loglike += data.repulsion * closeness
    return neg_loglike + barrier * closeness, neg_loglike


def reduced_loglike(plan: Plan, reduced: Array, data: Data[Array]) -> Array:
    """Return the log-likelihood of the scaled data at an admissible reduced form.

    Where `data` has a prior, it includes the part of that which needs the rows' volatility.
    """
    if plan.structure.shocks.is_normal:
        return integrate_diffuse(plan.layout.terms(plan, reduced, data)).loglike
    dist = searched_dist(plan.structure, reduced, data.held)
    found = dist.density(plan.layout.innovations(plan, reduced, data))
    if found.logs is None or not data.prior.size:
        return found.loglike
    return found.loglike - volatility_penalty(found, data)


def _penalty(plan: Plan, x: Array, reduced: Array, data: Data[Array]) -> Array | float:
    """Return minus the log prior. Shrunk coefficients also take their rows from `sigma`'s count,
    as integrating them out would, or `sigma` would be too small.
    """
    penalty = Penalty(*data.prior).at(x) if data.prior.size else 0.0
    if plan.shrunk:
        dist = searched_dist(plan.structure, reduced, data.held)
        scatter = plan.structure.process(reduced).sigma * dist.scatter  # Or a `df` of 2 would gain.
        penalty -= data.spent / 2 * log_determinant(cholesky_pair(scatter)[0])
    return penalty


def _has_admissible_roots(plan: Plan, x: Array, data: Data[Array]) -> Array:
    s, reduced, admissible = plan.structure, reduced_vector(plan, x, data.frame), jnp.array(True)
    for key in s.factors:
        admissible &= is_stable(s.block(reduced, key), root_limit(plan, key, data))
    return admissible


def root_limit(plan: Plan, key: str, data: Data) -> Any:
    """Return the modulus that the search keeps the inverse roots of a factor below."""
    may_cross = key in MA_KEYS and not plan.walled
    return 1 + _LOG_GROWTH * plan.structure.spacing(key) / data.length if may_cross else wall(key)


def barred_factors(plan: Plan) -> list[str]:
    """Return the factors whose roots a barrier keeps inside the circle."""
    factors = plan.structure.factors if plan.walled else ()
    return [key for key in factors if key in MA_KEYS or plan.conditional]


def _finite_where(admissible: Array, value: Array, neg_loglike: Array) -> Values:
    admissible &= jnp.isfinite(value)
    return jnp.where(admissible, value, jnp.inf), jnp.where(admissible, neg_loglike, jnp.inf)


def _closeness(transition: Array) -> Array:
    """A smooth barrier: each eigenvalue `z` adds about `-log(1 - |z|^2)`."""
    return log_determinant(cholesky_pair(solve_stein(transition, jnp.eye(len(transition))))[0])
