"""The Kalman filter at given estimates, in the levels and units of the user's data."""

import math
from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import jax
import numpy as np

from ..._core import one_step, unknowns
from ..._core.innovations import Innovations
from ..._core.law import Law
from ..._data.series import Series, column_bucket, first_observed, indicators, with_rows
from ..._model.structure import Structure
from .blocks import FilteredBlock, blocks, joined
from .conditioning import unmodelled

_LOG_2_PI = math.log(2 * math.pi)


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
    rows. Those rows start the differences, so their gaps are unknowns with a flat prior.
    The rows begin with the structure's `lead`.
    """

    w: np.ndarray  # (members, rows, c, m)
    observed: np.ndarray
    baseline: np.ndarray  # of the series themselves, not of their aggregates
    origin: np.ndarray
    skipped: np.ndarray | None = None  # rows that a VAR in levels is conditional on, as if seen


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
    unknown = indicators(early, column_bucket(early.sum(axis=(1, 2)).max()))
    main = np.nan_to_num(rest - origin * s.aggregation.totals)[:, :, None]
    w = np.concatenate([main, with_rows(unknown, main.shape[1])], axis=2)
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
    for i in _with_unknowns(s, found):
        turns = unknowns.in_turn(run.standardized[i], -run.predicted[i, :, 1:])
        is_blind = unknowns.is_blind(turns.unseen, run.cov[i].diagonal(axis1=1, axis2=2))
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


def _with_unknowns(s: Structure, found: Deviations) -> np.ndarray:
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
    """Return the log-likelihood, the last state and each row's `scale`, with any unknown first
    levels estimated.
    """
    window, skipped = lengths if window is None else window, s.lost - s.lead
    observed = found.observed[:, s.lost :]
    if found.skipped is not None:
        counts = ~found.skipped[:, s.lost :]
        observed, standardized = observed & counts, run.standardized * counts[..., None]
        run = run._replace(standardized=standardized, logdet=run.logdet * counts[..., 0])
    law, errors = s.law(x), _innovations(s, run, observed)
    loglike, scale = _judged(law, errors, window=window - skipped)
    mean, cov = run.mean[..., 0], run.state_cov
    for i in _with_unknowns(s, found):
        unknown, reach = unknowns.from_rows(run.standardized[i]), run.mean[i, :, 1:]
        mean[i] -= reach @ unknown.slopes[:, 0]
        cov[i] += reach @ unknown.root.T @ unknown.root @ reach.T
        if s.shocks.is_normal:  # Then there is no need to go row by row.
            loglike[i] += (unknown.used * _LOG_2_PI + unknown.explained - unknown.logdet) / 2
            continue
        own_law, own = jax.tree.map(itemgetter(i), (law, errors))
        own = own._replace(standardized=run.standardized[i])
        loglike[i], scale[i] = _judged(own_law, own, window=window[i] - skipped)
    mean[:, s.process_size :] += s.aggregation.latest(found.baseline, lengths + s.lead)
    last = scale[np.arange(len(x)), lengths - skipped]
    return loglike, FilterState(mean, cov, found.origin, lengths, last, window), scale[:, :-1]


def filter_more(s: Structure, x: np.ndarray, state: FilterState, later: Series) -> Filtered:
    """Filter the rows that follow `state`."""
    w, observed, baseline, *_ = later_deviations(s, x, state, later)
    start = state.mean[..., None], state.cov
    run = joined(blocks(s, x, start, None, w, observed, later.lengths))
    loglike, scale = _judged(s.law(x), _innovations(s, run, observed), first=state.scale)
    last, rows = scale[np.arange(len(x)), later.lengths], state.rows + later.lengths
    after = FilterState(run.mean[..., 0], run.state_cov, state.origin, rows, last, state.window)
    after.mean[:, s.process_size :] += s.aggregation.latest(baseline, later.lengths)
    predicted = run.predicted[:, :, 0] + s.aggregation.of(baseline)
    return Filtered(predicted, run.cov, loglike, after, scale[:, :-1])


def _innovations(s: Structure, run: FilteredBlock, observed: np.ndarray) -> Innovations:
    """Return the errors of the first column, as a law takes them."""
    roots: tuple = ()
    if s.needs_roots:
        root = one_step.observed_root(run.cov, observed & np.isfinite(run.logdet)[..., None])
        roots = root, np.linalg.inv(root)
    return Innovations(run.standardized[:, :, :1], observed, run.logdet.sum(axis=1), roots)


def _judged(law: Law, errors: Innovations, **start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log-likelihood, and the `scale` of each row and of the next."""
    found, (*batch, rows, m) = law.density(errors, **start), errors.seen.shape
    return found.loglike, np.ones((*batch, rows + 1, m)) if found.scale is None else found.scale
