"""The Kalman filter and smoother at given estimates, in the levels and units of the user's data.

A VAR(p) with `stationary=False` owes nothing to the rows before `p` complete ones. So it starts at
the first such run, and a forecast needs only the last.
"""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import innovations, kalman, mauricio
from .._core import terms as diffuse
from .._core.densities import InnovationDistribution
from .._core.innovations import Innovations
from .._data.series import (
    Series,
    bucket,
    column_bucket,
    difference,
    first_observed,
    indicators,
    with_rows,
)
from .._model.structure import Structure
from .blocks import FilteredBlock, at_estimates, blocks, joined

_LOG_2_PI = math.log(2 * math.pi)
_ONLY = np.zeros(1, int)


class FilterState(NamedTuple):
    """All that the rows so far say about later ones. Arrays lead with the member."""

    mean: np.ndarray  # of the state of y - origin - regression; any earlier values are of y itself
    cov: np.ndarray
    origin: np.ndarray  # (members, m): a constant taken out, since differencing ignores it
    rows: np.ndarray  # how many have been taken in
    scale: np.ndarray  # (members, m): GARCH's multiplier of the next row's variances; else 1
    window: np.ndarray  # the rows whose mean square started GARCH: those before any update

    def take(self, members: np.ndarray | list[int]) -> "FilterState":
        """Return some of the members."""
        return FilterState(*(array[members] for array in self))


class Filtered(NamedTuple):
    """One-step predictions of `y`, NaN where differencing leaves none, and what follows them."""

    predicted: np.ndarray  # (members, rows, m)
    cov: np.ndarray  # (members, rows, m, m), at the long-run variances
    loglike: np.ndarray
    state: FilterState
    scale: np.ndarray  # (members, rows, m): GARCH's multiplier of each variance; else 1


class Deviations(NamedTuple):
    """`y - baseline` as the first column of `w`, then an indicator for each gap in the first
    rows. Those rows start the differences, so their gaps are diffuse states.
    The rows begin with the structure's `lead`.
    """

    w: np.ndarray  # (members, rows, c, m)
    observed: np.ndarray
    baseline: np.ndarray  # of the series themselves, not of their aggregates
    origin: np.ndarray
    skipped: np.ndarray | None = None  # rows that a VAR in levels is conditional on, as if seen


def run_starts(y: np.ndarray, p: int) -> np.ndarray:
    """Return whether each row of `(..., rows, m)` begins `p` complete ones."""
    rows = y.shape[-2]
    counts = np.cumsum(~np.isnan(y).any(axis=-1), axis=-1)
    counts = np.pad(counts, [(0, 0)] * (y.ndim - 2) + [(1, p)])
    return counts[..., p : p + rows] - counts[..., :rows] == p


def unmodelled(s: Structure, y: np.ndarray) -> np.ndarray:
    """Return which rows, `(members, rows, 1)`, come before the model's first one-step error."""
    if s.stationary:
        return np.zeros((*y.shape[:2], 1), bool)
    starts = run_starts(y, s.lost)
    if not starts.any(axis=1).all():
        raise ValueError(no_start(s.lost))
    return (np.arange(y.shape[1]) < starts.argmax(axis=1)[:, None] + s.lost)[..., None]


def no_start(p: int) -> str:
    """Say that the data have too many gaps."""
    return f"stationary=False needs {p} complete rows in a row to start from, and y has none"


def latest(s: Structure, series: Series) -> Series:
    """Return the rows of a single member that its forecasts depend on."""
    if s.stationary:
        return series
    starts = np.flatnonzero(run_starts(series.y[0, :-1], s.lost))
    first = int(starts.max(initial=0))
    return Series(series.y[:, first:], series.exog[:, first:], series.lengths - first)


def regression_part(
    s: Structure, x: np.ndarray, exog: np.ndarray, first_row: np.ndarray | int = 0
) -> np.ndarray:
    """Return what the mean and the regressors add to the levels, `(members, rows, m)`."""
    return s.design(exog, first_row) @ s.regression(x).swapaxes(1, 2)


def deviations(s: Structure, x: np.ndarray, series: Series) -> Deviations:
    """Take the regression out of whole series."""
    series = series.led_by(s.lead)
    baseline = regression_part(s, x, series.exog, -s.lead)
    rest = series.y - s.aggregation.of(baseline)
    if not s.stationary:
        skipped, w = unmodelled(s, series.y), np.nan_to_num(rest)[:, :, None]
        return Deviations(w, ~np.isnan(rest) | skipped, baseline, np.zeros((len(x), s.m)), skipped)
    origin = first_observed(rest) / s.aggregation.totals if s.lost else np.zeros((len(x), 1, s.m))
    if s.integration and not s.lags:
        origin = origin @ s.projection(x).mT
    early = series.gaps[:, : s.lost]
    columns = indicators(early, column_bucket(early.sum(axis=(1, 2)).max()))
    main = np.nan_to_num(rest - origin * s.aggregation.totals)[:, :, None]
    w = np.concatenate([main, with_rows(columns, main.shape[1])], axis=2)
    return Deviations(w, ~np.isnan(series.y), baseline + origin, origin[:, 0])


