"""Future paths of a fit, drawn from its filter's last state."""

import numpy as np

from .._core.boundary import checked_count
from .._data.kinds import Table
from .._estimation.filter.filtering import regression_part
from .._estimation.record import Record
from .._model.lag_algebra import multiply
from .._model.structure import Structure
from .forecasts import checked_steps, later_exog

_MOST_NUMBERS = 250_000_000


def simulate(record: Record, steps: int, paths: int, exog: "Table | None", seed: int) -> np.ndarray:
    """See `Fit.simulate`. The state is drawn once, then follows `state <- T state + G a`."""
    s, steps, paths = record.structure, checked_steps(steps), checked_count("paths", paths, 1)
    if paths * max(steps * s.m, s.state_size) > _MOST_NUMBERS:
        raise ValueError(
            f"{paths} paths of {steps} steps need more than {_MOST_NUMBERS} numbers: "
            "draw fewer at a time, with different seeds"
        )
    rng = np.random.default_rng(checked_count("seed", seed))
    future, start = later_exog(record.model, exog, steps, record.labels.index), record.state
    if not (np.isfinite(start.mean).all() and np.isfinite(start.cov).all()):
        raise ValueError(
            f"the estimates give no forecasts to draw from: {record.estimates.message[0]}"
        )
    phi, theta, sigma, _ = map(np.asarray, s.params(record.plain))
    spread, df = np.sqrt(np.diagonal(sigma)), float(s.df(record.plain))
    feedback = _stacked(_with_differences(phi, s, record.plain), s)
    loading = _stacked(np.concatenate([np.eye(s.m)[None], -theta]), s) @ _root(sigma, spread)
    start_root = _root(start.cov[0], np.resize(spread, s.state_size))
    state = start.mean[0] + _draws(rng, (paths, s.state_size), df) @ start_root.T
    result = np.empty((paths, steps, s.m))
    for t in range(steps):
        result[:, t], later = state[:, : s.m], state[:, s.m :]
        state = result[:, t] @ feedback.T + _draws(rng, (paths, s.m), df) @ loading.T
        state[:, : later.shape[1]] += later
    result += regression_part(s, record.estimates.plain, future[None], start.rows) + start.origin
    return result


def _draws(rng: np.random.Generator, shape: tuple[int, int], df: float) -> np.ndarray:
    """Return rows of unit covariance, each multivariate t or, if `df` is infinite, normal."""
    normal = rng.standard_normal(shape)
    if np.isinf(df):
        return normal
    return normal * np.sqrt((df - 2) / rng.chisquare(df, (shape[0], 1)))


def _with_differences(phi: np.ndarray, s: Structure, x: np.ndarray) -> np.ndarray:
    for lag in s.lags:
        phi = multiply(phi, np.eye(s.m)[None], lag)
    return multiply(phi, s.projection(x)[None]) if s.integration else phi


def _stacked(blocks: np.ndarray, s: Structure) -> np.ndarray:
    """Return the blocks one under another, with zeros down to the state's length."""
    return np.pad(blocks.reshape(-1, s.m), [(0, s.state_size - len(blocks) * s.m), (0, 0)])


def _root(cov: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return `f` with `f f' = cov`, which may be singular and mix very different `units`."""
    values, vectors = np.linalg.eigh(cov / units / units[:, None])
    return units[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
