"""The VARMA model as a `Family`. Its Kalman filter takes the members of a panel in batches."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from jax import Array

from ..._data.panel import Member, chunks
from ..._data.series import Series
from ..._distributions.base import Distribution, Sampled
from ..._distributions.closed_forms import Student, StudentSums
from ..._distributions.wrappers import Patched
from ..._kalman import filter
from ..._kalman.filter import (
    Filtered,
    FilterState,
    filter_more,
    filter_series,
    filter_to_end,
    pinned,
    smooth_more,
)
from ..._model.model import Model
from ..._model.structure import Structure
from ..._optimize.maximize import maximize_likelihood
from ..._optimize.status import Estimates
from ..._prep.calendar import Rows
from ..base import Bootstrap, Family, Future
from ..delta import lacking_errors
from ..encoding import Content, as_json, symmetric, triangle
from ..results import PanelResults, Results
from .differentiable import varma_loglike
from .estimation_error import forecast_jacobian
from .noise import judge_noise
from .paths import Paths


class KalmanFilter:
    """What the batched filter `found` for a single member, as a `Filter`."""

    def __init__(self, found: Filtered) -> None:
        self.found, self.state = found, found.state
        self.predicted, self.loglike = found.predicted[0], found.loglike[0]

    @cached_property
    def spread(self) -> np.ndarray:
        variances = self.found.cov[0].diagonal(axis1=1, axis2=2).clip(0) * self.found.scale[0]
        return np.where(np.isnan(self.predicted), np.nan, np.sqrt(variances))

    def one_step_cov(self, rows: np.ndarray) -> np.ndarray:
        root = np.sqrt(self.found.scale[0, rows])
        return self.found.cov[0, rows] * root[:, :, None] * root[:, None]


class VarmaFamily(Family):
    """Its state is a `FilterState` of one member."""

    def estimate(self, model: Model, *args: Any, **kwargs: Any) -> Estimates:
        return judge_noise(model, maximize_likelihood(model, *args, **kwargs))

    def loglike(
        self, results: Results, blocks: dict[str, Array], y: Any, exog: Any, rows: Rows | None
    ) -> Array:
        return varma_loglike(results, blocks, y, exog)

    def filter(self, results: Results) -> KalmanFilter:
        s, x, known = results.structure, results.estimates.reduced, results.known_state
        return KalmanFilter(filter_series(s, x, results.data, known and known.window))

    def filter_later(self, results: Results, y: np.ndarray, rows: Rows) -> KalmanFilter:
        s, x = results.structure, results.estimates.reduced
        return KalmanFilter(filter_more(s, x, results.state, Series.of([y], [rows.exog])))

    def filter_to_end(self, results: Results) -> tuple[float, FilterState]:
        loglike, state = filter_to_end(results.structure, results.estimates.reduced, results.data)
        return loglike[0], state

    def states(self, panel: PanelResults) -> dict[int, FilterState]:
        states: dict[int, FilterState] = {}
        (batch,) = panel.parts
        for part, series in chunks(cast(list[Member], panel.members), panel.fitted):
            found = filter_to_end(batch.structure, batch.estimates.reduced[part], series)[1]
            states |= {i: found.take([k]) for k, i in enumerate(part)}
        return states

    def sample_length(self, results: Results) -> int:
        return int(results.state.window[0])

    def smooth(self, results: Results, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
        mean, stderr = filter.impute(results.structure, results.reduced, results.data, aggregated)
        if results.structure.shocks.varies:
            stderr = stderr * np.sqrt(cast(KalmanFilter, results.filter).found.scale[0])
        return mean, stderr

    def shocks(self, results: Results, kind: str) -> np.ndarray:
        return filter.shocks(results.structure, results.reduced, results.data, kind == "smoothed")

    def prediction_errors(
        self, results: Results, parts: list[slice]
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        s, x, (y, exog, _), state = results.structure, results.estimates.reduced, results.data, None
        # Early gaps, and the start of GARCH, are estimated from all the rows.
        if len(parts) == 1 or s.shocks.varies or s.lead or np.isnan(y[0, : s.lost]).any():
            yield from super().prediction_errors(results, parts)
            return
        for part in parts:
            rows = Series(y[:, part], exog[:, part], np.array([part.stop - part.start]))
            found = filter_series(s, x, rows) if state is None else filter_more(s, x, state, rows)
            state = found.state
            yield y[0, part] - found.predicted[0], found.cov[0]

    def forecast(self, results: Results, future: Future) -> Distribution:
        s, x, later = results.structure, results.estimates.reduced, _as_series([future])
        if future.scenario:
            later = later._replace(y=later.y * np.nan)
            free = ahead_of(s, x, results.state, later, False)[0].member(0)
            return future.scenario.distribution(results, free, later, future.estimation_error)
        paths, cov = ahead_of(s, x, results.state, later, future.aggregated)
        paths = paths.member(0)
        if future.estimation_error:
            paths = replace(paths, slopes=forecast_jacobian(results, later, future.aggregated))
            if np.isnan(paths.slopes).any():
                raise lacking_errors(results, "a forecast with estimation_error")
        return _distribution(paths, cov[0])

    def forecast_batch(
        self, panel: PanelResults, members: np.ndarray, futures: list[Future]
    ) -> Iterator[tuple[Any, Distribution | Bootstrap]]:
        if (asked := futures[0]).scenario:
            yield from super().forecast_batch(panel, members, futures)
            return
        (batch,) = panel.parts
        s, x, count = batch.structure, batch.estimates.reduced[members], len(panel.fitted)
        each = zip(*(panel.states[i] for i in members), strict=True)
        state = FilterState(*map(np.concatenate, each))
        paths, cov = ahead_of(s, x, state, _as_series(futures), asked.aggregated)
        if not (asked.estimation_error or paths.need_sampling):
            yield members, _distribution(paths, cov)
            return
        for k, i in enumerate(members):
            own = paths.member(k)
            if asked.estimation_error:
                results, later = panel.member(i), _as_series([futures[k]])
                jacobian = forecast_jacobian(results, later, asked.aggregated, count)
                own = replace(own, slopes=jacobian)
            yield i, _distribution(own, cov[k])

    def encode(self, results: Results) -> Content:
        mean, cov, origin, rows, scale, window = (array[0] for array in results.state)
        own = {"mean": as_json(mean), "cov": triangle(cov), "origin": as_json(origin)}
        return {"state": own | {"rows": int(rows), "scale": as_json(scale), "window": int(window)}}

    def decode(self, saved: Content, model: Model) -> dict[str, Any]:
        if not (own := saved.get("state")):
            return {}
        s, rows = model.structure, own["rows"]
        mean = np.array(own["mean"], float).reshape(1, s.state_size)
        origin, scale = np.empty((2, 1, s.m))
        origin[0], scale[0] = own["origin"], own.get("scale", 1)
        rows, window = np.array([[rows], [own.get("window", rows)]], int)
        cov = symmetric(own["cov"], s.state_size)[None]
        return {"known_state": FilterState(mean, cov, origin, rows, scale, window)}


FAMILY = VarmaFamily()


def _as_series(futures: list[Future]) -> Series:
    y, exog = np.array([f.given for f in futures]), np.array([f.rows.exog for f in futures])
    return Series(y, exog, np.full(len(y), y.shape[1]))


def ahead_of(
    s: Structure, x: np.ndarray, state: FilterState, later: Series, aggregated: bool
) -> tuple[Paths, np.ndarray]:
    """Return what draws each member's rows `later`, which holds their mean, and each step's
    covariance were the shocks' variances constant. The estimates count as known.
    """
    is_set, surprise = pinned(s, ~np.isnan(later.y), aggregated), later.y
    # The smoother knows nothing of GARCH, whose variances weigh the given cells against each other.
    by_paths = s.shocks.varies and not np.isnan(later.y).all()
    known = later._replace(y=np.full_like(later.y, np.nan)) if by_paths else later
    mean, cov = _moments(s, x, state, known, aggregated)
    if by_paths:
        surprise = later.y - _moments(s, x, state, known, True)[0]
    jacobian = np.zeros((len(x), 0, *mean.shape[1:]))
    zero = np.broadcast_to(0.0, cov.shape)
    paths = Paths(s, x, state.cov, state.scale, mean, surprise, is_set, jacobian, zero, aggregated)
    if not (s.shocks.is_normal or paths.need_sampling or mean.shape[1] == 1):
        from_known_state = _moments(s, x, state._replace(cov=0 * state.cov), later, aggregated)
        paths = replace(paths, later_cov=from_known_state[1])
    if by_paths:
        mean = mean + [paths.member(i).scenario_effect() for i in range(len(x))]
    cov = np.where(is_set[..., None] | is_set[..., None, :], 0, cov)
    return replace(paths, mean=np.where(is_set, later.y, mean)), cov


def _distribution(paths: Paths, cov: np.ndarray) -> Distribution:
    """Return the distribution of these paths, in closed form as far as there is one."""
    mean, df, varies = paths.mean, paths.s.df(paths.x)[..., None, None], paths.s.shocks.varies
    jacobian = np.moveaxis(np.where(paths.is_set[..., None, :, :], 0, paths.slopes), -3, -1)
    added = jacobian @ jacobian.mT
    if paths.has_scenario and paths.need_sampling:
        return Sampled(paths, mean.shape, mean, None if varies else cov + added)
    cov = paths.free_covariance() if varies else cov

    def first_rows(count: int) -> Distribution:
        """With constant variances, or for one row, the error is a sum of independent shocks."""
        centre = mean[..., :count, :]
        own, later, extra = (a[..., :count, :, :] for a in (cov, paths.later_cov, added))
        if np.isinf(df).all() or (count == 1 and not jacobian.size):
            return Student(centre, own + extra, df, paths)
        return StudentSums(centre, own, later, extra, df, paths)

    if (steps := mean.shape[-2]) == 1 or paths.s.shocks.is_normal:
        return first_rows(steps)
    whole = Sampled(paths, mean.shape, mean, cov + added) if varies else first_rows(steps)
    return Patched(whole, first_rows(1), np.s_[..., :1, :])


def _moments(
    s: Structure, x: np.ndarray, state: FilterState, later: Series, aggregated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """With no cell given, the filter's predictions of the data are the answer."""
    if np.isnan(later.y).all() and (aggregated or not s.aggregation):
        return filter_more(s, x, state, later)[:2]
    return smooth_more(s, x, state, later, aggregated)
