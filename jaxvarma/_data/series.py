"""A batch of series of different lengths, the NumPy operations on it, and checksums of its cells.

Arrays are `(members, rows, columns)`. One `fit` is a batch of one.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

_MOST_CELLS, _FEWEST_ROWS = 512, 32  # that have checksums of their own
ROUNDING = 1e-14  # the relative change that writing a number as text and reading it may make
_DROPPED_BITS = 16  # of a float's 52
_TINY = 1e-300


class Series(NamedTuple):
    """Data in the user's units. Past a member's length, `y` is NaN and `exog` is zero.

    `exog` may be NaN in a row where all of `y` is.
    """

    y: np.ndarray
    exog: np.ndarray
    lengths: np.ndarray

    @classmethod
    def of(cls, ys: Sequence[np.ndarray], exogs: Sequence[np.ndarray]) -> "Series":
        """Pad `(n, m)` arrays and their `(n, k)` regressors to one length."""
        lengths = np.array([len(y) for y in ys])
        y, exog = (_blank((len(ys), lengths.max(), a[0].shape[1])) for a in (ys, exogs))
        series = cls(y, exog, lengths)
        y[:] = np.nan
        for a, parts in ((y, ys), (exog, exogs)):
            for column, values in zip(np.moveaxis(a, 2, 0), np.concatenate(parts).T, strict=True):
                column[series.live[..., 0]] = values
        return series

    def take(self, members: np.ndarray) -> "Series":
        """Return some of the members."""
        rows = self.lengths[members].max(initial=0)
        return Series(self.y[members, :rows], self.exog[members, :rows], self.lengths[members])

    def resized(self, rows: int, lengths: np.ndarray) -> "Series":
        """Return the first `lengths` rows of each member, padded to `rows`."""
        y, exog = (_blank((len(a), rows, a.shape[2])) for a in self[:2])
        series, most, least = (
            Series(y, exog, lengths),
            lengths.max(initial=0),
            lengths.min(initial=rows),
        )
        y[:, :most], exog[:, :most] = self.y[:, :most], self.exog[:, :most]
        is_past = (np.arange(least, rows) >= lengths[:, None])[..., None]
        for a, padding in ((y, np.nan), (exog, 0)):
            np.copyto(a[:, least:], padding, where=is_past)
        return series

    def followed_by(self, later: "Series") -> "Series":
        """Return a single member with `later` rows added."""
        y, exog = (np.concatenate(pair, axis=1) for pair in zip(self[:2], later[:2], strict=True))
        return Series(y, exog, self.lengths + later.lengths)

    def led_by(self, rows: int) -> "Series":
        """Return the members after so many empty `rows`, which repeat the first regressors."""
        if rows == 0:
            return self
        before = ((0, 0), (rows, 0), (0, 0))
        y = np.pad(self.y, before, constant_values=np.nan)
        exog = np.concatenate([self.exog[:, :1].repeat(rows, axis=1), self.exog], axis=1)
        return Series(y, exog, self.lengths + rows)

    @property
    def live(self) -> np.ndarray:
        """Which rows are not padding, `(members, rows, 1)`."""
        return (np.arange(self.y.shape[1], dtype="i4") < self.lengths.astype("i4")[:, None])[
            ..., None
        ]

    @property
    def gaps(self) -> np.ndarray:
        """Which cells are missing."""
        return np.isnan(self.y) & self.live


def _blank(shape: tuple[int, int, int]) -> np.ndarray:
    """Return zeros that lie in memory by columns. NumPy is many times faster along those."""
    return np.zeros((shape[0], shape[2], shape[1])).mT


def bucket(rows: int) -> int:
    """Round a length up, so that nearby lengths share one compiled program."""
    power = max(256, 1 << (int(rows) - 1).bit_length())
    return power * 3 // 4 if power > 512 and rows <= power * 3 // 4 else power


def column_bucket(count: int) -> int:
    """Round a number of unknown cells up, for the same reason."""
    return count and max(2, 1 << (int(count) - 1).bit_length())


def with_rows(a: np.ndarray, rows: int) -> np.ndarray:
    """Cut the time axis to `rows`, or extend it with zeros."""
    result = np.zeros((len(a), rows, *a.shape[2:]), a.dtype)
    result[:, : a.shape[1]] = a[:, :rows]
    return result


def difference(a: np.ndarray, lags: tuple[int, ...]) -> np.ndarray:
    """Difference along time, dropping the rows that are used up."""
    for lag in lags:
        a = a[:, lag:] - a[:, :-lag]
    return a


def first_observed(y: np.ndarray) -> np.ndarray:
    """Return each column's first number, `(members, 1, m)`."""
    return np.take_along_axis(y, np.isnan(y).argmin(axis=1)[:, None], axis=1)


