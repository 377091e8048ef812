"""Quick statistics of one series: its seasons, its persistence and its drift."""

import math
from typing import NamedTuple

import numpy as np

_TINY = 1e-300


class Seasons(NamedTuple):
    """How much of a detrended series its seasonal means explain, and whether chance could."""

    strength: float
    p_value: float
    adjusted: np.ndarray  # the series, less those means


def seasons(x: np.ndarray, period: int) -> Seasons:
    """Take out a centred moving average, and test the means by season with Fisher's F."""
    from scipy.special import fdtrc

    weights = np.ones(period + 1 - period % 2)
    weights[[0, -1]] = 1 if period % 2 else 0.5
    half, season = len(weights) // 2, np.arange(len(x)) % period
    detrended = x[half:-half] - np.convolve(x, weights / period, "valid")
    inner, n = season[half:-half], len(detrended)
    means = np.bincount(inner, detrended) / np.bincount(inner)
    within = np.sum((detrended - means[inner]) ** 2) + _TINY
    total = np.sum((detrended - detrended.mean()) ** 2) + _TINY
    noise = within / (n - period)
    ratio = max(total - within, 0) / (period - 1) / noise
    strength = 1 - noise / (total / (n - 1))
    return Seasons(strength, float(fdtrc(period - 1, n - period, ratio)), x - means[season])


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
