"""The equation of `method="multistep"` over a few later rows, as one triangular system.

With the rows stacked, `A u = M a + what the memory carries`. For a short horizon, solving that once
is many times faster than taking every path through the rows one at a time.
"""

from functools import cached_property

import numpy as np

from ..._estimation.multistep.recursion import Equation, Memory

_MOST_CELLS = 256  # rows times series, beyond which the recursion is as fast


class Unrolled:
    """An `equation` over so many `rows`."""

    def __init__(self, equation: Equation, rows: int) -> None:
        self.equation, self.rows, self.m = equation, rows, len(equation.sigma)
        self.is_short = rows * self.m <= _MOST_CELLS

    def predict(self, memory: Memory, steps: int) -> np.ndarray:
        """Return the `(steps, m)` rows that follow `memory` with no shocks; `steps <= rows`."""
        e, first, zeros = self.equation, len(memory.values), np.zeros((steps, self.m))
        if not self.is_short:
            return e.predict(memory, zeros * np.nan)[0][first:]
        u, a = (np.concatenate([past, zeros]) for past in (memory.values, memory.shocks))
        times = first + np.arange(steps)[:, None]
        carried = np.einsum("lij,tlj->ti", e.ar, u[times - e.ar_lags])
        carried -= np.einsum("li,tli->ti", e.ma, a[times - e.ma_lags])
        return (self._inverse[: zeros.size, : zeros.size] @ carried.ravel()).reshape(zeros.shape)

    def respond(self, shocks: np.ndarray) -> np.ndarray:
        """Return what `(rows, m, paths)` shocks add to the series."""
        e = self.equation
        if not self.is_short:
            return e.respond(shocks)
        responses = self._inverse @ self._stacked(e.ma_lags, e.ma[..., None] * np.eye(self.m))
        return (responses @ shocks.reshape(len(responses), -1)).reshape(shocks.shape)

    @cached_property
    def _inverse(self) -> np.ndarray:
        """The transpose needs no pivots, so zeros stay exact whatever the series' units."""
        return np.linalg.inv(self._stacked(self.equation.ar_lags, self.equation.ar).T).T

    def _stacked(self, lags: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """Return the matrix that applies `I - sum matrices[i] B^lags[i]` to the stacked rows."""
        by_lag, times = np.zeros((2 * self.rows, self.m, self.m)), np.arange(self.rows)
        by_lag[0], by_lag[lags[lags < self.rows]] = np.eye(self.m), -matrices[lags < self.rows]
        return by_lag[times[:, None] - times].swapaxes(1, 2).reshape(self.rows * self.m, -1)
