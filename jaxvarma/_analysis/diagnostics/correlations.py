"""Sample correlations by lag, of series that may have gaps.

In every matrix the row is a series now and the column a series earlier, as in `phi`.
"""

from typing import NamedTuple

import numpy as np

from ..._core.boundary import checked_count
from ..text import WIDTH

_MOST_CELLS = 10**7


class LagMatrices(NamedTuple):
    """`(lags, m, m)` arrays: `[k, i, j]` pairs series `i` with series `j`, `k + 1` rows earlier.

    Both are NaN where the data are too few.
    """

    value: np.ndarray
    stderr: np.ndarray

    @property
    def signs(self) -> np.ndarray:
        """`+` or `-` beyond two standard errors, `.` within them, and `?` for NaN."""
        value, reach = self.value, 2 * self.stderr
        return np.select([value > reach, value < -reach, abs(value) <= reach], [*"+-."], "?")


def checked_lags(lags: int, rows: int, m: int, what: str) -> int:
    """Return a number of lags that `rows` rows of `what` can supply."""
    lags = checked_count("lags", lags, 1)
    if lags >= rows:
        raise ValueError(f"lags is {lags}, but must be less than the {rows} rows of {what}")
    if lags * m * m > _MOST_CELLS:
        raise ValueError(f"lags is {lags}, and the limit for {m} series is {_MOST_CELLS // m**2}")
    return lags


def usual_lags(rows: int, m: int) -> int:
    """Return `10 log10(rows / m)`, and at least 10."""
    return max(10, int(10 * np.log10(rows / m)))


def trimmed(values: np.ndarray) -> np.ndarray:
    """Drop the empty rows at both ends."""
    filled = np.flatnonzero(~np.isnan(values).all(axis=1))
    return values[filled[0] : filled[-1] + 1] if len(filled) else values[:0]


def standardize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return columns of mean 0 and variance 1, with zeros in the gaps, and their former spread."""
    seen = ~np.isnan(values)
    counts, z = seen.sum(axis=0), np.where(seen, values, 0)
    z -= z.sum(axis=0) / counts
    z *= seen
    size = np.abs(z).max(axis=0)  # Squares of very large or small numbers would be lost.
    z /= size
    spread = np.sqrt(np.einsum("ti,ti->i", z, z) / counts)
    z /= spread
    return z, size * spread


def lagged_sums(z: np.ndarray, lags: int) -> np.ndarray:
    """Return `sum_t z(t) z(t-l)'` for `l = 1..lags`."""
    return np.array([z[lag:].T @ z[:-lag] for lag in range(1, lags + 1)])


def pair_counts(seen: np.ndarray, lags: int) -> np.ndarray:
    """Return how many observed products each of the `lagged_sums` holds."""
    n, m = seen.shape
    if seen.all():
        return (n - np.arange(1.0, lags + 1))[:, None, None] * np.ones((m, m))
    return lagged_sums(seen.astype(float), lags)


def effective_rows(pairs: np.ndarray) -> np.ndarray:
    """Return the divisor of each sum: its pairs plus its lag, which is `n` without gaps."""
    return np.where(pairs > 0, pairs + np.arange(1, len(pairs) + 1)[:, None, None], np.nan)


def cross_correlation(z: np.ndarray, pairs: np.ndarray) -> LagMatrices:
    """Return the correlations of standardized `z`, with the standard errors of white noise."""
    rows = effective_rows(pairs)
    return LagMatrices(np.clip(lagged_sums(z, len(pairs)) / rows, -1, 1), rows**-0.5)


def sign_table(matrices: LagMatrices, names: tuple[str, ...]) -> list[str]:
    """Lay the matrices of signs side by side, under their lags."""
    signs, margin = matrices.signs, max(3, *map(len, names))
    width = max(len(names), len(str(len(signs)))) + 2
    across, lines = max(1, (WIDTH - margin) // width), []
    for first in range(0, len(signs), across):
        part = signs[first : first + across]
        rows = [("lag", [str(first + k + 1) for k in range(len(part))])]
        rows += [(name, ["".join(row) for row in part[:, i]]) for i, name in enumerate(names)]
        lines += [name.ljust(margin) + "".join(c.rjust(width) for c in row) for name, row in rows]
        lines.append("")
    return lines


SIGN_KEY = [
    "Rows are the series now; a matrix's columns are the same series, that many rows earlier.",
    "+ and - are beyond two standard errors, . is within them, and ? has too few data.",
]
