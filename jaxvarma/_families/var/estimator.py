"""Least squares, or the mode under the Minnesota prior of `shrink`.

Each is one linear solve, given `sigma`, the prior's scales, `beta` and any missing cells. Where
those are unknown too, the solves take turns: generalised least squares, MacKay's fixed point,
Gauss and Newton's method, and EM.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._data.series import Series
from ..._model.forms.base import Varma
from ..._model.forms.error_correction import triangular_factor
from ..._model.model import Model
from ..._model.shrinkage import GROUPS
from ..._optimize.curvature import sandwich
from ..._optimize.evidence import data_shares, mackay
from ..._optimize.screening import screen
from ..._optimize.status import Estimates, Options, Status
from .regression import Regression

_STEP = 1e-3  # in standard errors
_FLATTEST = 1e-6  # the observed curvature, as a share of that with no gaps
_ROW_NUMBERS = 2**22
_MOST_ITERATIONS = 3000
_HALVINGS = 20
_SETTLED = 1e-3  # a relative change of the prior's scales, or of the rows that it leaves
_NO_NOISE = 1e-22  # a residual variance, over the square of the series' typical change
_SINGULAR = (
    "with stationary=False, the lags of y are collinear, or give a series exactly: lower p, or "
    "leave out a series that has no noise or that the others determine"
)


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return a triangular `root` with `root root'` the inverse of a positive definite matrix."""
    from scipy.linalg.lapack import dtrtri

    return dtrtri(np.linalg.cholesky(matrix).T)[0] if matrix.size else matrix


def covariance(
    found: Regression, point: np.ndarray, precision: np.ndarray, count: float, kind: str
) -> np.ndarray:
    """Return the covariance of the free entries of the reduced form, of one `kind` of `stderr`.

    It is worked out along directions in which the expected information is the identity, since
    lags of levels are close to collinear.
    """
    free = found.model.free
    directions = _directions(found, point, precision, count)
    is_exact = found.is_ordinary or (found.model.shrinkage and not found.is_shared.any())
    moves, is_sigma = _in_reduced(found, point, directions)[:, free], found.s.mask("sigma")[free]
    if kind != "opg" and (found.gaps or not is_exact):
        hessian = _hessian(found, point, precision, count, directions)
        if kind == "fixed_sigma":
            hessian *= is_sigma[:, None] == is_sigma
        values, vectors = np.linalg.eigh(hessian)
        if values.min(initial=1) < _FLATTEST:
            return np.full_like(hessian, np.nan)
        inverse = vectors / values @ vectors.T
    elif kind in ("opg", "robust"):
        inverse = np.eye(len(moves))
    else:
        return moves.T @ moves
    products = partial(_score_products, found, point, precision, directions, kind)
    return moves.T @ sandwich(kind, inverse[None], products)[0] @ moves


def _directions(
    found: Regression, point: np.ndarray, precision: np.ndarray, count: float
) -> np.ndarray:
    """Return a row for each free entry, `(free, size)`: a root of the inverse information."""
    s, free, rows = found.s, found.free, found.filled(point).windows
    white, of_sigma = found.whitener(point), found.model.free & ~free
    directions = np.zeros((found.model.free.sum(), s.size))
    if found.is_ordinary:
        root = np.kron(np.linalg.inv(white), found.ordinary(point, rows)[1])
        directions[: len(root), found.own.ravel()] = root.T
    else:
        root = inverse_root(found.information(point, rows, free) + np.diag(precision[free]))
        directions[: len(root), free] = root.T
    units = (np.kron(white, white) @ s.duplication)[:, of_sigma[s.slices["sigma"]]]
    directions[len(root) :, of_sigma] = inverse_root(count / 2 * units.T @ units).T
    return directions


def _hessian(
    found: Regression, point: np.ndarray, precision: np.ndarray, count: float, along: np.ndarray
) -> np.ndarray:
    """Return minus the Hessian `along` the directions, by differences of the exact gradient."""

    def gradient(moved: np.ndarray) -> np.ndarray:
        return found.score(moved, found.filled(moved).windows, count) - precision * moved

    changes = [gradient(point - _STEP * one) - gradient(point + _STEP * one) for one in along]
    matrix = np.reshape(changes, along.shape) @ along.T / (2 * _STEP)
    return (matrix + matrix.T) / 2


