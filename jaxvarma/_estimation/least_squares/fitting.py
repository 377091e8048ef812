"""Least squares, or the mode under the Minnesota prior of `shrink`.

Each is one linear solve, given `sigma`, the prior's scales, `beta` and any missing cells. Where
those are unknown too, the solves take turns: generalised least squares, MacKay's fixed point,
Gauss and Newton's method, and EM.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..._data.series import Series
from ..._model.forms.varma import Varma
from ..._model.johansen_regression import triangular_factor
from ..._model.model import Model
from ..._model.shrinkage import GROUPS
from ..._model.structure import Structure
from ..estimates import Estimates
from ..screening import screen
from ..search.evidence import data_shares, mackay
from ..search.options import Options
from ..status import Status
from .errors import covariance, inverse_root, plain_gradient
from .regression import Regression

_MOST_TURNS = 3000
_HALVINGS = 20
_SETTLED = 1e-3  # a relative change of the prior's scales, or of the rows that it leaves
_NO_NOISE = 1e-22  # a residual variance, over the square of the series' typical change
_SINGULAR = (
    "with stationary=False, the lags of y are collinear, or give a series exactly: lower p, or "
    "leave out a series that has no noise or that the others determine"
)


@dataclass
class Mode:
    """A point, and the prior that goes with it."""

    point: np.ndarray
    scales: np.ndarray  # of the prior's groups
    shares: np.ndarray  # how much of each entry the data determine
    count: float  # the rows that `sigma` is an average over
    turns: int = 0
    is_reached: bool = False


def least_squares(model: Model, series: Series, options: Options) -> Estimates:
    """Fit every member. One that cannot be fitted gets `BAD_DATA`, with the reason."""
    result = Estimates.blank(len(series.y), model, options.stderr is not None)
    result.message[:] = _screened(model, series)
    for i in np.flatnonzero([reason is None for reason in result.message]):
        y, exog = (part[i, : series.lengths[i]] for part in series[:2])
        try:
            found = Regression(model, y, exog)
            result.put(np.array([i]), _concluded(found, mode_of(found, options), options))
        except np.linalg.LinAlgError:
            result.message[i] = _SINGULAR
        except ValueError as error:
            result.message[i] = str(error)
    return result


def _screened(model: Model, series: Series) -> list[str | None]:
    """The checks of the cells and columns are those of the stationary model."""
    form = Varma(replace(model.structure, stationary=True))
    return screen(replace(model, form=form, method="auto"), series)


def prepared(model: Model, series: Series) -> tuple[Regression, Mode]:
    """Return the regression of a single member and its mode, or raise."""
    if reason := _screened(model, series)[0]:
        raise ValueError(reason)
    try:
        found = Regression(model, series.y[0], series.exog[0])
        return found, mode_of(found, Options(tol=1e-2))
    except np.linalg.LinAlgError:
        raise ValueError(_SINGULAR) from None


def mode_of(found: Regression, options: Options) -> Mode:
    """Take turns until nothing moves by more than a small part of `tol` standard errors."""
    shrinkage, s = found.model.shrinkage, found.s
    rows = triangular_factor(found.windows(found.smooth)) if found.gaps else found.complete
    scales = np.array(shrinkage.scales if shrinkage else np.ones(len(GROUPS)))
    mode = Mode(_start(found, rows), scales, np.ones(s.size), found.n)
    is_learning = bool(shrinkage)
    while not mode.is_reached and mode.turns < (options.max_evals or _MOST_TURNS):
        before, precision = mode.point, found.prior.precision(mode.scales[None])[0]
        point, root = _step(found, before, rows, precision)
        if is_learning:
            is_learning = _learn(found, mode, point, root)
        mode.point, mode.turns = _with_sigma(found, point, rows, mode.count), mode.turns + 1
        is_final = found.is_ordinary and not found.gaps
        distance = _distance(found, mode.point, before, rows)
        mode.is_reached = is_final or (not is_learning and distance < (options.tol / 100) ** 2)
        rows = found.filled(mode.point).windows
    found.check_mean(mode.point)
    return mode


def _start(found: Regression, rows: np.ndarray) -> np.ndarray:
    """Return the prior's mean; or with regressors, the lags of a regression on those as well."""
    s = found.s
    point = np.where(found.model.free, found.prior.mean[0], found.fixed)
    if found.is_shared.any() and not found.model.shrinkage:
        design, explained = found.design(point, rows)
        slopes = np.linalg.lstsq(np.hstack([design, rows[:, s.m : found.width]]), explained)[0]
        point[found.own] = slopes[: design.shape[1]].T
    point[s.slices["sigma"]] = s.stored(np.eye(s.m))
    return _given_the_lags(found, np.where(found.model.free, point, found.fixed), rows)


