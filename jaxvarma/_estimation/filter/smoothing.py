"""Missing cells and shocks given all the data, at given estimates, for one series."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import kalman, mauricio
from ..._core.smoother import smooth_rows
from ..._data.series import Series, bucket, difference, with_rows
from ..._model.structure import Structure
from .filtering import at_estimates, deviations, estimate_unknowns, regression_part

_ONLY = np.zeros(1, int)


def impute(s: Structure, x: np.ndarray, series: Series) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard error of every cell of `y`, each `(n, m)`."""
    y, gaps = series.y[0], series.gaps[0]
    if not gaps.any():
        return y.copy(), np.zeros_like(y)
    (w, baseline, _), lost = deviations(s, x[None], series), s.lost
    rows = bucket(len(y) - lost)
    later = [with_rows(a[:, lost:], rows) for a in (w, ~np.isnan(series.y))]
    run = at_estimates(smoother_kernel, s, w.shape[2], rows)
    mean, variance, errors = (
        a[0, : len(y) - lost] for a in run(_ONLY, x[None], w[:, :lost], *later)
    )
    mean, variance = np.concatenate([w[0, :lost], mean]), np.pad(variance, ((lost, 0), (0, 0)))
    filled, reach = mean[:, 0] + baseline[0], mean[:, 1:].swapaxes(1, 2)
    if reach.size:
        unknown = estimate_unknowns(errors)
        filled += reach @ unknown.mean
        variance += (reach @ unknown.cov * reach).sum(axis=2)
    if s.integration:  # The model says nothing of a first cell that `K` has no use for.
        unused = gaps[0] & ~s.projection(x).any(axis=0)
        filled[0, unused] = np.nan
    variance[np.isnan(filled) & gaps] = np.nan
    return np.where(gaps, filled, y), np.sqrt(np.maximum(variance, 0)) * gaps


def smoother_kernel(s: Structure, x: Array, head: Array, w: Array, observed: Array) -> tuple:
    """Return the smoothed means and variances, and the standardized innovations."""
    process, differencing = s.process(x), s.differencing(x)
    system = kalman.state_space(process, differencing)
    state = kalman.initial_state(process, system, head, differencing)
    steps = kalman.run_filter(system, state, w, observed > 0)[1]
    return *smooth_rows(system, steps), steps.standardized


def shocks(s: Structure, x: np.ndarray, series: Series, smoothed: bool) -> np.ndarray:
    """Return the smoothed or the conditional residuals, `(n, m)`; NaN in the first rows."""
    series = series._replace(exog=np.nan_to_num(series.exog))
    y = impute(s, x, series)[0] if smoothed else series.y[0]
    w = difference(y - regression_part(s, x[None], series.exog), s.lags)
    if s.integration:  # A cell that `K` has no use for may be missing.
        projection = s.projection(x)
        w = w[:, 1:] - np.where(projection.any(axis=0), w[:, :-1], 0) @ projection.T
    n = w.shape[1]
    run = at_estimates(shock_kernel, s, rows=n)
    both = run(_ONLY, x[None], np.array([n]), with_rows(w[:, :, None], bucket(n)))
    return np.pad(both[smoothed][0, :n, 0], ((s.lost, 0), (0, 0)), constant_values=np.nan)


def shock_kernel(s: Structure, x: Array, length: Array, w: Array) -> tuple[Array, Array]:
    """Return the conditional and the smoothed residuals."""
    process = s.process(x)
    smoothed = mauricio.smoothed_residuals(process, w, length.astype(jnp.int32))
    return mauricio.conditional_residuals(process, w), smoothed
