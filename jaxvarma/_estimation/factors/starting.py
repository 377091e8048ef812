"""Starting points from principal components, and the changes of factors that keep the model."""

import numpy as np

from ..._model.forms.factors import FactorStructure
from ..._model.lag_algebra import damp, radius
from .objective import Objective
from .system import Coefficients, FactorSystem

_FIRST_DF = 10.0
_LARGEST_ROOT = 0.97


def start(objective: Objective, turn: int) -> np.ndarray:
    """Return a scaled vector. The first comes from the components of each series' own AR(1) errors,
    the second from those of the series, and later ones from random weightings of the series.
    """
    s, y = objective.s, np.nan_to_num(objective.y)
    y[:, s.aggregation.columns] = 0
    y = y if y.any() else np.nan_to_num(objective.y)
    memory = _autocorrelation(y) * (turn % 2 == 0)
    weights = 1 / np.sqrt(1 - memory**2)
    if turn > 1:
        weights *= np.random.default_rng(turn).exponential(size=s.m)
    errors, y = (y - memory * _lagged(y, 1)) * weights, y * weights
    may_load, factors = s.block(objective.fixed, "loadings") != 0, np.zeros((len(y), s.k))
    for j in np.argsort(may_load.sum(axis=0), kind="stable"):
        direction = _component(errors * may_load[:, j])
        factors[:, j], along = y @ direction, errors @ direction
        slopes = along @ errors / (along @ along + 1e-300)
        errors, y = errors - np.outer(along, slopes), y - np.outer(factors[:, j], slopes)
    # A little noise keeps the factors independent where the series are too few.
    factors += 1e-3 * np.random.default_rng(0).standard_normal(factors.shape)
    return _given_factors(objective, factors, may_load)


def _component(table: np.ndarray) -> np.ndarray:
    """Return the first principal direction, by subspace iteration, which is linear in the size."""
    basis = np.random.default_rng(0).standard_normal((table.shape[1], min(6, *table.shape)))
    for _ in range(12):
        basis = np.linalg.qr(table.T @ (table @ basis))[0]
    direction = basis @ np.linalg.svd(table @ basis, full_matrices=False)[2][0]
    return direction * np.sign(direction.sum() or 1)


def _lagged(values: np.ndarray, lag: int) -> np.ndarray:
    return np.pad(values, ((lag, 0), (0, 0)))[: len(values)]


def _autocorrelation(values: np.ndarray) -> np.ndarray:
    ratio = (values[1:] * values[:-1]).sum(axis=0) / ((values**2).sum(axis=0) + 1e-300)
    return ratio.clip(-_LARGEST_ROOT, _LARGEST_ROOT)


def _given_factors(objective: Objective, factors: np.ndarray, may_load: np.ndarray) -> np.ndarray:
    """Estimate the rest by least squares."""
    s, p, k = objective.s, objective.s.order[0], objective.s.k
    lags = np.hstack([factors[:, :0], *(_lagged(factors, lag + 1) for lag in range(p))])
    slopes = np.linalg.lstsq(lags, factors)[0]
    shocks = factors - lags @ slopes
    cov = shocks.T @ shocks / len(shocks) + 1e-9 * np.eye(k)
    root = np.linalg.cholesky(cov) if may_load.all() else np.diag(cov.diagonal() ** 0.5)
    phi = np.linalg.inv(root) @ slopes.reshape(p, k, k).mT @ root
    phi = damp(phi, _LARGEST_ROOT / np.maximum(radius(phi), _LARGEST_ROOT))
    seen_as = as_seen(s, np.linalg.solve(root, factors.T).T) * objective.seen[..., None]
    seen_as, y = (seen_as * may_load).swapaxes(0, 1), np.nan_to_num(objective.y).T[..., None]
    loadings = np.linalg.solve(seen_as.mT @ seen_as + np.eye(k), seen_as.mT @ y)
    noise = (y - seen_as @ loadings)[..., 0].T
    rho = _autocorrelation(noise) * s.idiosyncratic
    spread = (noise**2).sum(axis=0) / objective.seen.sum(axis=0) / squared_weights(s)
    blocks = {"loadings": loadings[..., 0], "phi": phi, "rho": rho, "df": _FIRST_DF}
    return s.join(blocks | {"variance": spread.clip(0.05) * (1 - rho**2)})


def as_seen(s: FactorStructure, factors: np.ndarray) -> np.ndarray:
    """Return the factors as each column sums them, `(n, m, k)`."""
    each = np.broadcast_to(factors.T[..., None], (*factors.T.shape, s.m))
    return np.moveaxis(s.aggregation.of(each), 0, -1)


def squared_weights(s: FactorStructure) -> np.ndarray:
    """Return the variance that each column shows of white noise."""
    return np.array([np.dot(own, own) for own in s.aggregation.weights] or [1.0] * s.m)


def normalised(objective: Objective, x: np.ndarray) -> np.ndarray:
    """Return the same model with an invertible `theta` and triangular first loadings."""
    s, c = objective.s, Coefficients.of(objective.s, x)
    change, theta = np.eye(s.k), c.theta
    if radius(theta) > 1:
        change, theta = _invertible(FactorSystem(s, c._replace(phi=0 * c.phi), objective.layout))
    rotation, triangle = np.linalg.qr((c.loadings[: s.k] @ change).T)
    change = change @ rotation * np.where(triangle.diagonal() < 0, -1, 1)
    blocks = {"phi": c.phi, "theta": theta}
    blocks = {key: np.linalg.inv(change) @ lags @ change for key, lags in blocks.items()}
    return s.join(s.split(x) | blocks | {"loadings": np.tril(c.loadings @ change)})


def _invertible(system: FactorSystem) -> tuple[np.ndarray, np.ndarray]:
    """Return a root of the covariance of a moving average's innovations, and their `theta`."""
    from scipy.linalg import solve_discrete_are

    (shift, impact), k = system.factor_process, system.s.k
    try:
        cov = solve_discrete_are(shift.T, np.eye(len(shift), k), impact @ impact.T, 0 * np.eye(k))
    except (np.linalg.LinAlgError, ValueError):  # A root is on the circle, to rounding.
        return np.eye(k), system.c.theta
    gain = (cov[:, :k] @ np.linalg.inv(cov[:k, :k])).reshape(-1, k, k)
    return np.linalg.cholesky(cov[:k, :k]), -gain[1 : len(system.c.theta) + 1]
