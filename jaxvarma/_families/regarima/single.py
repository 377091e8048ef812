"""One series: a regression with ARIMA errors, and the choice of its transform and difference.

Each round solves the regression given the ARMA coefficients, improves those given the regression,
and weighs the errors anew. So the hundred or more regressors never enter the nonlinear search.

Regression with a normal prior on each group of coefficients, whose scale is learned.

The scales follow MacKay's fixed point for the marginal likelihood, so a group that the data do not
need shrinks to nothing, and no test is run.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._data.frequency import YEAR
from ..._model.lag_algebra import inverse_roots
from ..._prep.calendar import SLOTS
from ..._prep.design import Group
from ..._prep.outliers import RECENT, pattern
from ..._prep.preprocessing import CANDIDATES, BoxCox
from . import arima as dynamics
from . import arima as scales
from . import outlier_search
from .arima import Arima, arima_of

_FLAT = 1e8  # a prior variance, where the series and the regressors have sizes near 1
_FIRST = 0.3
_DOUBT = 0.2  # coefficients' worth of evidence that a group is zero; a lone one needs a t of 1.5
_SPARSE_DF = 3.0  # of the t prior in a sparse group
_GAIN_OF_A_TRANSFORM = 2.0  # in the log of the marginal likelihood, for it to be taken
# A log extends a short series' growth exponentially, and such growth seldom lasts.
_SHORT, _GAIN_OF_A_SHORT_LOG = 50, 12.0
# With more zeros, the density after a square root, or a log, measures the shift and not the fit.
_MOST_ZEROS = (0.3, 0.1)
_NEGLIGIBLE = 0.05  # what a coefficient's own error adds to the weighted sum of squares
_SEARCHES = 3
_MOST_OUTLIERS = 0.05  # of the rows
FEW = 12  # observations, under which a series says too little about its own errors
# Exponential smoothing, in which the level moves by 0.1, 0.3 or 0.7 of each error.
SLOW, USUAL, FAST = (arima_of((0, 1, 1), (), False, (theta,)) for theta in (0.9, 0.7, 0.3))
_FEWEST, _FEWEST_SALES = 3, 5  # values, and values other than zero, for a model to be chosen
_CLEARLY_STATIONARY = 60.0  # the rows times the largest root's distance from 1
_GAIN_IF_SLOW, _GAIN_IF_FAST = 4.0, 1.0  # that a level needs in the log of the marginal likelihood
# If less than this share of a shock lasts, a slow level forecasts better than a difference does.
_WALK, _LEEWAY = 0.6, 10.0
_LONG = 1000  # rows. Fewer measure that share badly, and earn less of the leeway.


class Prior(NamedTuple):
    """Arrays have an entry for each coefficient."""

    group: np.ndarray  # -1 for a flat prior
    spread: np.ndarray  # the variance, over that of the group
    is_sparse: np.ndarray
    variance: np.ndarray  # as learned so far

    @classmethod
    def of(cls, groups: Sequence[Group], is_flat: Sequence[bool]) -> "Prior":
        """Return the prior before any learning."""
        sizes = [len(group.names) for group in groups]
        number = np.repeat(np.where(is_flat, -1, np.arange(len(groups))), sizes)
        spread = np.concatenate([g.spread * np.ones(len(g.names)) for g in groups]) ** 2
        is_sparse = np.repeat([group.is_sparse for group in groups], sizes)
        return cls(number, spread, is_sparse, np.where(number < 0, _FLAT, _FIRST * spread))

    def with_flat(self, count: int) -> "Prior":
        """Return the prior with so many more coefficients, which it leaves free."""
        return Prior(*map(np.append, self, (np.full(count, x) for x in (-1, 1.0, False, _FLAT))))

    def take(self, kept: np.ndarray) -> "Prior":
        """Return the prior of some of the coefficients."""
        return Prior(*(array[kept] for array in self))


class RegressionPosterior(NamedTuple):
    """The coefficients given the data."""

    mean: np.ndarray
    root: np.ndarray  # the covariance is `root.T @ root`
    used: np.ndarray  # how far the data determine each, from 0 to 1
    cost: float  # what the prior takes from the log of the marginal likelihood

    @property
    def errors(self) -> np.ndarray:
        return np.sqrt(np.square(self.root).sum(axis=0))


def regress(gram: np.ndarray, prior: Prior, rounds: int = 2) -> tuple[RegressionPosterior, Prior]:
    """Regress the last column on the others, given their products over the noise's variance."""
    for _ in range(rounds):
        posterior = _solved(gram, prior.variance)
        prior = _learned(prior, posterior)
    return posterior, prior


def _solved(gram: np.ndarray, variance: np.ndarray) -> RegressionPosterior:
    from scipy.linalg.lapack import dpotrf, dtrtri

    # The ridge keeps the factorisation safe where a pattern is exact and columns are collinear.
    precision = np.maximum(1 / variance, 1e-12 * gram.diagonal()[:-1])
    factor = dpotrf(gram[:-1, :-1] + np.diag(precision), lower=1)[0]
    root = dtrtri(factor, lower=1)[0]
    mean = root.T @ (root @ gram[-1, :-1])
    used = (1 - np.square(root).sum(axis=0) * precision).clip(0)
    volume = np.log(factor.diagonal() / np.sqrt(precision)).sum()
    return RegressionPosterior(mean, root, used, volume + mean**2 @ precision / 2)


