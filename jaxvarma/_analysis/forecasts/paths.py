"""Future paths of a fit, drawn from its filter's last state."""

import numpy as np

from ..._core.boundary import checked_count
from ..._data.kinds import Table
from ..._estimation.filter.filtering import regression_part
from ..._estimation.record import Record
from ..recursion import Recursion
from .forecasting import checked_steps, later_exog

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
    sigma, size = s.block(record.plain, "sigma"), s.process_size
    spread, df = np.sqrt(np.diagonal(sigma)), float(s.df(record.plain))
    recursion, root = Recursion.of(s, record.plain), _root(sigma, spread)
    start_root = _root(start.cov[0, :size, :size], np.resize(spread, size))
    state = start.mean[0, :size] + _draws(rng, (paths, size), df) @ start_root.T
    result = np.empty((paths, steps, s.m))
    for t in range(steps):
        result[:, t] = state[:, : s.m]
        state = recursion.step(state, _draws(rng, (paths, s.m), df) @ root.T)
    result += regression_part(s, record.estimates.plain, future[None], start.rows) + start.origin
    return result


def _draws(rng: np.random.Generator, shape: tuple[int, int], df: float) -> np.ndarray:
    """Return rows of unit covariance, each multivariate t or, if `df` is infinite, normal."""
    normal = rng.standard_normal(shape)
    if np.isinf(df):
        return normal
    return normal * np.sqrt((df - 2) / rng.chisquare(df, (shape[0], 1)))


def _root(cov: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return `f` with `f f' = cov`, which may be singular and mix very different `units`."""
    values, vectors = np.linalg.eigh(cov / units / units[:, None])
    return units[:, None] * (vectors * np.sqrt(values.clip(0))) @ vectors.T