def _step(
    found: Regression, point: np.ndarray, rows: np.ndarray, precision: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return better coefficients at the same `sigma`, and a root of their covariance."""
    free, trial, white = found.free, point.copy(), found.whitener(point)
    if found.is_ordinary:
        trial[found.own], root = found.ordinary(point, rows)
        return trial, root

    def misfit(point: np.ndarray) -> float:
        penalty = precision @ (point - found.prior.mean[0]) ** 2
        return (white @ found.squares(point, rows) * white).sum() + penalty

    root = inverse_root(found.information(point, rows, free) + np.diag(precision[free]))
    slope = found.score(point, rows, found.n) - precision * (point - found.prior.mean[0])
    step, worst = root @ (slope[free] @ root), misfit(point) * (1 + 1e-12)
    for halving in range(_HALVINGS):
        trial[free] = point[free] + step / 2**halving
        trial = _given_the_lags(found, trial, rows)
        if not found.is_shared.any() or misfit(trial) <= worst:
            return trial, root
    return point, root


def _given_the_lags(found: Regression, point: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Solve for `beta` and the intercept. So a trend's slope can jump as a root passes 1."""
    if not found.is_shared.any():
        return point
    chosen, point = found.free & ~found.s.mask("phi"), point.copy()
    curvature, slope = found.information(point, rows, chosen), found.score(point, rows, found.n)
    sizes = np.sqrt(curvature.diagonal()).clip(1e-150)
    point[chosen] += (
        np.linalg.lstsq(curvature / sizes / sizes[:, None], slope[chosen] / sizes)[0] / sizes
    )
    return point


def _learn(found: Regression, mode: Mode, point: np.ndarray, root: np.ndarray) -> bool:
    """Update the prior's scales and the count of rows. Say if they moved."""
    shrinkage, prior, variances = found.model.shrinkage, found.prior, np.zeros(len(point))
    assert shrinkage
    variances[found.free] = (root**2).sum(axis=1)
    (mode.shares,) = data_shares(prior, mode.scales[None], variances)
    (scales,), _ = mackay(shrinkage, prior, point, variances, mode.scales[None], 1)
    count = found.n - min(mode.shares[found.free].sum() / found.s.m, found.nobs / 2)
    is_settled = np.allclose([*scales, count], [*mode.scales, mode.count], _SETTLED, 0)
    if not is_settled:
        mode.scales, mode.count = scales, count
    return not is_settled


def _with_sigma(found: Regression, point: np.ndarray, rows: np.ndarray, count: float) -> np.ndarray:
    s, point = found.s, point.copy()
    point[s.slices["sigma"]] = s.stored(found.squares(point, rows) / count)
    point = np.where(found.model.free, point, found.fixed)
    sigma = s.block(point, "sigma")
    if (np.linalg.cholesky(sigma).diagonal() ** 2 < _NO_NOISE + 1e-13 * sigma.diagonal()).any():
        raise np.linalg.LinAlgError
    return point


def _distance(found: Regression, point: np.ndarray, before: np.ndarray, rows: np.ndarray) -> float:
    """Return about the squared distance between two points, in standard errors."""
    white, change = found.whitener(point), found.weights(point) - found.weights(before)
    of_sigma = white @ found.s.block(point - before, "sigma") @ white.T
    return np.square(rows @ change.T @ white.T).sum() + found.n * np.square(of_sigma).sum() / 2


def _concluded(found: Regression, mode: Mode, options: Options) -> Estimates:
    model, point = found.model, mode.point
    result = Estimates.blank(1, model, options.stderr is not None)
    result.x[:] = result.plain[:] = found.plain(point[None])
    result.gradient[:], result.loglike[:] = plain_gradient(found, point), found.loglike(point)
    result.parameters[:], result.shrink[:] = (
        mode.shares[model.free].sum(),
        mode.scales[: len(model.groups)],
    )
    result.nobs[:], result.starts[:], result.starts_at_best[:] = found.nobs, 1, 1
    result.iterations[:] = result.evaluations[:] = mode.turns
    status, message = Status.CONVERGED, _description(found.s, found.first, bool(model.shrinkage))
    if not mode.is_reached:
        status = Status.MAX_EVALS
        message = f"Still moving after {mode.turns} turns, so no standard errors: raise max_evals."
    elif options.stderr is not None:
        precision = found.prior.precision(mode.scales[None])[0]
        result.cov[:] = covariance(found, point, precision, mode.count, options.stderr)
        if np.isnan(result.cov).any():
            status = Status.NOT_IDENTIFIED
            message = "The Hessian is singular, so there are no standard errors: try a lower p."
    result.status[:], result.message[:] = status, message
    return result


def _description(s: Structure, first: int, is_shrunk: bool) -> str:
    method = "The posterior mode" if is_shrunk else "Least squares"
    start = f", since no earlier run of {s.lost} is complete" if first else ""
    return f"{method}, for the rows after row {first + s.lost}{start}."
