"""Forecasts that any model should beat: the mean so far, the last value, and the last season's.

Each sees the rows from its entry of `firsts` up to its origin.
"""

import numpy as np


def baselines(
    y: np.ndarray, firsts: np.ndarray, origins: np.ndarray, steps: int, period: int
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each one's forecasts and standard errors, which broadcast to `(origins, steps, m)`."""
    shift = y[np.isnan(y).argmin(axis=0), np.arange(y.shape[1])]  # keeps the digits of a high level
    mean, squares = (_running_mean((y - shift) ** k, firsts, origins) for k in (1, 2))
    spread = np.sqrt(np.maximum(squares - mean**2, 0))
    found = {"mean": ((mean + shift)[:, None], spread[:, None])}
    found["last"] = _random_walk(y, firsts, origins, steps, 1)
    if period > 1:
        found["season"] = _random_walk(y, firsts, origins, steps, period)
    return found


def naive_errors(y: np.ndarray, firsts: np.ndarray, origins: np.ndarray, lag: int) -> np.ndarray:
    """Return the mean absolute change over `lag` rows, `(origins, m)`: the unit of the MASE."""
    size = _running_mean(np.abs(y[lag:] - y[:-lag]), firsts, origins - lag)
    return np.where(size > 0, size, np.nan)


def _random_walk(
    y: np.ndarray, firsts: np.ndarray, origins: np.ndarray, steps: int, lag: int
) -> tuple[np.ndarray, np.ndarray]:
    """Repeat the latest value that lies a multiple of `lag` rows back."""
    (n, m), ahead = y.shape, np.arange(steps)
    rows, columns = np.arange(n)[:, None], np.arange(m)
    seen = np.pad(np.where(np.isnan(y), -1, rows), ((0, -n % lag), (0, 0)))
    last_seen = np.maximum.accumulate(seen.reshape(-1, lag, m)).reshape(-1, m)[:n]
    latest, before = last_seen[origins[:, None] + ahead % lag - lag], last_seen[:-lag]
    values = np.where(latest < firsts[:, None, None], np.nan, y[latest, columns])
    per_row = (y[lag:] - y[before, columns]) ** 2 / (rows[lag:] - before)  # across gaps too
    variance = _running_mean(np.where(before < 0, np.nan, per_row), firsts, origins - lag)
    age = (origins[:, None] + ahead)[..., None] - latest
    return values, np.sqrt(variance[:, None] * age)


def _running_mean(values: np.ndarray, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    def between(terms: np.ndarray) -> np.ndarray:
        sums = np.pad(terms.cumsum(axis=0), ((1, 0), (0, 0)))
        return sums[stops] - sums[firsts]

    counts = between(~np.isnan(values))
    return np.where(counts > 0, between(np.nan_to_num(values)) / np.maximum(counts, 1), np.nan)
