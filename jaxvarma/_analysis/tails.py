"""The level of an interval, and the normal scores of t residuals."""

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


def normal_scores(standardized: np.ndarray, df: float) -> np.ndarray:
    """Stretch each row of t residuals, NaN at a gap, so that they are standard normal."""
    if np.isinf(df):
        return standardized
    from scipy.special import chdtri, fdtrc, ndtri

    cells = np.maximum((~np.isnan(standardized)).sum(axis=1), 1)
    squares = np.maximum(np.nansum(standardized**2, axis=1), 1e-300)
    tail = np.maximum(fdtrc(cells, df, squares / cells * df / (df - 2)), 1e-300)
    # The first is the second for one cell, and many times faster.
    normal = ndtri(tail / 2) ** 2 if standardized.shape[1] == 1 else chdtri(cells, tail)
    return standardized * np.sqrt(normal / squares)[:, None]
