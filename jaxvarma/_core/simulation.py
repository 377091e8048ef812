"""Draws of a process: from its stationary distribution, after some rows, or within their gaps.

Each row is its one-step prediction plus `chol(F(t))` times a standard draw. `F(t)` is at least
`sigma`, so a draw is smooth in the parameters even where the state's covariance is singular, and
with `df` it has exactly the density of `loglike`. Gaps are filled as in Durbin and Koopman (2002).
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import kalman, polynomials
from .densities import AS_GOOD_AS_NORMAL, InnovationDistribution
from .likelihood import centred, checked_dist, fault_with, stationary_filter
from .linalg import matmul, resize_rows
from .params import (
    Params,
    as_floats,
    checked_count,
    checked_params,
    in_best_precision,
    is_traced,
    nan_unless,
)


@in_best_precision
def simulate(
    key: Array,
    params: Params,
    n: int,
    *,
    after: ArrayLike | None = None,
    given: ArrayLike | None = None,
    shocks: ArrayLike | None = None,
    df: ArrayLike | None = None,
) -> Array:
    """Draw `(n, m)` from the stationary distribution, with no burn-in. NaN if not stationary.

    Args:
        key: A JAX random key. For a fixed key, the draw is differentiable in `params`.
        params: The model, as `Params`.
        n: The number of rows, which must be static under `jit`.
        after: Earlier rows, which may hold NaN. The draw continues them.
        given: `(n, m)`. The draw keeps its numbers, and fills all its NaN jointly.
        shocks: `(n, m)` values of `a(t)`, in place of random ones. Then nothing is random: all that
            precedes the first row is at its mean, so zeros give `mu`, or the forecast `after`.
        df: The degrees of freedom of Student t one-step errors, as in `loglike`.

    Example:
        `jv.simulate(jax.random.key(0), params, 12, after=y)`
    """
    params, n = checked_params(params), checked_count("n", n, 1)
    options = {"given": given, "shocks": shocks, "df": df}
    if len(named := [name for name, value in options.items() if value is not None]) > 1:
        why = "which leave nothing to draw" if "shocks" in named else "which needs normal shocks"
        first, second = sorted(named, key=["df", "given", "shocks"].index)[-2:]
        raise ValueError(f"{first} does not go with {second}, {why}")
    m, dist = len(params.mu), checked_dist(InnovationDistribution(df), 1, None)
    rows = (
        _rows("after", after, None, m),
        _rows("given", given, n, m),
        _rows("shocks", shocks, n, m),
    )
    return draw(key, params, n, dist, None, *rows)


def _rows(name: str, value: ArrayLike | None, n: int | None, m: int) -> Array | None:
    if value is None:
        return None
    rows = as_floats(name, value)
    rows = rows[:, None] if rows.ndim == 1 and m == 1 else rows
    if rows.shape[1:] != (m,) or n not in (None, len(rows)):
        raise ValueError(f"{name} has shape {rows.shape}, but must be ({n or 'rows'}, {m})")
    if name == "shocks" and not is_traced(missing := jnp.isnan(rows).any()) and missing:
        raise ValueError("shocks holds NaN: give every shock, or hold cells with given")
    return rows


@partial(jax.jit, static_argnames="n")
def draw(
    key: Array,
    params: Params,
    n: int,
    dist: InnovationDistribution,
    noise: Array | None,
    after: Array | None = None,
    given: Array | None = None,
    shocks: Array | None = None,
) -> Array:
    """`simulate` of checked arguments. The rows include any measurement `noise`."""
    (system, state), m = stationary_filter(params, noise), len(params.mu)
    if after is not None:
        state = kalman.run_filter(system, state, *centred(params, after))[0]
    if shocks is None:
        g = max(len(params.phi), len(params.theta))  # rows that a key has always passed over
        z = jax.random.normal(key, (g + n, m), params.mu.dtype)[g:]
        if dist.df is not None:
            df = jnp.minimum(dist.df, AS_GOOD_AS_NORMAL)
            squares = jax.random.chisquare(jax.random.fold_in(key, 1), df, (n, 1), z.dtype)
            z *= jnp.sqrt((df - 2) / squares)
        w = from_innovations(kalman.reduced(system, state), z)
    else:
        carried = resize_rows(state.mean.reshape(-1, m), n)
        w = polynomials.solve(params.phi, polynomials.apply(params.theta, shocks) + carried)
    y = w + params.mu[None]
    if given is not None:
        target, observed = centred(params, given)
        errors = jnp.where(observed[:, None], target - w[:, None], 0)
        shift = kalman.smooth(system, state._replace(mean=0 * state.mean), errors, observed)[0]
        y = jnp.where(observed, given, y + shift[:, 0])
    return nan_unless((fault_with(params, noise) == 0) & (dist.fault == 0), y)


def from_innovations(model: kalman.Reduced, z: Array) -> Array:
    """Return the rows whose standardized one-step errors are `z`."""
    seen = jnp.ones(z.shape[1], bool)

    def step(state: kalman.State, inputs: tuple) -> tuple[kalman.State, Array]:
        (error, noise), predicted = inputs, kalman.observe(model.system, state.mean)
        state, found = kalman.filter_step(model, state, predicted.T, seen, noise)
        moved = state._replace(mean=state.mean + matmul(found.gain, error))
        return moved, (predicted + matmul(found.root, error))[:, 0]

    noise = kalman.measurement_by_row(model.system, z)
    return lax.scan(step, model.first, (z[..., None], noise))[1]
