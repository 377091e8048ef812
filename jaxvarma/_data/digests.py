"""Checksums of cells, by which a fit without its data tells a repeated row from a revised one."""

from typing import NamedTuple

import numpy as np

_MOST_CELLS, _FEWEST_ROWS = 512, 32  # that have checksums of their own
ROUNDING = 1e-14  # the relative change that writing a number as text and reading it may make
_DROPPED_BITS = 16  # of a float's 52


class Digests(NamedTuple):
    """The columns are the series and then the regressors."""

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
