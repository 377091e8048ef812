"""Sample correlations and autoregressions by lag, of series with gaps, to guess orders from.

In every matrix the row is a series now and the column a series earlier, as in `phi`.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.params import checked_count
from .._core.sizes import LARGEST_STATE
from .._data.labels import check_cells
from .text import WIDTH, ChiSquare, Report, aligned, chi_square

_MOST_CELLS = 10**7
SIGN_KEY = [
    "Rows are the series now; a matrix's columns are the same series, that many rows earlier.",
    "+ and - are beyond two standard errors, . is within them, and ? has too few data.",
]
_CHUNK = 4096  # rows
_MOST_GROWTH = 1e5  # of a sum of squares in one step, which multiplies the rounding error
_SINGULAR = 1e-11  # of a column's length
_MOST_UNASKED = 24  # lags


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


def partial_lag_correlation(present: np.ndarray, lagged: np.ndarray) -> np.ndarray:
    """Return Heyse and Wei's matrices from the correlations at lag 0 and at lags 1, 2, ...

    Each correlates `y(t)` with `y(t-l)` once both are regressed on the rows between them.
    Whittle's recursion carries those two regressions, forward and backward in time.
    """
    m, result = len(present), np.full_like(lagged, np.nan)
    forward = backward = np.zeros((0, m, m))
    forward_cov = backward_cov = present
    for k in range(len(lagged)):
        if np.linalg.eigvalsh([forward_cov, backward_cov]).min() < _SINGULAR:
            break
        cross = lagged[k] - (forward @ lagged[:k][::-1]).sum(axis=0)
        result[k] = cross / np.sqrt(np.outer(np.diag(forward_cov), np.diag(backward_cov)))
        a, b = np.linalg.solve(backward_cov, cross.T).T, np.linalg.solve(forward_cov, cross).T
        forward, backward = (
            np.concatenate([forward - a @ backward[::-1], a[None]]),
            np.concatenate([backward - b @ forward[::-1], b[None]]),
        )
        forward_cov, backward_cov = forward_cov - a @ cross.T, backward_cov - b @ cross
    return result


def regressions(
    z: np.ndarray, complete: np.ndarray, spread: np.ndarray, lags: int
) -> tuple[LagMatrices, LagMatrices, tuple[ChiSquare, ...]]:
    """Fit a VAR with a constant of each order up to `lags` to `z`, the series over `spread`.

    Return the coefficients, the partial correlations and the test of each one's last lag.
    """
    m = z.shape[1]
    value, stderr, correlation, noise = np.full((4, lags, m, m), np.nan)
    statistics = np.full(lags, np.nan)
    for order, rows, r in _triangles(z, complete, lags):
        spare, k = rows - 1 - order * m, order - 1
        if spare < m or (abs(np.diag(r)) <= _SINGULAR * np.linalg.norm(r, axis=0)).any():
            continue
        last, explained, left = r[-2 * m : -m, -2 * m : -m], r[-2 * m : -m, -m:], r[-m:, -m:]
        inverse, before = np.linalg.inv(last), r[-2 * m :, -m:]
        value[k] = (inverse @ explained).T
        stderr[k] = np.outer(_lengths(left), _lengths(inverse.T)) / np.sqrt(spare)
        correlation[k] = explained.T @ last / np.outer(_lengths(before), _lengths(last))
        noise[k] = rows**-0.5
        shrinkage = _log_volume(_triangle(before)) - _log_volume(left)
        statistics[k] = (spare - 0.5) * shrinkage  # Tiao and Box's M, with Bartlett's factor
    units = spread[:, None] / spread
    tests = tuple(chi_square(statistic, m * m) for statistic in statistics)
    return LagMatrices(value * units, stderr * units), LagMatrices(correlation, noise), tests


def _lengths(columns: np.ndarray) -> np.ndarray:
    return np.linalg.norm(columns, axis=0)


def _log_volume(triangle: np.ndarray) -> float:
    return 2 * np.log(abs(np.diag(triangle))).sum()


def _triangle(matrix: np.ndarray) -> np.ndarray:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def _absorb(r: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return the `R` of `r` stacked on `rows`.

    Where the rows so far whiten the new ones well, `chol(I + w'w)' r` with `w = rows r^-1` is
    accurate, and products are much quicker than reflections.
    """
    if len(rows) > len(r) == r.shape[1]:
        with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            w = rows @ np.linalg.inv(r)
            gram = np.eye(len(r)) + w.T @ w
            if np.trace(gram) < _MOST_GROWTH:
                return np.linalg.cholesky(gram).T @ r
    return _triangle(np.vstack([r, rows]))