def interpolated(values: np.ndarray, live: np.ndarray) -> np.ndarray:
    """Return `values` with straight lines across their gaps, and zeros in the padding."""
    filled, gaps = np.where(live, values, 0), np.isnan(values) & live
    for member, column in zip(*np.nonzero(gaps.any(axis=1)), strict=True):
        own = values[member, :, column]
        seen = np.flatnonzero(~np.isnan(own) & live[member, :, 0])
        missing = np.flatnonzero(gaps[member, :, column])
        filled[member, missing, column] = np.interp(missing, seen, own[seen])
    return filled


def indicators(gaps: np.ndarray, columns: int) -> np.ndarray:
    """Return `(members, rows, columns, m)`: a column for each gap in turn, 1 at its cell."""
    result = np.zeros((*gaps.shape[:2], columns, gaps.shape[2]))
    if columns:
        member, row, variable = np.nonzero(gaps)
        turn = np.arange(len(member)) - np.searchsorted(member, member)
        result[member, row, turn, variable] = 1
    return result


class Digests(NamedTuple):
    """Checksums, by which a fit without its data tells a repeated row from a revised one.

    The columns are the series and then the regressors.
    """

    latest: np.ndarray  # (rows, columns): a checksum for each cell of the last rows
    earlier: np.ndarray  # (columns,): the sum of those of all the rows before

    @classmethod
    def of(cls, cells: np.ndarray) -> "Digests":
        """Return the digests of a whole table."""
        none = np.zeros((0, cells.shape[1]), np.uint32)
        return cls(none, none.sum(axis=0, dtype=np.uint32)).followed_by(cells, 0)

    def followed_by(self, cells: np.ndarray, length: int) -> "Digests":
        """Return the digests after the `cells` that follow `length` rows."""
        sums = np.concatenate([self.latest, _checksums(cells, length + np.arange(len(cells)))])
        first = max(len(sums) - max(_FEWEST_ROWS, _MOST_CELLS // sums.shape[1]), 0)
        return Digests(sums[first:], self.earlier + sums[:first].sum(axis=0, dtype=np.uint32))

    def compared(
        self, cells: np.ndarray, rows: np.ndarray, length: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return which `cells` of these `rows` differ from those seen, and which cannot be checked.

        The earlier rows can be checked only all together.
        """
        first, differs = length - len(self.latest), np.zeros(cells.shape, bool)
        is_late = rows >= first
        kept, late = self.latest[rows[is_late] - first], cells[is_late]
        nearby = [_checksums(late * (1 + e), rows[is_late]) for e in (-ROUNDING, ROUNDING)]
        differs[is_late] = (np.array(nearby) != kept).all(axis=0)
        total = _checksums(cells[~is_late], rows[~is_late]).sum(axis=0, dtype=np.uint32)
        return differs, ~is_late[:, None] & (total != self.earlier)


def _checksums(cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Mix each rounded number with its row, by the last stage of the SplitMix64 generator."""
    bits = np.ascontiguousarray(np.where(np.isnan(cells), np.inf, cells + 0.0)).view(np.uint64)
    z = (bits + (1 << _DROPPED_BITS - 1) >> _DROPPED_BITS) + (
        rows.astype(np.uint64)[:, None] + 1
    ) * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        z = (z ^ z >> shift) * factor
    return (z >> 32).astype(np.uint32)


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
