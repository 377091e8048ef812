"""One series: a regression with ARIMA errors, and the choice of its transform and difference.

Each round solves the regression given the ARMA coefficients, improves those given the regression,
and weighs the errors anew. So the hundred or more regressors never enter the nonlinear search.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..._data.steps.calendar import SLOTS
from ..._data.steps.outliers import pattern
from ..._data.steps.transform import CANDIDATES, BoxCox
from . import dynamics, outlier_search, scales
from .arima import Arima
from .regression import Prior, RegressionPosterior, regress

_GAIN_OF_A_TRANSFORM = 2.0  # in the log of the marginal likelihood, for it to be taken
# A log extends a short series' growth exponentially, and such growth seldom lasts.
_SHORT, _GAIN_OF_A_SHORT_LOG = 50, 12.0
# With more zeros, the density after a square root, or a log, measures the shift and not the fit.
_MOST_ZEROS = (0.3, 0.1)
_NEGLIGIBLE = 0.05  # what a coefficient's own error adds to the weighted sum of squares
_SEARCHES = 3
_MOST_OUTLIERS = 0.05  # of the rows


@dataclass(frozen=True, eq=False)
class Task:
    """What is known of a series before it is fitted."""

    y: np.ndarray  # NaN at gaps, and where the calendar shows it to be zero
    closed: np.ndarray
    columns: np.ndarray  # (regressors, rows), the constant first; of sizes near 1
    prior: Prior
    slots: np.ndarray
    df: float  # of the t law that weighs the errors; infinite for least squares


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit to `z = (transform(y) - centre) / unit`. Its outliers are the last regressors."""

    transform: BoxCox
    centre: float
    unit: float
    arima: Arima
    c: np.ndarray
    prior: Prior
    z: np.ndarray  # with the gaps filled
    weights: np.ndarray  # the precision of each error
    outliers: tuple[tuple[str, int], ...] = ()
    rounds: int = 0
    gain: float = 0.0  # what the transform added to the log of the marginal likelihood


@dataclass(frozen=True, eq=False)
class Fitted:
    """A solution after a round, with what that round found."""

    solution: Solution
    posterior: RegressionPosterior
    whitened: np.ndarray  # the regressors, times the roots of their weights
    ending: np.ndarray  # their mean over the last season, without the weights
    u: np.ndarray  # `z` less the regression
    errors: np.ndarray
    by_slot: np.ndarray
    sizes: np.ndarray  # of each error, for its slot and any gap before it
    curvature: np.ndarray
    pull: np.ndarray
    evidence: float  # the log of the marginal likelihood, by Laplace's method


def begin(task: Task, transform: BoxCox, arima: Arima, like: Solution | None = None) -> Solution:
    """Return a starting point, with what carries over from a solution of another model."""
    z, seen = transform.forward(task.y), np.flatnonzero(~np.isnan(task.y))
    centre, unit = float(z[seen].mean()), float(z[seen].std()) or 1.0
    z = np.interp(np.arange(len(z)), seen, (z[seen] - centre) / unit)
    if like:
        c = like.c if like.arima is arima else arima.start
        return replace(like, transform=transform, centre=centre, unit=unit, arima=arima, c=c, z=z)
    variance = min(np.mean(np.diff(z) ** 2) / 2, 1) if len(z) > 1 else 1
    weights = ~np.isnan(task.y) / (variance + scales.LEAST_VARIANCE)
    return Solution(transform, centre, unit, arima, arima.start, task.prior, z, weights)


def solve(task: Task, s: Solution, rounds: int) -> Fitted:
    """Take so many rounds from `s`."""
    for _ in range(rounds):
        s = (fitted := _round(task, s)).solution
    return fitted


def _round(task: Task, s: Solution) -> Fitted:
    arima, seen, numbers = s.arima, ~np.isnan(task.y), np.arange(len(task.y))
    table = np.vstack([task.columns, *(pattern(*one, numbers) for one in s.outliers), s.z])
    whitened = arima.whiten(s.c, table)
    ending = whitened[:-1, np.flatnonzero(seen)[-arima.longest :]].mean(axis=1)
    whitened *= np.sqrt(s.weights)
    posterior, prior = regress(gram := whitened @ whitened.T, s.prior, 2 if s.rounds else 3)
    regression = posterior.mean @ table[:-1]
    u = arima.filled(s.c, s.z - regression, np.flatnonzero(~seen))
    used = np.flatnonzero(posterior.errors**2 * gram.diagonal()[:-1] > _NEGLIGIBLE)
    spent = np.linalg.qr(posterior.root[:, used], "r") @ whitened[used]
    weights, pull = s.weights, dynamics.restricted_pull(arima, s.c, spent)
    if not s.rounds:  # The first weights were a guess.
        weights = scales.robust_weights(arima.whiten(s.c, u), seen, math.inf)[0]
    c, (errors,), curvature = dynamics.improve(arima, s.c, u, weights, pull)
    by_slot, sizes = _sizes(task, arima, c, errors)
    weights, loglike = scales.robust_weights(errors / sizes, seen, task.df)
    # The fitted errors are smaller than the true ones, by the parameters that they used up.
    weights *= max(1 - posterior.used.sum() / seen.sum(), 0.1) / sizes**2
    if not arima.lags:  # The first row has no past to be predicted from.
        weights[seen.argmax()] *= min(np.mean(errors[seen] ** 2) / (np.mean(u**2) + 1e-300), 1)
    jacobian = s.transform.log_slope(task.y[seen]).sum() - np.log(s.unit * sizes[seen]).sum()
    volume = np.linalg.slogdet(curvature)[1] - np.linalg.slogdet(arima.precision)[1]
    evidence = loglike + jacobian - posterior.cost - (arima.penalty(c) + volume) / 2
    s = replace(s, c=c, prior=prior, z=regression + u, weights=weights, rounds=s.rounds + 1)
    return Fitted(
        s, posterior, whitened[:-1], ending, u, errors, by_slot, sizes, curvature, pull, evidence
    )


