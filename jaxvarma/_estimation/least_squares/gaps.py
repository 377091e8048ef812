"""The missing cells of a VAR, given the others. They are jointly normal, with a banded precision.

A *window* is a row beside the `p` rows before it, and then a 1. The residual is linear in it.
"""

from typing import NamedTuple

import numpy as np

_MOST_PAIRS = 30_000_000


class Filled(NamedTuple):
    """The windows that hold a gap, and the entropy of the gaps, which completes the likelihood."""

    windows: np.ndarray
    entropy: float


class Gaps:
    """Where the missing cells lie in the windows of one series."""

    def __init__(self, windows: np.ndarray, rows: np.ndarray, width: int) -> None:
        """`windows` hold NaN at the gaps, and are those of the `rows`, each `width` wide."""
        self.known = np.nan_to_num(windows)
        self.window, self.place = np.nonzero(np.isnan(windows))
        lag, column = np.divmod(self.place, width)
        cells, self.cell = np.unique(
            (rows[self.window] - lag) * width + column, return_inverse=True
        )
        self.count, sizes = len(cells), np.bincount(self.window)
        if np.square(sizes).sum() > _MOST_PAIRS:
            raise ValueError(f"y has too many gaps for stationary=False: {self.count} cells")
        # Every pair of missing cells that share a window, each way round.
        partners, first = sizes[self.window], (sizes.cumsum() - sizes)[self.window]
        one = np.repeat(np.arange(len(self.cell)), partners)
        other = np.arange(len(one)) - np.repeat(partners.cumsum() - partners - first, partners)
        apart, earlier = self.cell[one] - self.cell[other], self.cell[[one, other]].min(axis=0)
        self.is_lower, self.band = apart >= 0, int(apart.max()) + 1
        self.in_band = np.abs(apart) * self.count + earlier
        self.in_window = self.place[one] * windows.shape[1] + self.place[other]

    def filled(self, white: np.ndarray, rng: np.random.Generator | None = None) -> Filled:
        """Return rows whose cross products are the windows' expected ones; or with `rng`, a draw.

        `white` takes a window to its standardized residual.
        """
        from scipy.linalg import cho_solve_banded, cholesky_banded, solve_banded

        size, terms = white.shape[1], (white.T @ white).ravel()[self.in_window] * self.is_lower
        precision = np.bincount(self.in_band, terms, self.band * self.count)
        root = cholesky_banded(precision.reshape(self.band, -1), lower=True)
        pull = (self.known @ white.T @ white)[self.window, self.place]
        values = -cho_solve_banded((root, True), np.bincount(self.cell, pull))
        if rng is not None:
            upper = np.stack([np.roll(row, k) for k, row in enumerate(root)][::-1])
            values += solve_banded((0, self.band - 1), upper, rng.standard_normal(self.count))
        windows = self.known.copy()
        windows[self.window, self.place] = values[self.cell]
        if rng is None:
            spread = np.bincount(self.in_window, _inverse(root).ravel()[self.in_band], size**2)
            used = np.unique(self.place)
            variances, axes = np.linalg.eigh(spread.reshape(size, size)[np.ix_(used, used)])
            windows = np.pad(windows, ((0, len(used)), (0, 0)))
            windows[-len(used) :, used] = (axes * np.sqrt(variances.clip(0))).T
        return Filled(windows, self.count * (1 + np.log(2 * np.pi)) / 2 - np.log(root[0]).sum())


def _inverse(root: np.ndarray) -> np.ndarray:
    """Return the band of a matrix's inverse, from its banded Cholesky factor (Takahashi)."""
    band, count = root.shape
    found, block = np.zeros((count, band)), np.zeros((band, band))
    slopes, variances = (-root[1:] / root[0]).T, root[0] ** -2
    for i in range(count - 1, -1, -1):
        block[1:, 1:] = block[:-1, :-1]
        block[0, 1:] = block[1:, 0] = block[1:, 1:] @ slopes[i]
        block[0, 0] = variances[i] + slopes[i] @ block[0, 1:]
        found[i] = block[0]
    return found.T