def later_deviations(s: Structure, x: np.ndarray, state: FilterState, later: Series) -> Deviations:
    """Take the regression out of the rows that follow `state`."""
    baseline = regression_part(s, x, later.exog, state.rows) + state.origin[:, None]
    w = np.nan_to_num(later.y - s.aggregation.of(baseline))[:, :, None]
    return Deviations(w, ~np.isnan(later.y), baseline, state.origin)


def seen_baseline(s: Structure, baseline: np.ndarray) -> np.ndarray:
    """Return what the data show of a whole `baseline`; NaN where that takes earlier regressors."""
    seen = s.aggregation.of(baseline)[:, s.lead :]
    if s.aggregation and s.regressors:
        seen[:, s.aggregation.reaches_back(seen.shape[1])] = np.nan
    return seen


def filter_series(
    s: Structure, x: np.ndarray, series: Series, window: np.ndarray | None = None
) -> Filtered:
    """Filter whole series from the stationary state. `window` is as in an earlier state."""
    found = deviations(s, x, series)
    run = joined(_from_the_start(s, x, found, series.lengths))
    loglike, state, scale = _ending(s, x, found, series.lengths, run, window)
    for i in _with_diffuse(s, found):
        turns = diffuse.in_turn(run.standardized[i], -run.predicted[i, :, 1:])
        is_blind = diffuse.is_blind(turns.unseen, run.cov[i].diagonal(axis1=1, axis2=2))
        run.predicted[i, :, 0] += np.where(is_blind, np.nan, turns.shift)
        spread = turns.spread * ~is_blind[:, None]
        run.cov[i] += spread.mT @ spread
    before = [(0, 0), (s.lost, 0), (0, 0)]
    predicted = np.pad(run.predicted[:, :, 0], before, constant_values=np.nan)[:, s.lead :]
    predicted += np.where(unmodelled(s, series.y), np.nan, seen_baseline(s, found.baseline))
    cov = np.pad(run.cov, [*before, (0, 0)], constant_values=np.nan)[:, s.lead :]
    scale = np.pad(scale, before, constant_values=1)[:, s.lead :]
    return Filtered(predicted, cov, loglike, state, scale)


def filter_to_end(s: Structure, x: np.ndarray, series: Series) -> tuple[np.ndarray, FilterState]:
    """Return only the `loglike` and `state` of `filter_series`, keeping no matrix for each row."""
    found = deviations(s, x, series)
    run = joined(_from_the_start(s, x, found, series.lengths), with_cov=s.needs_roots)
    return _ending(s, x, found, series.lengths, run, None)[:2]


def whitened(s: Structure, x: np.ndarray, found: Deviations, lengths: np.ndarray) -> np.ndarray:
    """Return the standardized innovations of every column, `(members, rows, c, m)`."""
    errors = joined(_from_the_start(s, x, found, lengths), with_cov=False).standardized
    return errors if found.skipped is None else errors * ~found.skipped[:, s.lost :, None]


def _from_the_start(
    s: Structure, x: np.ndarray, found: Deviations, lengths: np.ndarray
) -> Iterator[FilteredBlock]:
    w, lost, size = found.w, s.lost, s.state_size
    state = np.zeros((len(x), size, w.shape[2])), np.zeros((len(x), size, size))
    rows = (w[:, :lost], w[:, lost:], found.observed[:, lost:])
    return blocks(s, x, state, *rows, lengths + s.lead - lost)


def _with_diffuse(s: Structure, found: Deviations) -> np.ndarray:
    """Return the members that have gaps in their first rows."""
    return np.flatnonzero(~found.observed[:, : s.lost].all(axis=(1, 2)))


def _ending(
    s: Structure,
    x: np.ndarray,
    found: Deviations,
    lengths: np.ndarray,
    run: FilteredBlock,
    window: np.ndarray | None,
) -> tuple[np.ndarray, FilterState, np.ndarray]:
    """Estimate any diffuse states; return the log-likelihood, last state and each row's `scale`."""
    window, skipped = lengths if window is None else window, s.lost - s.lead
    observed = found.observed[:, s.lost :]
    if found.skipped is not None:
        counts = ~found.skipped[:, s.lost :]
        observed, standardized = observed & counts, run.standardized * counts[..., None]
        run = run._replace(standardized=standardized, logdet=run.logdet * counts[..., 0])
    dist, errors = s.dist(x), _innovations(s, run, observed)
    loglike, scale = _loglike_and_scale(dist, errors, window=window - skipped)
    mean, cov = run.mean[..., 0], run.state_cov
    for i in _with_diffuse(s, found):
        initial, reach = diffuse.from_rows(run.standardized[i]), run.mean[i, :, 1:]
        mean[i] -= reach @ initial.slopes[:, 0]
        cov[i] += reach @ initial.root.T @ initial.root @ reach.T
        if s.shocks.is_normal:  # Then there is no need to go row by row.
            loglike[i] += (initial.used * _LOG_2_PI + initial.explained - initial.logdet) / 2
            continue
        own_dist, own = jax.tree.map(itemgetter(i), (dist, errors))
        own = own._replace(standardized=run.standardized[i])
        loglike[i], scale[i] = _loglike_and_scale(own_dist, own, window=window[i] - skipped)
    mean[:, s.process_size :] += s.aggregation.latest(found.baseline, lengths + s.lead)
    last = scale[np.arange(len(x)), lengths - skipped]
    return loglike, FilterState(mean, cov, found.origin, lengths, last, window), scale[:, :-1]


