"""The size of one series' errors: by the slot of the calendar, after gaps, and over time."""

import math

import numpy as np

from .arima import filtered

LEAST_VARIANCE = 1e-14  # of a series' own variance
# The pairs (arch, garch) that are tried, from a slow drift in the variance to short bursts.
_GARCH = (
    (0.02, 0.975),
    (0.05, 0.94),
    (0.1, 0.88),
    (0.1, 0.898),
    (0.2, 0.795),
    (0.1, 0.7),
    (0.2, 0.75),
    (0.2, 0.4),
    (0.35, 0.5),
)
_GARCH_GAIN = 5.0  # in the log-likelihood, for it to count
_BACKCAST = 30  # rows, whose variance the candidates start from


def robust_weights(errors: np.ndarray, seen: np.ndarray, df: float) -> tuple[np.ndarray, float]:
    """Return each error's precision as a t law weighs it, and their log-likelihood under that law.

    An infinite `df` gives the normal law. Constants that depend on `df` alone are left out.
    """
    squares, count = errors**2 * seen, max(seen.sum(), 1)
    variance = squares.sum() / count + LEAST_VARIANCE
    if df == math.inf:
        return seen / variance, -count * math.log(variance) / 2
    for _ in range(4):
        weights = seen * (df + 1) / (df + squares / variance)
        variance = weights @ squares / (weights.sum() + 1e-300) + LEAST_VARIANCE
    misfit = (df + 1) * np.log1p(squares / (variance * df)).sum()
    return weights / variance, -(misfit + count * math.log(variance)) / 2


def by_slot(errors: np.ndarray, seen: np.ndarray, slots: np.ndarray, count: int) -> np.ndarray:
    """Return each slot's relative size of error, shrunk toward 1 as far as noise could explain."""
    if not (sizes := np.abs(errors[seen])).size:
        return np.ones(count)
    sizes, slots = np.minimum(sizes / (sizes.mean() + 1e-300), 8), slots[seen]
    rows = np.bincount(slots, minlength=count)
    means = np.bincount(slots, sizes, count) / rows.clip(1)
    spare = len(sizes) - (rows > 0).sum()
    if spare < len(sizes) / 2 or not means.any():
        return np.ones(count)
    noise = (np.square(sizes - means[slots]).sum() / spare / np.mean(means[slots] ** 2) + 1e-9) / (
        rows.clip(1)
    )
    logs = np.log(means.clip(0.02)) * (rows > 0)
    signal = max(logs[rows > 0].var() - noise[rows > 0].mean(), 0)
    scales = np.exp(logs * signal / (signal + noise))
    return scales / math.sqrt(np.mean(scales[slots] ** 2))


def rows_unseen(missing: np.ndarray, before: np.ndarray | int = 0) -> np.ndarray:
    """Return how many rows in a row are `missing` just before each row, and after the last."""
    shape = (1, *missing.shape[1:])
    number = np.arange(1, len(missing) + 1).reshape(-1, *[1] * (missing.ndim - 1))
    first = np.broadcast_to(-np.asarray(before), shape)
    marks = np.concatenate([first, np.where(missing, first, number)])
    return np.concatenate([0 * number[:1], number]) - np.maximum.accumulate(marks)


def variance_path(squares: np.ndarray, arch: float, garch: float, first: float = 1.0) -> np.ndarray:
    """Return a GARCH(1,1)'s variance in each row and after the last, over the long-run one.

    `squares` are in the same unit. A gap is NaN, and counts as the long-run variance.
    """
    excess = np.concatenate([[first - 1], arch * np.nan_to_num(squares - 1)])
    return 1 + filtered(np.ones(1), np.array([1, -garch]), excess)


def choose_garch(errors: np.ndarray, seen: np.ndarray, needed: bool) -> tuple[float, float]:
    """Return the most likely `(arch, garch)`; zeros if it gains little, unless it is `needed`."""
    squares = np.where(seen, errors**2 / (np.mean(errors[seen] ** 2) + 1e-300), np.nan)
    first = max(squares[seen][1:_BACKCAST].mean(), 0.05) if seen.sum() > 1 else 1.0

    def loglike(pair: tuple[float, float]) -> float:
        variances = variance_path(squares, *pair, first if pair[0] else 1.0)[:-1]
        own = robust_weights(errors / np.sqrt(variances), seen, 5)[1]
        return own - np.log(variances[seen]).sum() / 2

    values = [loglike(pair) for pair in _GARCH]
    is_worth_it = needed or max(values) > loglike((0, 0)) + _GARCH_GAIN
    return _GARCH[np.argmax(values)] if is_worth_it else (0.0, 0.0)
