"""The Kalman filter at given estimates, in the levels and units of the user's data."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._data.series import Series, column_bucket, first_observed, indicators, with_rows
from ..._model.lag_algebra import invert
from ..._model.structure import Structure
from .blocks import Block, blocks, joined


class FilterState(NamedTuple):
    """All that the rows so far say about later ones. Arrays lead with the member."""

    mean: np.ndarray  # of the state of y - origin - regression; any earlier values are of y itself
    cov: np.ndarray
    origin: np.ndarray  # (members, m): a constant taken out, since differencing ignores it
    rows: np.ndarray  # how many have been taken in

    @classmethod
    def blank(cls, s: Structure, count: int) -> "FilterState":
        """Return the states of members that have not been filtered."""
        shapes = ((s.state_size,), (s.state_size,) * 2, (s.m,))
        mean, cov, origin = (np.full((count, *shape), np.nan) for shape in shapes)
        return cls(mean, cov, origin, np.zeros(count, int))

    def take(self, members: np.ndarray | list[int]) -> "FilterState":
        """Return some of the members."""
        return FilterState(*(array[members] for array in self))

    def put(self, members: np.ndarray, other: "FilterState") -> None:
        """Overwrite some of the members."""
        for whole, part in zip(self, other, strict=True):
            whole[members] = part


class Filtered(NamedTuple):
    """One-step predictions of `y`, NaN where differencing leaves none, and what follows them."""

    predicted: np.ndarray  # (members, rows, m)
    cov: np.ndarray  # (members, rows, m, m)
    loglike: np.ndarray  # NaN for t shocks after a gap in the first rows, which need the search's
    state: FilterState


class Deviations(NamedTuple):
    """`y - baseline` as the first column of `w`, then an indicator for each gap in the first
    rows. Those rows start the differences, so their gaps are unknowns with a flat prior.
    The rows begin with the structure's `lead`.
    """

    w: np.ndarray  # (members, rows, c, m)
    observed: np.ndarray
    baseline: np.ndarray  # of the series themselves, not of their aggregates
    origin: np.ndarray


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


def filter_series(s: Structure, x: np.ndarray, series: Series) -> Filtered:
    """Filter whole series from the stationary state."""
    found = deviations(s, x, series)
    run = joined(_from_the_start(s, x, found, series.lengths))
    loglike, state = _ending(s, found, series.lengths, iter([run]))
    for i in np.flatnonzero(~found.observed[:, : s.lost].all(axis=(1, 2))):
        _learn_in_turn(
            run.predicted[i], run.cov[i], run.standardized[i], found.observed[i, s.lost :]
        )
    before = [(0, 0), (s.lost, 0), (0, 0)]
    predicted = np.pad(run.predicted[:, :, 0], before, constant_values=np.nan)[:, s.lead :]
    predicted += seen_baseline(s, found.baseline)
    cov = np.pad(run.cov, [*before, (0, 0)], constant_values=np.nan)[:, s.lead :]
    return Filtered(predicted, cov, loglike, state)


def filter_to_end(s: Structure, x: np.ndarray, series: Series) -> tuple[np.ndarray, FilterState]:
    """Return only the `loglike` and `state` of `filter_series`, keeping no matrix for each row."""
    found = deviations(s, x, series)
    return _ending(s, found, series.lengths, _from_the_start(s, x, found, series.lengths))


def _from_the_start(
    s: Structure, x: np.ndarray, found: Deviations, lengths: np.ndarray
) -> Iterator[Block]:
    w, lost, size = found.w, s.lost, s.state_size
    state = np.zeros((len(x), size, w.shape[2])), np.zeros((len(x), size, size))
    rows = (w[:, :lost], w[:, lost:], found.observed[:, lost:])
    return blocks(s, x, state, *rows, lengths + s.lead - lost)


def _ending(
    s: Structure, found: Deviations, lengths: np.ndarray, parts: Iterator[Block]
) -> tuple[np.ndarray, FilterState]:
    """Return the log-likelihood and the last state, with any unknown first levels estimated."""
    with_unknowns = np.flatnonzero(~found.observed[:, : s.lost].all(axis=(1, 2)))
    loglike, errors = np.zeros(len(lengths)), []
    for last in parts:
        loglike += last.density.sum(axis=1)
        errors.append(last.standardized[with_unknowns])
    mean, cov = last.mean[..., 0], last.state_cov
    for i, own in zip(with_unknowns, np.concatenate(errors, axis=1), strict=True):
        unknown, reach = estimate_unknowns(own), last.mean[i, :, 1:]
        loglike[i] += np.nan if s.student else unknown.gain
        mean[i] += reach @ unknown.mean
        cov[i] += reach @ unknown.cov @ reach.T
    mean[:, s.process_size :] += s.aggregation.latest(found.baseline, lengths + s.lead)
    return loglike, FilterState(mean, cov, found.origin, lengths)


def filter_more(s: Structure, x: np.ndarray, state: FilterState, later: Series) -> Filtered:
    """Filter the rows that follow `state`."""
    w, observed, baseline, _ = later_deviations(s, x, state, later)
    start = state.mean[..., None], state.cov
    run = joined(blocks(s, x, start, None, w, observed, later.lengths))
    after = FilterState(run.mean[..., 0], run.state_cov, state.origin, state.rows + later.lengths)
    after.mean[:, s.process_size :] += s.aggregation.latest(baseline, later.lengths)
    predicted = run.predicted[:, :, 0] + s.aggregation.of(baseline)
    return Filtered(predicted, run.cov, run.density.sum(axis=1), after)


class Unknowns(NamedTuple):
    """The unknown first levels given all the data, and what integrating them out adds."""

    mean: np.ndarray
    cov: np.ndarray
    gain: float


def estimate_unknowns(standardized: np.ndarray) -> Unknowns:
    """Regress the first column of `(rows, c, m)` innovations on the others."""
    columns = standardized.swapaxes(1, 2).reshape(-1, standardized.shape[1])
    gram = columns.T @ columns
    unused = np.diagonal(gram)[1:] == 0
    precision = gram[1:, 1:] + np.diag(unused)
    cov = invert(precision)
    mean = -cov @ gram[1:, 0]
    volume = (~unused).sum() * math.log(2 * math.pi) - np.linalg.slogdet(precision)[1]
    return Unknowns(mean, cov, (volume - mean @ gram[1:, 0]) / 2)


def _learn_in_turn(
    predicted: np.ndarray, cov: np.ndarray, standardized: np.ndarray, observed: np.ndarray
) -> None:
    """Correct each row's prediction, in place, by what earlier rows said of the unknowns.

    This is recursive least squares from a flat prior. A cell that depends on a direction not yet
    seen has no prediction; observing it pins that direction down.
    """
    size = np.abs(standardized[:, 1:]).max(axis=(0, 2))
    scale = 1 / np.where(size > 0, size, 1)
    mean, known = np.zeros(len(size)), np.zeros((len(size), len(size)))
    unseen = np.diag(size > 0).astype(float)  # projects on the directions not yet seen
    for t in range(len(predicted)):
        reach = predicted[t, 1:].T * scale
        predicted[t, 0] += reach @ mean
        cov[t] += reach @ known @ reach.T
        blind = np.abs(reach @ unseen).max(axis=1) > 1e-8 * np.sqrt(np.diagonal(cov[t]))
        predicted[t, 0, blind] = np.nan
        for j in np.flatnonzero(observed[t]):
            row = standardized[t, 1:, j] * scale
            error, spread, new = standardized[t, 0, j] + row @ mean, known @ row, unseen @ row
            variance = 1 + row @ spread
            gain = new / (new @ new) if blind[j] else spread / variance
            mean -= gain * error
            known += np.outer(gain, variance * gain - spread) - np.outer(spread, gain)
            if blind[j]:
                unseen -= np.outer(gain, new)
