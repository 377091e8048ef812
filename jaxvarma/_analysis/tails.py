"""How far intervals reach, and what residuals should look like, for normal or t shocks."""

from numbers import Real
from statistics import NormalDist

import numpy as np


def check_level(level: float) -> None:
    """Raise unless `level` can be the probability of an interval."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")


def normal_quantile(level: float) -> float:
    """Return how many standard errors a two-sided interval of this `level` reaches."""
    check_level(level)
    return NormalDist().inv_cdf((1 + level) / 2)


def forecast_quantile(level: float, df: np.ndarray, variance: np.ndarray) -> np.ndarray | float:
    """The same for forecast errors of `variance`, `(members, steps, m)`, from shocks with `df`."""
    if np.isinf(df).all():
        return normal_quantile(level)
    from scipy.special import stdtrit

    check_level(level)
    matched, scale = stretched_t(df, variance)
    return stdtrit(matched, (1 + level) / 2) * scale


def stretched_t(df: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the degrees of freedom of those errors, and their scale in standard errors.

    One step ahead the error is t. Later it is a sum of `f` equal t's, in effect, and nearer the
    normal. The stretched t that stands for it has powers of `f` fitted to simulated sums: its
    coverage is within 0.01 of any level from 0.8 up.
    """
    parts = np.diff(variance / variance[:, :1], axis=1, prepend=0).clip(0)
    terms, df = parts.cumsum(axis=1) ** 2 / (parts**2).cumsum(axis=1), df[:, None, None]
    g = 1 - 2 / df
    scatter = 1 - 2 / df / terms ** (0.74 * g + 0.31 * g**2)
    matched = df * terms ** (0.16 + 0.51 * g + 0.34 * g**2)
    return matched, np.sqrt(scatter)


def normal_scores(standardized: np.ndarray, df: float) -> np.ndarray:
    """Stretch each row of t residuals, NaN at a gap, so that they are standard normal."""
    if np.isinf(df):
        return standardized
    from scipy.special import chdtri, fdtrc

    cells = np.maximum((~np.isnan(standardized)).sum(axis=1), 1)
    squares = np.maximum(np.nansum(standardized**2, axis=1), 1e-300)
    tail = fdtrc(cells, df, squares / cells * df / (df - 2))
    return standardized * np.sqrt(chdtri(cells, np.maximum(tail, 1e-300)) / squares)[:, None]
