"""Quick statistics of one series: its persistence and its drift."""

import math

import numpy as np

_TINY = 1e-300


def autocorrelation(x: np.ndarray) -> float:
    """Return the autocorrelation at lag 1."""
    x = x - x.mean()
    return float(x[1:] @ x[:-1] / (x @ x + _TINY))


def kpss(x: np.ndarray) -> float:
    """Return Kwiatkowski, Phillips, Schmidt and Shin's statistic against a constant level.

    The long-run variance has Bartlett's weights, over `3 sqrt(n) / 13` lags. It is at least that
    of an AR(1), without which the test would often reject for a stationary one.
    """
    x, lags = x - x.mean(), int(3 * math.sqrt(len(x)) / 13)
    products = [(1 - k / (lags + 1)) * (x[k:] @ x[:-k]) for k in range(1, lags + 1)]
    r = autocorrelation(x)
    long_run = max(x @ x + 2 * sum(products), x @ x * (1 + r) / (1 - r))
    return float(np.sum(x.cumsum() ** 2) / len(x) / (long_run + _TINY))


def drift_ratio(x: np.ndarray) -> float:
    """Return the mean change over its standard error, were the changes independent."""
    changes = np.diff(x)
    return float(abs(changes.mean()) * math.sqrt(len(changes)) / (changes.std() + _TINY))
