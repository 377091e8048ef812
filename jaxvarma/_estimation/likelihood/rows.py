"""The differenced rows, for Mauricio's method. Each gap is an indicator column."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import innovations, mauricio
from ..._core.innovations import Innovations
from ..._core.params import Process
from ..._core.polynomials import transform
from ..._core.terms import Terms
from ..._data.series import difference
from ..._model.structure import Structure
from .plan import Data, Layout, Plan
from .scaling import Scaled


@dataclass(frozen=True)
class RowLayout(Layout):
    """The layout of most fits: `w` holds the differenced rows, and nothing more is needed."""

    loses_digits = True

    def unknowns(self, s: Structure, gaps: np.ndarray) -> np.ndarray:
        return gaps

    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        w = np.concatenate([scaled.w[:, :, None], difference(indicators, s.lags)], axis=2)
        return [w, scaled.x, np.zeros((len(w), 0))]

    def terms(self, plan: Plan, x: Array, data: Data[Array]) -> Terms:
        process, length = plan.structure.process(x), data.length.astype(jnp.int32)
        columns, loading = with_design(plan.structure, x, data)
        if plan.conditional:
            return mauricio.conditional_terms(process, columns, length, loading)
        horizon = _horizon(plan, process, data) if plan.structure.ma_degree else None
        return mauricio.exact_terms(process, columns, length, horizon, loading)

    def innovations(self, plan: Plan, x: Array, data: Data[Array]) -> Innovations:
        process, length = plan.structure.process(x), data.length.astype(jnp.int32)
        columns, loading = with_design(plan.structure, x, data)
        rooted = plan.structure.needs_roots
        if plan.conditional:
            return innovations.conditional(process, columns, length, loading, rooted)
        horizon = _horizon(plan, process, data)
        return innovations.exact(process, columns, length, horizon, loading, rooted)


def with_design(s: Structure, x: Array, data: Data[Array]) -> tuple[Array, Array]:
    """Return the data beside the design, and the `loading` that takes the regression out.

    With `integration` the regression must go before `K` is applied, so both are done here.
    """
    design = jnp.pad(data.design[:, None], ((0, 0), (0, data.w.shape[1] - 1), (0, 0)))
    loading = jnp.concatenate([jnp.eye(s.m), -s.regression(x)], axis=1)
    columns = jnp.concatenate([data.w, design], axis=2)
    if not s.integration:
        return columns, loading
    levels = transform(loading, columns)
    return levels[1:] - transform(s.projection(x), levels[:-1]), jnp.eye(s.m)


def _horizon(plan: Plan, process: Process, data: Data[Array]) -> Array:
    """Return the row from which the presample is taken to have no effect."""
    if not plan.truncated:
        return mauricio.horizon(process, data.length)
    degree = max(plan.structure.ar_degree, plan.structure.ma_degree)
    return mauricio.truncation_point(process, data.truncate, data.length.astype(int)) + degree