def _sizes(
    task: Task, arima: Arima, c: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    seen, after_gaps = ~np.isnan(task.y), np.ones(len(errors))
    if (missing := ~seen & ~task.closed).any():
        unseen = scales.rows_unseen(missing)[:-1]
        after_gaps = np.sqrt(np.cumsum(arima.weights(c, unseen.max() + 1) ** 2))[unseen]
    by_slot = np.ones(SLOTS)
    if task.slots.any():
        by_slot = scales.by_slot(errors / after_gaps, seen, task.slots, SLOTS)
    return by_slot, by_slot[task.slots] * after_gaps


def with_best_power(task: Task, arima: Arima, power: float | None) -> Fitted:
    """Fit with this `power`, or with the most likely of those that suit the series."""
    zeros = np.mean(task.y[~np.isnan(task.y)] == 0)
    if power is not None or np.nanmin(task.y) < 0 or zeros > _MOST_ZEROS[0]:
        power = 1 if power is None else power
        return solve(task, begin(task, BoxCox.of(task.y, power, False), arima), 3)
    none, root, log = (BoxCox.of(task.y, one, True) for one in CANDIDATES)
    first = solve(task, begin(task, root, arima), 2)
    others = [none] if zeros > _MOST_ZEROS[1] else [none, log]
    tried = [first, *(solve(task, begin(task, one, arima, first.solution), 1) for one in others)]
    tried[0] = solve(task, first.solution, 1)
    is_short = len(task.y) < _SHORT and all(factor.spacing == 1 for factor in arima.factors)
    bonus = [0, _GAIN_OF_A_TRANSFORM, -_GAIN_OF_A_SHORT_LOG * is_short][: len(tried)]
    best = tried[np.argmax(np.add([one.evidence for one in tried], bonus))]
    chosen = replace(best.solution, gain=best.evidence - tried[1].evidence)
    return replace(best, solution=chosen) if best is tried[0] else solve(task, chosen, 1)


def smoothed(task: Task, arima: Arima, transform: BoxCox) -> tuple[Task, Fitted]:
    """Fit a level, under an `arima` that is held. The task loses the regressors that have a prior,
    and its trend.

    A series that has not yet launched is fitted as if it stood at 1, until its first value comes.
    """
    task = replace(task, columns=task.columns * (task.prior.group < 0)[:, None], df=math.inf)
    own = replace(task, y=np.ones(len(task.y))) if np.isnan(task.y).all() else task
    return task, solve(own, begin(own, transform, arima), 2)


def with_outliers(
    task: Task, fitted: Fitted, allowed: np.ndarray, limit: float, is_sparing: bool, is_tied: bool
) -> Fitted:
    """Add the outliers whose t statistic passes `limit`, and drop any that then fall short."""
    seen = ~np.isnan(task.y)
    most = max(2, min(int(_MOST_OUTLIERS * seen.sum()), 60))
    for _ in range(_SEARCHES):
        s = fitted.solution
        level, free = s.arima.whiten(s.c, task.columns[0]), allowed & seen
        free[[row for kind, row in s.outliers if kind == "additive"]] = False
        precision, room = seen / fitted.sizes**2, most - len(s.outliers)
        if not s.arima.lags:
            precision[seen.argmax()] *= s.weights[seen.argmax()] / s.weights.max()
        found = outlier_search.candidates(
            s.arima, s.c, fitted.errors, precision, level, free, limit, room, is_sparing, is_tied
        )
        if not (found := [one for one in found if one not in s.outliers]):
            break
        weights = np.maximum(s.weights, np.median(s.weights[seen]) * precision / 2)
        s = replace(s, outliers=(*s.outliers, *found), prior=s.prior.with_flat(len(found)))
        fitted = solve(task, replace(s, weights=weights), 2)
    while count := len((s := fitted.solution).outliers):
        t = np.abs(fitted.posterior.mean / fitted.posterior.errors)[-count:]
        if t.min() > limit:
            break
        stays = t > min(limit, 1.3 * t.min() + 1e-300)
        kept = np.append(np.ones(len(task.columns), bool), stays)
        outliers = tuple(one for one, keep in zip(s.outliers, stays, strict=True) if keep)
        fitted = solve(task, replace(s, outliers=outliers, prior=s.prior.take(kept)), 1)
    return fitted


def looking_ahead(task: Task, fitted: Fitted, reach: int) -> Fitted:
    """Return the fit with the ARMA coefficients that do best up to `reach` rows ahead."""
    s, seen = fitted.solution, ~np.isnan(task.y)
    if not len(c := s.c) or s.arima.is_held:
        return fitted
    if reach > 1:
        c = dynamics.improve_ahead(s.arima, c, fitted.u, seen, reach, task.df, fitted.pull)
    c = s.arima.steadied(c, fitted.curvature)
    u = s.arima.filled(c, fitted.u, np.flatnonzero(~seen))
    errors = s.arima.whiten(c, u)
    by_slot, sizes = _sizes(task, s.arima, c, errors)
    s = replace(s, c=c)
    return replace(fitted, solution=s, u=u, errors=errors, by_slot=by_slot, sizes=sizes)
