"""A factor model's log-likelihood as a JAX function: the same system, under `lax.scan`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.boundary import as_floats, is_traced
from ..._core.roots import is_stable
from ..._model.forms.factors import FactorStructure
from .layout import FactorLayout
from .system import Coefficients, FactorSystem, design


def factor_loglike(
    s: FactorStructure, blocks: dict[str, Array], estimate: np.ndarray, y: Any, exog: Any
) -> Array:
    """Traced data may hold gaps anywhere, so then every series is carried in the state."""
    seen, carried = (
        (np.ones(y.shape, bool), np.arange(s.m)) if is_traced(y) else (~np.isnan(y), None)
    )
    layout = FactorLayout.of(s, seen, None, carried, for_gaps=False)
    x = jnp.concatenate([blocks[key].ravel() for key in s.keys])
    arrays = [as_floats("y", a) for a in (estimate, y, exog)]
    return _loglike(s, tuple(layout.carried.tolist()), layout[2:], x, *arrays)


@partial(jax.jit, static_argnums=(0, 1))
def _loglike(
    s: FactorStructure, carried: tuple[int, ...], slots: tuple, x: Array, *arrays: Array
) -> Array:
    """Outside the model the arithmetic runs at the estimate, so that no slope is NaN."""
    (estimate, y, exog), is_admissible = arrays, _is_admissible(s, jax.lax.stop_gradient(x))
    x, seen = jnp.where(is_admissible, x, estimate), ~jnp.isnan(y)
    c = Coefficients.of(s, x)
    units, layout = (
        jax.lax.stop_gradient(c.units),
        FactorLayout._make([seen, np.array(carried, int), *slots]),
    )
    system, before = (
        FactorSystem(s, c.over(units), layout),
        jnp.zeros((s.aggregation.reach, s.regressors)),
    )
    baseline = (design(s, jnp.nan_to_num(exog), before) * s.regression(x)).sum(axis=-1)
    y = seen * (jnp.where(seen, y, 0) - baseline) / units
    differences = y - system.decay * system.earlier(y, 0.0)
    view, noise, (weights, rest) = system.view, system.noise, system.information

    def step(state: tuple[Array, Array], row: tuple[Array, ...]) -> tuple:
        (mean, cov), (transition, informed, base, evidence) = state, row
        mean, cov = transition @ mean, transition @ cov @ transition.T + noise
        reach = informed @ cov
        matrix, sides = reach @ view.T + base, jnp.c_[evidence - informed @ mean, reach]
        solved = view.T @ jnp.linalg.solve(matrix, sides)
        move, cov = cov @ solved[:, 0], cov - cov @ solved[:, 1:]
        found = mean + move, solved[:, 0] @ move, jnp.linalg.slogdet(matrix)[1]
        return (mean + move, (cov + cov.T) / 2), found

    start = jnp.zeros(system.size), system.padded(system.core_cov)
    rows = system.transitions, weights @ view, rest, system.evidence(differences)
    by_row: tuple[Array, ...] = jax.lax.scan(step, start, rows)[1]
    states, squares, logdets = by_row
    squares += (system.precision * (differences - system.explained(states)) ** 2).sum(axis=1)
    logs = (jnp.log(system.spread) * system.is_ordinary + 2 * seen * jnp.log(units)).sum()
    value = s.law(x).unit_density(squares, seen.sum(axis=1), s.m).sum() - (logdets.sum() + logs) / 2
    return jnp.where(is_admissible, value, -jnp.inf)


def _is_admissible(s: FactorStructure, x: Array) -> Array:
    c = Coefficients.of(s, x)
    checks = [jnp.isfinite(x).all(), (c.variance > 0).all(), (jnp.abs(c.rho) < 1).all()]
    checks += [is_stable(c.phi)] if len(c.phi) else []
    return jnp.stack(checks).all() & (s.law(x).fault == 0)