def _score_products(
    found: Regression, point: np.ndarray, precision: np.ndarray, along: np.ndarray, kind: str
) -> np.ndarray:
    """Return the products of the rows' scores, as a batch of one. A prior counts as more rows."""
    if found.gaps:
        raise ValueError(f"stderr={kind!r} does not go with stationary=False when y has gaps")
    windows, total = found.windows(found.smooth)[:, None], (along * precision) @ along.T
    for part in np.array_split(windows, 1 + windows.size * found.s.m // _ROW_NUMBERS):
        scores = found.score(point, part, 1) @ along.T
        total += scores.T @ scores
    return total[None]


def _in_reduced(found: Regression, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the changes of the reduced form along directions of the point."""
    s, moves = found.s, directions.copy()
    if found.has_intercept:
        inverse = np.linalg.inv(found.at_one(point))
        pulled = s.block(moves, "phi").sum(axis=1) @ (inverse @ s.block(point, "mu"))
        mu = (s.block(moves, "mu") + pulled) @ inverse.T
        s.block(moves, "mu")[:] = mu - s.block(moves, "beta") @ found.centre[s.m :]
    return moves * found.units


def reduced_gradient(found: Regression, point: np.ndarray) -> np.ndarray:
    """Return the gradient of the log-likelihood in the free entries of the reduced form."""
    s, gradient = found.s, found.score(point, found.filled(point).windows, found.n)
    if found.has_intercept:
        at_one, of_intercept = found.at_one(point), s.block(gradient, "mu")
        mean = np.linalg.solve(at_one, s.block(point, "mu"))
        s.block(gradient, "phi")[:] -= np.outer(of_intercept, mean)
        of_intercept[:] = of_intercept @ at_one
        s.block(gradient, "beta")[:] += np.outer(of_intercept, found.centre[s.m :])
    return np.where(found.model.free, gradient / found.units, 0)


@dataclass
class Mode:
    """A point, and the prior that goes with it."""

    point: np.ndarray
    scales: np.ndarray  # of the prior's groups
    shares: np.ndarray  # how much of each entry the data determine
    count: float  # the rows that `sigma` is an average over
    iterations: int = 0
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
    """Iterate until nothing moves by more than a small part of `tol` standard errors."""
    shrinkage, s = found.model.shrinkage, found.s
    rows = triangular_factor(found.windows(found.smooth)) if found.gaps else found.complete
    scales = np.array(shrinkage.scales if shrinkage else np.ones(len(GROUPS)))
    mode = Mode(_start(found, rows), scales, np.ones(s.size), found.n)
    is_learning = bool(shrinkage)
    while not mode.is_reached and mode.iterations < (options.max_evals or _MOST_ITERATIONS):
        before, precision = mode.point, found.prior.precision(mode.scales[None])[0]
        point, root = _step(found, before, rows, precision)
        if is_learning:
            is_learning = _learn(found, mode, point, root)
        mode.point = _with_sigma(found, point, rows, mode.count)
        mode.iterations += 1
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
    gradient = found.score(point, rows, found.n) - precision * (point - found.prior.mean[0])
    step, worst = root @ (gradient[free] @ root), misfit(point) * (1 + 1e-12)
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
    curvature = found.information(point, rows, chosen)
    sizes = np.sqrt(curvature.diagonal()).clip(1e-150)
    gradient = found.score(point, rows, found.n)[chosen] / sizes
    point[chosen] += np.linalg.lstsq(curvature / sizes / sizes[:, None], gradient)[0] / sizes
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
    result.x[:] = result.reduced[:] = found.reduced(point[None])
    result.gradient[:], result.loglike[:] = reduced_gradient(found, point), found.loglike(point)
    result.parameters[:] = mode.shares[model.free].sum()
    result.shrink[:] = mode.scales[: len(model.groups)]
    result.nobs[:], result.starts[:], result.starts_at_best[:] = found.nobs, 1, 1
    result.iterations[:] = result.evaluations[:] = count = mode.iterations
    method, first = "The posterior mode" if model.shrinkage else "Least squares", found.first
    why = f", since no earlier run of {found.s.lost} is complete" if first else ""
    message = f"{method}, for the rows after row {first + found.s.lost}{why}."
    status = Status.CONVERGED
    if not mode.is_reached:
        status = Status.MAX_EVALS
        message = f"Still moving after {count} turns, so no standard errors: raise max_evals."
    elif options.stderr is not None:
        precision = found.prior.precision(mode.scales[None])[0]
        result.cov[:] = covariance(found, point, precision, mode.count, options.stderr)
        if np.isnan(result.cov).any():
            status = Status.NOT_IDENTIFIED
            message = "The Hessian is singular, so there are no standard errors: try a lower p."
    result.status[:], result.message[:] = status, message
    return result
