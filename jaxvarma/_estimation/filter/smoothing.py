"""Missing cells and shocks given all the data, at given estimates."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import kalman, mauricio, unknowns
from ..._core.kalman_likelihood import smooth
from ..._data.series import Series, bucket, difference, with_rows
from ..._model.structure import Structure
from .blocks import at_estimates
from .conditioning import unmodelled
from .filtering import (
    Deviations,
    FilterState,
    deviations,
    later_deviations,
    seen_baseline,
)

_ONLY = np.zeros(1, int)


def view(s: Structure, aggregated: bool) -> slice:
    """Return where a smoothed row holds the sums, or else the series themselves."""
    return slice(s.m) if aggregated else slice(-s.m, None)


def pinned(s: Structure, observed: np.ndarray, aggregated: bool) -> np.ndarray:
    """Return which cells of that view the `observed` ones give outright."""
    return observed & ~np.isin(np.arange(s.m), [] if aggregated else s.aggregation.columns)


def impute(
    s: Structure, x: np.ndarray, series: Series, aggregated: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard error of every cell of the series or their sums, `(n, m)`."""
    y = series.y[0]
    known = pinned(s, ~np.isnan(y), aggregated)
    if known.all():
        return y.copy(), np.zeros_like(y)
    found = deviations(s, x[None], series)
    mean, variance = (a[s.lead :] for a in _smoothed(s, x, found, aggregated))
    mean += (seen_baseline(s, found.baseline) if aggregated else found.baseline[:, s.lead :])[0]
    if s.integration and not s.lead:  # The model says nothing of a first cell that `K` ignores.
        mean[0, ~s.projection(x).any(axis=0)] = np.nan
    mean = np.where(unmodelled(s, series.y)[0], np.nan, mean)
    stderr = np.where(np.isnan(mean), np.nan, np.sqrt(np.maximum(variance, 0)))
    return np.where(known, y, mean), np.where(known, 0, stderr)


def _smoothed(
    s: Structure, x: np.ndarray, found: Deviations, aggregated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance of each row of the deviations."""
    w, lost, part = found.w, s.lost, view(s, aggregated)
    n = w.shape[1] - lost
    later = [with_rows(a[:, lost:], bucket(n)) for a in (w, found.observed)]
    run = at_estimates(smoother_kernel, s, w.shape[2], bucket(n))
    means, variance, errors = (a[0, :n] for a in run(_ONLY, x[None], w[:, :lost], *later))
    means = np.concatenate([w[0, :lost], means[..., part]])
    mean, reach = means[:, 0], means[:, 1:].swapaxes(1, 2)
    variance = np.pad(variance[:, part], ((lost, 0), (0, 0)))
    if reach.size:
        unknown = unknowns.from_rows(errors)
        mean -= reach @ unknown.slopes[:, 0]
        variance += ((reach @ unknown.root.T) ** 2).sum(axis=2)
    return mean, variance


def smoother_kernel(s: Structure, x: Array, head: Array, w: Array, observed: Array) -> tuple:
    """Return the smoothed means and variances, and the standardized innovations."""
    process, differencing = s.process(x), s.differencing(x)
    system = s.system(process, differencing)
    state = kalman.initial_state(process, system, head, differencing)
    mean, cov, standardized = smooth(system, state, w, observed > 0)
    return mean, jnp.diagonal(cov, axis1=1, axis2=2), standardized


def smooth_more(
    s: Structure, x: np.ndarray, state: FilterState, later: Series, aggregated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return each member's mean and covariance in the rows after `state`, given all of `later`."""
    w, observed, baseline, *_ = later_deviations(s, x, state, later)
    steps, part = w.shape[1], view(s, aggregated)
    run = at_estimates(later_kernel, s, rows=later.lengths.sum())
    rows = [with_rows(a, bucket(steps)) for a in (w, observed)]
    mean, cov = run(np.arange(len(x)), x, later.lengths, state.mean[..., None], state.cov, *rows)
    mean = mean[:, :steps, 0, part] + (s.aggregation.of(baseline) if aggregated else baseline)
    cov = cov[:, :steps, part, part]
    return mean, (cov + cov.mT) / 2


def later_kernel(s: Structure, x: Array, length: Array, *arrays: Array) -> tuple[Array, Array]:
    """Smooth `length` rows from a given state."""
    mean, cov, w, observed = arrays
    system, state = s.system(s.process(x), s.differencing(x)), kalman.State(mean, cov)
    return smooth(system, state, w, observed > 0, length.astype(jnp.int32))[:2]


def shocks(s: Structure, x: np.ndarray, series: Series, smoothed: bool) -> np.ndarray:
    """Return the smoothed or the conditional residuals, `(n, m)`; NaN in the first rows."""
    if s.aggregation and not smoothed:
        raise ValueError("kind='conditional' does not go with aggregate: it needs every row")
    found = deviations(s, x[None], series)
    w = np.where(found.observed, found.w[:, :, 0], np.nan)
    if s.aggregation or (smoothed and series.gaps.any()):
        w = _smoothed(s, x, found, aggregated=False)[0][None]
    if not s.stationary:
        terms = enumerate(s.block(x, "phi"), 1)
        errors = w[0] - sum(np.roll(w[0], lag, axis=0) @ term.T for lag, term in terms)
        return np.where(unmodelled(s, series.y)[0], np.nan, errors)
    w = difference(w, s.lags)
    if s.integration:  # A cell that `K` has no use for may be missing.
        projection = s.projection(x)
        w = w[:, 1:] - np.where(projection.any(axis=0), w[:, :-1], 0) @ projection.T
    n = w.shape[1]
    run = at_estimates(shock_kernel, s, rows=n)
    both = run(_ONLY, x[None], np.array([n]), with_rows(w[:, :, None], bucket(n)))
    values = np.pad(both[smoothed][0, :n, 0], ((s.lost, 0), (0, 0)), constant_values=np.nan)
    return values[s.lead :]


def shock_kernel(s: Structure, x: Array, length: Array, w: Array) -> tuple[Array, Array]:
    """Return the conditional and the smoothed residuals."""
    process = s.process(x)
    smoothed = mauricio.smoothed_residuals(process, w, length.astype(jnp.int32))
    return mauricio.conditional_residuals(process, w), smoothed