def filter_more(s: Structure, x: np.ndarray, state: FilterState, later: Series) -> Filtered:
    """Filter the rows that follow `state`."""
    w, observed, baseline, *_ = later_deviations(s, x, state, later)
    start = state.mean[..., None], state.cov
    run = joined(blocks(s, x, start, None, w, observed, later.lengths))
    loglike, scale = _loglike_and_scale(
        s.dist(x), _innovations(s, run, observed), first=state.scale
    )
    last, rows = scale[np.arange(len(x)), later.lengths], state.rows + later.lengths
    after = FilterState(run.mean[..., 0], run.state_cov, state.origin, rows, last, state.window)
    after.mean[:, s.process_size :] += s.aggregation.latest(baseline, later.lengths)
    predicted = run.predicted[:, :, 0] + s.aggregation.of(baseline)
    return Filtered(predicted, run.cov, loglike, after, scale[:, :-1])


def _innovations(s: Structure, run: FilteredBlock, observed: np.ndarray) -> Innovations:
    """Return the errors of the first column, as a density takes them."""
    roots: tuple = ()
    if s.needs_roots:
        root = innovations.observed_root(run.cov, observed & np.isfinite(run.logdet)[..., None])
        roots = root, np.linalg.inv(root)
    return Innovations(run.standardized[:, :, :1], observed, run.logdet.sum(axis=1), roots)


def _loglike_and_scale(
    dist: InnovationDistribution, errors: Innovations, **start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood, and the `scale` of each row and of the next."""
    found, (*batch, rows, m) = dist.density(errors, **start), errors.seen.shape
    return found.loglike, np.ones((*batch, rows + 1, m)) if found.scale is None else found.scale


def view(s: Structure, aggregated: bool) -> slice:
    """Return where a smoothed row holds the sums, or else the series themselves."""
    return slice(s.m) if aggregated else slice(-s.m, None)


def pinned(s: Structure, observed: np.ndarray, aggregated: bool) -> np.ndarray:
    """Return which cells of that view the `observed` ones give outright."""
    return observed & ~np.isin(np.arange(s.m), [] if aggregated else s.aggregation.columns)


def impute(
    s: Structure, x: np.ndarray, series: Series, aggregated: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and standard error of every cell of the series or their sums, `(n, m)`.

    The series are free of any measurement noise; `aggregated` leaves observed cells as they are.
    """
    y = series.y[0]
    known = pinned(s, ~np.isnan(y), aggregated) & (aggregated | (s.noise(x) == 0))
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
        initial = diffuse.from_rows(errors)
        mean -= reach @ initial.slopes[:, 0]
        variance += ((reach @ initial.root.T) ** 2).sum(axis=2)
    return mean, variance


def smoother_kernel(s: Structure, x: Array, head: Array, w: Array, observed: Array) -> tuple:
    """Return the smoothed means and variances, and the standardized innovations."""
    process, differencing = s.process(x), s.differencing(x)
    system = s.system(process, differencing)
    state = kalman.initial_state(process, system, head, differencing)
    mean, cov, standardized = kalman.smooth(system, state, w, observed > 0)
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
    cov = cov[:, :steps, part, part] + s.noise(x)[:, None, None] * np.eye(s.m)
    return mean, (cov + cov.mT) / 2


def later_kernel(s: Structure, x: Array, length: Array, *arrays: Array) -> tuple[Array, Array]:
    """Smooth `length` rows from a given state."""
    mean, cov, w, observed = arrays
    system, state = s.system(s.process(x), s.differencing(x)), kalman.State(mean, cov)
    return kalman.smooth(system, state, w, observed > 0, length.astype(jnp.int32))[:2]


def shocks(s: Structure, x: np.ndarray, series: Series, smoothed: bool) -> np.ndarray:
    """Return the smoothed or the conditional residuals, `(n, m)`; NaN in the first rows."""
    if s.aggregation and not smoothed:
        raise ValueError("kind='conditional' does not go with aggregate: it needs every row")
    if s.is_noisy and not smoothed:
        raise ValueError("kind='conditional' does not go with noise: it needs the filter")
    found = deviations(s, x[None], series)
    w = np.where(found.observed, found.w[:, :, 0], np.nan)
    if s.aggregation or s.is_noisy or (smoothed and series.gaps.any()):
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