def _learned(prior: Prior, posterior: RegressionPosterior) -> Prior:
    group, squares = prior.group + 1, posterior.mean**2 / prior.spread
    local = np.ones(len(group))
    if prior.is_sparse.any():
        # Each coefficient's own multiple of the group's variance, by a step of EM for a t prior.
        variances = prior.variance / prior.spread
        typical = (np.bincount(group) / np.bincount(group, 1 / variances).clip(1e-300))[group]
        expected = squares + (1 - posterior.used) * variances
        local[prior.is_sparse] = ((_SPARSE_DF + expected / typical) / (_SPARSE_DF + 1))[
            prior.is_sparse
        ]
    scales = np.bincount(group, squares / local) / (np.bincount(group, posterior.used) + _DOUBT)
    variance = scales.clip(1e-10, _FLAT)[group] * prior.spread * local
    return prior._replace(variance=np.where(prior.group < 0, _FLAT, variance))


@dataclass(frozen=True, eq=False)
class Task:
    """What is known of a series before it is fitted."""

    y: np.ndarray  # NaN at gaps, and where the calendar shows it to be zero
    closed: np.ndarray
    columns: np.ndarray  # (regressors, rows), the constant first; of sizes near 1
    prior: Prior
    slots: np.ndarray
    df: float  # of the t distribution that weighs the errors; infinite for least squares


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
        found = outlier_search.dwarfing(task.y, free) or found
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
    return _with_return(task, fitted)


def _with_return(task: Task, fitted: Fitted) -> Fitted:
    """End a recent level shift if the last rows, however few, are back at the old level."""
    s, rows = fitted.solution, np.flatnonzero(~np.isnan(task.y))
    effects = dict(zip(s.outliers, fitted.posterior.mean[len(task.columns) :], strict=True))
    shifts = [row for kind, row in effects if kind == "level" and row > rows[-1] - RECENT]
    if not shifts:
        return fitted
    size, later = sum(effects["level", row] for row in shifts), rows[rows > max(shifts)]
    levels = fitted.u[later] + [effects.get(("additive", row), 0) for row in later]
    is_back = np.abs(levels - fitted.u[min(shifts) - 1] + size) < abs(size) / 3
    if not len(back := later[is_back[::-1].cumprod()[::-1] > 0]):
        return fitted
    outliers = (*(one for one in s.outliers if one[1] < back[0]), ("level", int(back[0])))
    prior = s.prior.take(np.arange(len(task.columns))).with_flat(len(outliers))
    weights = np.maximum(s.weights, np.median(s.weights[rows]) * ~np.isnan(task.y) / 2)
    return solve(task, replace(s, outliers=outliers, prior=prior, weights=weights), 2)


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


def best_fit(
    task: Task, arimas: tuple[Arima, ...], transform: BoxCox | None, step: float
) -> tuple[Task, Fitted]:
    """Fit the one model of `arimas`, or choose between two: a difference and a moving level.

    The first of two is the usual one, and a series with too few values gets smoothing instead.
    Without a `transform`, that is chosen too. `step` is the seconds between rows.
    """
    values, (usual, *others) = task.y[~np.isnan(task.y)], arimas
    if others and len(values) >= FEW and np.count_nonzero(values) < _FEWEST_SALES:
        usual = SLOW
    elif others and (len(values) < _FEWEST or not np.ptp(values)):
        usual = USUAL
    if usual.is_held:
        return smoothed(task, usual, transform or BoxCox())
    power = transform.power if transform else 1 if others and len(values) < FEW else None
    fit = with_best_power(task, usual, power)
    if not others or (usual.has_level and _is_clearly_stationary(fit)):
        return task, fit
    start = begin(task, fit.solution.transform, others[0], fit.solution)
    level, difference = [fit, solve(task, start, 2)][:: 1 if usual.has_level else -1]
    # Short walks look stationary.
    needed = (_GAIN_IF_FAST if usual.has_level else _GAIN_IF_SLOW) + 60 / len(task.y)
    if usual.has_level and YEAR < len(task.y) * step < 2 * YEAR:
        needed += 2  # A yearly cycle that is seen once can take up a walk.
    if usual.has_level and lasting_share(difference) < _WALK:
        needed -= _LEEWAY * min(len(task.y) / _LONG, 1)
    return task, level if level.evidence - difference.evidence > needed else difference


def lasting_share(fit: Fitted) -> float:
    """Return how much of a shock is left after many rows."""
    return float(fit.solution.arima.weights(fit.solution.c, 60)[-1])


def _is_clearly_stationary(fit: Fitted) -> bool:
    """A slow level that keeps only a small share of each error does not count as a root."""
    arima, c = fit.solution.arima, fit.solution.c
    fast, (root, ma) = c[arima.factors[0].ar], c[arima.factors[1].ar.start :][:2]
    largest = max(np.abs(inverse_roots(fast[:, None, None])).max(), root * (root - ma > 0.02))
    return bool(len(fit.u) * (1 - largest) > _CLEARLY_STATIONARY)
