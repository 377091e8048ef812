"""The VARMA likelihood in JAX, by the search's layouts, but in the user's units with no prior."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.linalg import cholesky_pair, symmetrize
from ..._core.params import as_floats, is_traced
from ..._core.polynomials import difference, is_explosive, is_stable
from ..._core.terms import integrate_diffuse
from ..._kalman.filter import unmodelled
from ..._model.forms.base import Form
from ..._model.model import Model
from ..._model.structure import AR_KEYS
from ..._optimize.layouts import Data, Plan
from ..._optimize.problem import LEVELS, ROWS
from ..results import Results


def varma_loglike(results: Results, blocks: dict[str, Array], y: Any, exog: Any) -> Array:
    """See `Family.loglike`. GARCH starts as it did in the results' state, if that is known."""
    model, s = results.model, results.structure
    window = results.known_state and results.known_state.window[0] + s.lead - s.lost
    if not (s.stationary or is_traced(y)):
        first = unmodelled(s, y[None]).sum() - s.lost
        y, exog = y[first:], exog[first:]
    # Traced data may hold gaps anywhere.
    gaps = np.ones(y.shape, bool) if is_traced(y) else np.isnan(y)
    needs_filter = model.method == "kalman" or (model.method == "auto" and gaps.any())
    layout = LEVELS if needs_filter or s.aggregation or not s.stationary else ROWS
    plan = Plan(model.form, layout, model.method == "conditional", model.truncate is not None)
    early = np.pad(gaps, ((s.lead, 0), (0, 0)), constant_values=True)[: s.lost]
    inputs = held_entries(model), results.reduced, y, exog, model.truncate or 0
    diffuse = tuple(np.flatnonzero(early).tolist())
    return _loglike(plan, diffuse, window, blocks, *(as_floats("y", a) for a in inputs))


def held_entries(model: Model) -> np.ndarray:
    """Return the entries that are no parameters of the model; NaN for the others."""
    return np.where(model.hidden, model.fixed, np.nan)


def admissible_vector(
    form: Form, factors: tuple[str, ...], blocks: dict[str, Array], held: Array, estimate: Array
) -> tuple[Array, Array]:
    """Return the reduced form, and whether it is admissible. Only the roots of `factors` count.

    Entries that are no parameters take their `held` values. Outside the admissible region the
    `estimate` takes the vector's place, so that no gradient is NaN.
    """
    if form.symmetric:
        blocks = blocks | {"sigma": form.stored(symmetrize(blocks["sigma"]))}
    own = jnp.concatenate([blocks[key].ravel() for key in form.keys])
    s, reduced = form.structure, form.reduced(jnp.where(jnp.isnan(held), own, held))
    root, inverse = cholesky_pair(s.process(x := jax.lax.stop_gradient(reduced)).sigma)
    checks = [jnp.isfinite(a).all() for a in (x, root, inverse)]
    for key in factors if s.stationary else ():
        white = inverse[None] @ s.block(x, key) @ root[None]
        checks.append(is_stable(white) if key in AR_KEYS else ~is_explosive(white))
    checks.append(jnp.where(s.mask("noise"), x >= 0, True).all())
    is_admissible = jnp.stack(checks).all() & (s.dist(x).fault == 0)
    return jnp.where(is_admissible, reduced, estimate), is_admissible


@partial(jax.jit, static_argnums=(0, 1))
def _loglike(
    plan: Plan, diffuse: tuple[int, ...], window: Any, blocks: dict[str, Array], *arrays: Array
) -> Array:
    (held, estimate, *tables), s = arrays, plan.structure
    reduced, is_admissible = admissible_vector(plan.form, s.factors, blocks, held, estimate)
    data = _data(plan, diffuse, *tables)
    if s.shocks.is_normal:
        value = integrate_diffuse(plan.layout.terms(plan, reduced, data)).loglike
    else:
        innovations = plan.layout.innovations(plan, reduced, data)
        value = s.dist(reduced).density(innovations, None, window).loglike
    return jnp.where(is_admissible, value, -jnp.inf)


def _data(plan: Plan, diffuse: tuple[int, ...], y: Array, exog: Array, truncate: Array) -> Data:
    """Lay the data out. `diffuse` holds the flat places of the first cells that may be missing."""
    s = plan.structure
    y = jnp.pad(y, ((s.lead, 0), (0, 0)), constant_values=jnp.nan)
    exog = jnp.pad(exog, ((s.lead, 0), (0, 0)), "edge") if s.regressors else y[:, :0]
    gaps = jnp.isnan(y)
    exog = jnp.where(gaps.all(axis=1, keepdims=True), jnp.nan_to_num(exog), exog)
    design = jnp.hstack([s.design(np.zeros((1, len(y), 0)), -s.lead)[0], exog])
    if plan.layout == ROWS:
        w, design = (difference(a, s.lags)[sum(s.lags) :] for a in (y[:, None], design))
    else:  # Any number may fill a gap, and one of the series' own size loses no digits.
        first = jnp.nan_to_num(jnp.take_along_axis(y, gaps.argmin(axis=0)[None], axis=0))
        is_own = jnp.arange(y.size).reshape(-1, 1, s.m) == np.array(diffuse, int)[None, :, None]
        indicators = (is_own & gaps[:, None]).astype(y.dtype)
        w = jnp.concatenate([jnp.where(gaps, first, y)[:, None], indicators], axis=1)
    unused, length = jnp.zeros(0), jnp.asarray(len(y) - s.lost, y.dtype)
    return Data._make([w, design, (~gaps).astype(y.dtype), unused, length, truncate, *[unused] * 5])
