"""The undifferenced rows, for the Kalman filter. Only gaps in the first rows need indicators."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import kalman, kalman_likelihood
from ..._core.innovations import Innovations, by_filter
from ..._core.polynomials import transform
from ..._core.terms import Terms
from ..._data.series import first_observed
from ..._model.forms.base import Form
from ..._model.structure import Structure
from .plan import Data, Layout, Plan
from .scaling import Scaled


@dataclass(frozen=True)
class Levels(Layout):
    """`w` holds the levels, with zeros in the gaps. `extra` is 1 where a cell is observed."""

    def unknowns(self, s: Structure, gaps: np.ndarray) -> np.ndarray:
        return gaps[:, : s.lost]

    def arrays(self, s: Structure, scaled: Scaled, indicators: np.ndarray) -> list[np.ndarray]:
        y, columns = scaled.series.y, scaled.columns
        residuals = y - s.aggregation.of(columns @ scaled.slopes.mT)
        if s.lags:  # Differencing ignores a constant, and rounding does not.
            residuals, columns = residuals - first_observed(residuals), columns - columns[:, :1]
        main = np.nan_to_num(residuals / scaled.scale[:, None])[:, :, None]
        w = np.concatenate([main, indicators], axis=2)
        return [w, columns / scaled.x_scale[:, None], ~np.isnan(y)]

    def terms(self, plan: Plan, x: Array, data: Data[Array]) -> Terms:
        inputs = (*filter_inputs(plan, x, data), data.length.astype(jnp.int32))
        if plan.truncated:
            return kalman.quick_terms(*inputs, data.truncate)
        return kalman_likelihood.exact_terms(*inputs)

    def innovations(self, plan: Plan, x: Array, data: Data[Array]) -> Innovations:
        return by_filter(*filter_inputs(plan, x, data), plan.structure.needs_roots)

    def compiled_form(self, form: Form) -> Form:
        return form

    def filter_numbers(self, s: Structure, columns: int) -> int:
        return self.largest_matrix(s) * (self.largest_matrix(s) + columns)

    def largest_matrix(self, s: Structure) -> int:
        return s.state_size if s.aggregation else s.m * max(s.ar_degree + s.lost, s.ma_degree, 1)


def filter_inputs(
    plan: Plan, x: Array, data: Data[Array]
) -> tuple[kalman.System, kalman.State, Array, Array]:
    """Return the Kalman filter's arguments at the plain vector `x`."""
    s, w = plan.structure, data.w
    if s.design_width:
        fitted = s.aggregation.of(transform(s.regression(x), data.design))[:, None]
        w = w - jnp.pad(fitted, ((0, 0), (0, w.shape[1] - 1), (0, 0)))
    process, differencing = s.process(x), s.differencing(x)
    system = s.system(process, differencing)
    state = kalman.initial_state(process, system, w[: s.lost], differencing, not plan.conditional)
    return system, state, w[s.lost :], data.extra[s.lost :] > 0
