"""The covariance of the estimates of a VAR with `stationary=False`, and the slope at them."""

from functools import partial

import numpy as np

from ..verdict.inspection import sandwich
from .regression import Regression

_STEP = 1e-3  # in standard errors
_FLATTEST = 1e-6  # the observed curvature, as a share of that with no gaps
_ROW_NUMBERS = 2**22


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return a triangular `root` with `root root'` the inverse of a positive definite matrix."""
    from scipy.linalg.lapack import dtrtri

    return dtrtri(np.linalg.cholesky(matrix).T)[0] if matrix.size else matrix


def covariance(
    found: Regression, point: np.ndarray, precision: np.ndarray, count: float, kind: str
) -> np.ndarray:
    """Return the covariance of the free entries of the plain vector, of one `kind` of `stderr`.

    It is worked out along directions in which the expected information is the identity, since
    lags of levels are close to collinear.
    """
    free = found.model.free
    directions = _directions(found, point, precision, count)
    is_exact = found.is_ordinary or (found.model.shrinkage and not found.is_shared.any())
    moves, is_sigma = _in_plain(found, point, directions)[:, free], found.s.mask("sigma")[free]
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
    """Return minus the Hessian `along` the directions, by differences of the exact slope."""

    def slope(moved: np.ndarray) -> np.ndarray:
        return found.score(moved, found.filled(moved).windows, count) - precision * moved

    changes = [slope(point - _STEP * one) - slope(point + _STEP * one) for one in along]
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


def _in_plain(found: Regression, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """Return the changes of the plain vector along directions of the point."""
    s, moves = found.s, directions.copy()
    if found.has_intercept:
        inverse = np.linalg.inv(np.eye(s.m) - s.block(point, "phi").sum(axis=0))
        pulled = s.block(moves, "phi").sum(axis=1) @ (inverse @ s.block(point, "mu"))
        mu = (s.block(moves, "mu") + pulled) @ inverse.T
        s.block(moves, "mu")[:] = mu - s.block(moves, "beta") @ found.centre[s.m :]
    return moves * found.units


def plain_gradient(found: Regression, point: np.ndarray) -> np.ndarray:
    """Return the slope of the log-likelihood in the free entries of the plain vector."""
    s, slope = found.s, found.score(point, found.filled(point).windows, found.n)
    if found.has_intercept:
        at_one, of_intercept = np.eye(s.m) - s.block(point, "phi").sum(axis=0), s.block(slope, "mu")
        s.block(slope, "phi")[:] -= np.outer(
            of_intercept, np.linalg.solve(at_one, s.block(point, "mu"))
        )
        of_intercept[:] = of_intercept @ at_one
        s.block(slope, "beta")[:] += np.outer(of_intercept, found.centre[s.m :])
    return np.where(found.model.free, slope / found.units, 0)
