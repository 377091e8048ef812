"""Series with no noise of their own: constants, straight lines, and sums of other columns.

Their likelihood has no maximum, so they are set aside, and forecast by the relation itself.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

_EXACT = 1e-9  # of a series' range
_ROUNDING = 1e-13  # of its size
_SPARE_ROWS = 3  # beyond the number of weights, before a fit that is exact counts as a relation


class Relations(NamedTuple):
    """`y[:, aside] = [1, row, y, exog] @ weights.T`, with no weight on a series set aside."""

    aside: tuple[int, ...]
    weights: np.ndarray  # (len(aside), 2 + m + k)

    @classmethod
    def find(cls, y: np.ndarray, exog: np.ndarray, skipped: Sequence[int] = ()) -> "Relations":
        """Look at each series in turn, so that of collinear ones the last is set aside; but a total
        is set aside in place of its last part, which could go negative as a remainder.

        The series `skipped` take no part in any relation.
        """
        (n, m), k = y.shape, exog.shape[1]
        table = np.column_stack([np.ones(n), np.arange(n), y, exog])
        found: dict[int, np.ndarray] = {}
        regressors, each = list(range(2 + m, 2 + m + k)), [j for j in range(m) if j not in skipped]
        is_new = _is_new(table[:, [0, 1, *regressors, *(2 + j for j in each)]])[2 + k :]
        for j in compress(each, ~is_new):
            others = [2 + i for i in each if i < j and i not in found]
            for columns in ([], [1], others, regressors, [1, *others, *regressors]):
                if (weights := _exact(y[:, j], table, columns)) is not None:
                    has_floor = not (y[:, j] < 0).any()
                    total, weights = _as_a_sum(j, weights, m, found) if has_floor else (j, weights)
                    found[total] = weights
                    break
        found = dict(sorted(found.items()))
        return cls(tuple(found), np.reshape(list(found.values()), (len(found), table.shape[1])))

    def values(self, y: np.ndarray, exog: np.ndarray, first_row: int | np.ndarray) -> np.ndarray:
        """Return the series set aside, `(..., rows, len(aside))`, from all of `(..., rows, m)`.

        `first_row` may also be the number of every row.
        """
        rows, m = y.shape[-2:]
        numbers = first_row if np.ndim(first_row) else first_row + np.arange(rows)
        known = np.column_stack([np.ones(rows), numbers, exog])
        on_known = np.delete(self.weights, np.s_[2 : 2 + m], axis=1)
        result = np.empty((*y.shape[:-1], len(self.aside)))
        for i, (own, on_y) in enumerate(zip(on_known, self.weights[:, 2 : 2 + m], strict=True)):
            result[..., i] = known[:, own != 0] @ own[own != 0]
            result[..., i] += y[..., on_y != 0] @ on_y[on_y != 0]
        return result

    def completed(
        self, y: np.ndarray, exog: np.ndarray, numbers: np.ndarray, *limits: np.ndarray
    ) -> np.ndarray:
        """Return `y` with the series set aside, within their lower and upper `limits`.

        Where one would pass a limit, as the last of some shares may, its parts shrink to fit.
        """
        lower, upper = limits
        for i, j in enumerate(self.aside):
            value, on_y = self.values(y, exog, numbers)[..., i], self.weights[i, 2:][: len(lower)]
            if (excess := (value - value.clip(lower[j], upper[j]))[..., None]).any():
                room = np.where((on_y * excess > 0) & (lower > -np.inf), y - lower, 0)
                reach = (room @ on_y)[..., None]
                y = y - room * np.divide(excess, reach, 0 * reach, where=reach != 0).clip(0, 1)
        aside = list(self.aside)
        y[..., aside] = self.values(y, exog, numbers).clip(lower[aside], upper[aside])
        return y

    def broken(self, y: np.ndarray, exog: np.ndarray, first_row: int) -> np.ndarray:
        """Return which of the series set aside leave their relation in these rows."""
        expected, seen = self.values(y, exog, first_row), y[:, self.aside]
        size = np.fmax.reduce(np.abs(np.vstack([expected, seen])), axis=0, initial=0)
        return (np.abs(expected - seen) > 1e3 * _EXACT * size).any(axis=0)

    def described(self, series: Sequence[str], regressors: Sequence[str]) -> list[str]:
        """Say in a few words what each series set aside is."""
        texts = []
        for j, weights in zip(self.aside, self.weights, strict=True):
            names = ["time", *map(repr, (*series, *regressors))]
            used = [name for name, weight in zip(names, weights[1:], strict=True) if weight]
            kind = (
                f"an exact function of {', '.join(used)}"
                if used
                else f"always {weights[0] + 0.0:g}"
            )
            texts.append(f"{series[j]!r} is {'a straight line' if used == ['time'] else kind}")
        return texts


def _as_a_sum(
    j: int, weights: np.ndarray, m: int, found: dict[int, np.ndarray]
) -> tuple[int, np.ndarray]:
    """If series `j` is one series less some others, return that one, and its weights."""
    on_y = weights[2 : 2 + m]
    total = int(on_y.argmax())
    is_taken = any(earlier[2 + total] for earlier in found.values())
    if (on_y > 0).sum() != 1 or not (on_y < 0).any() or is_taken:
        return j, weights
    turned = -weights / on_y[total]
    turned[[2 + total, 2 + j]] = 0, 1 / on_y[total]
    return total, turned


def _is_new(table: np.ndarray) -> np.ndarray:
    """Return which columns are clearly no function of those before them.

    One factorisation of the complete rows spares a wide table a regression for each series.
    """
    rows, result = table[np.isfinite(table).all(axis=1)], np.zeros(table.shape[1], bool)
    if len(rows):
        sizes = np.abs(np.where(np.isfinite(table), table, 0)).max(axis=0) + 1e-300
        left = np.abs(np.diagonal(np.linalg.qr(rows / sizes, "r")))
        result[: len(left)] = left > 10 * _EXACT * np.sqrt(len(rows))
    return result


def _exact(target: np.ndarray, table: np.ndarray, columns: list[int]) -> np.ndarray | None:
    """Return the weights on all of `table` with which a constant and `columns` give `target`."""
    rows = np.isfinite(target) & np.isfinite(table)[:, columns].all(axis=1)
    if np.isinf(target).any() or rows.sum() < (len(columns) + 1 + _SPARE_ROWS if columns else 1):
        return None
    target, x = target[rows], table[np.ix_(rows, columns)]
    centred, units = x - x[0], np.ptp(x, axis=0)
    units[units == 0] = 1
    slopes = np.linalg.lstsq(centred / units, target - target[0])[0]
    allowed = _EXACT * np.ptp(target) + _ROUNDING * np.abs(target).max()
    slopes = np.where(np.abs(slopes) > allowed, slopes, 0) / units
    if np.abs(target - target[0] - centred @ slopes).max() > allowed:
        return None
    # Sparse series can agree by chance, if few of their rows differ from the usual one.
    unusual = (target != np.median(target)).sum()
    if slopes.any() and unusual < min((slopes != 0).sum() + _SPARE_ROWS, len(target) - 1):
        return None
    weights = np.zeros(table.shape[1])
    weights[0], weights[columns] = target[0] - x[0] @ slopes, slopes
    return weights
