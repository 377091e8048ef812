"""Two forecasts that any model should beat: the mean so far, and the last value."""

import numpy as np


def baselines(
    y: np.ndarray, firsts: np.ndarray, origins: np.ndarray, steps: int
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each one's forecasts and standard errors, which broadcast to `(origins, steps, m)`.

    A forecast sees the rows from its entry of `firsts` up to its origin.
    """
    rows = np.arange(len(y))[:, None]
    last_seen = np.maximum.accumulate(np.where(np.isnan(y), -1, rows))
    latest, before = last_seen[origins - 1], last_seen[:-1].clip(0)
    last = np.where(latest < firsts[:, None], np.nan, np.take_along_axis(y, latest, axis=0))
    shift = y[np.isnan(y).argmin(axis=0), np.arange(y.shape[1])]  # keeps the digits of a high level
    mean, squares = (_running_mean((y - shift) ** k, firsts, origins) for k in (1, 2))
    spread = np.sqrt(np.maximum(squares - mean**2, 0))
    per_row = (y[1:] - np.take_along_axis(y, before, axis=0)) ** 2 / (rows[1:] - before)
    jumps = _running_mean(per_row, firsts, origins - 1)  # across gaps too, as for a quarterly sum
    age = origins[:, None, None] + np.arange(steps)[:, None] - latest[:, None]
    return {
        "mean": ((mean + shift)[:, None], spread[:, None]),
        "last": (last[:, None], np.sqrt(jumps[:, None] * age)),
    }


def _running_mean(values: np.ndarray, firsts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    def between(terms: np.ndarray) -> np.ndarray:
        sums = np.pad(terms.cumsum(axis=0), ((1, 0), (0, 0)))
        return sums[stops] - sums[firsts]

    counts = between(~np.isnan(values))
    return np.where(counts > 0, between(np.nan_to_num(values)) / np.maximum(counts, 1), np.nan)