def _triangles(
    z: np.ndarray, complete: np.ndarray, lags: int
) -> Iterator[tuple[int, int, np.ndarray]]:
    """Yield each order `l`, its number of rows, and the `R` of `[1, z(t-1), .., z(t-l), z(t)]`.

    Only rows without a gap count. Going down an order drops a block of columns from `R` and adds
    the rows that have just that many complete rows before them, so each row is visited once.
    """
    n, m = z.shape
    lags, times = min(lags, n // (m + 1)), np.arange(n)  # A higher order has too few rows.
    depth = np.minimum(times - 1 - np.maximum.accumulate(np.where(complete, -1, times)), lags)
    r, rows = np.zeros((0, 1 + (lags + 1) * m)), 0
    for order in range(lags, 0, -1):
        new, back = np.flatnonzero(depth == order), np.roll(np.arange(order + 1), -1)
        for first in range(0, max(len(new), 1), _CHUNK):
            part = new[first : first + _CHUNK]
            window = z[part[:, None] - back].reshape(len(part), len(back) * m)
            r = _absorb(r, np.c_[np.ones(len(part)), window])
        rows += len(new)
        yield order, rows, r
        r = np.delete(r, slice(-2 * m, -m), axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class Identification(Report):
    """What `identify` returns. It prints as tables of `+`, `.` and `-`."""

    series: tuple[str, ...]
    nobs: int
    cross_correlation: LagMatrices
    partial_lag_correlation: LagMatrices
    partial_autoregression: LagMatrices
    order_tests: tuple[ChiSquare, ...]  # `[k]`: that the last matrix of a VAR(k + 1) is zero

    def _lines(self) -> list[str]:
        tables = {
            "Cross-correlations: an MA(q) has none after lag q": self.cross_correlation,
            "Partial lag correlations: an AR(p) has none after lag p": self.partial_lag_correlation,
            "Partial autoregressions: an AR(p) has none after lag p": self.partial_autoregression,
        }
        lines = [f"{len(self.series)} series, {self.nobs} rows", ""]
        for heading, matrices in tables.items():
            lines += [heading, *sign_table(matrices, self.series)]
        cells = [["lag", "statistic", "df", "p"]] + [
            [str(lag), f"{test.statistic:.2f}", str(test.df), f"{test.p_value:.3f}"]
            for lag, test in enumerate(self.order_tests, 1)
            if not np.isnan(test.statistic)
        ]
        heading = "Tests that the partial autoregression matrix is zero"
        return [*lines, *SIGN_KEY, *(["", heading, *aligned(cells)] if cells[1:] else [])]


def sample_statistics(
    values: np.ndarray, names: tuple[str, ...], lags: int | None
) -> Identification:
    """See `identify`."""
    check_cells(values, names, "y", True)
    for name, column in zip(names, values.T, strict=True):
        observed = column[~np.isnan(column)]
        if len(observed) < 3:
            raise ValueError(f"column {name!r} of y has {len(observed)} numbers, and needs 3")
        if observed.min() == observed.max():
            raise ValueError(f"column {name!r} of y is constant, so it has no correlations")
    values = trimmed(values)
    (n, m), seen = values.shape, ~np.isnan(values)
    if lags is None:
        lags = max(1, min(usual_lags(n, m), _MOST_UNASKED, n // 4, LARGEST_STATE // m))
    lags = checked_lags(lags, n, m, "y")
    if lags * m > LARGEST_STATE:
        raise ValueError(f"lags times the number of series must be at most {LARGEST_STATE}")
    z, spread = standardize(values)
    cross = cross_correlation(z, pair_counts(seen, lags))
    autoregression, partial, tests = regressions(z, seen.all(axis=1), spread, lags)
    # Correlations over different pairs need not fit together, so gaps call for the regressions.
    if seen.all():
        value = partial_lag_correlation(z.T @ z / n, cross.value)
        partial = LagMatrices(value, np.where(np.isnan(value), np.nan, cross.stderr))
    nobs = int(seen.any(axis=1).sum())
    return Identification(names, nobs, cross, partial, autoregression, tests)
