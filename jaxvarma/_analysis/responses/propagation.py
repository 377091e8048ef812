"""Impulse responses and variance shares of many parameter vectors at once, in NumPy.

Vectors `x` are `(count, size)`, and `impact` is `(count, m, k)`: the effect of each of `k` shocks
in its own row. The arithmetic is rational, so a complex step gives exact slopes.
"""

from typing import NamedTuple

import numpy as np

from ..._core.boundary import checked_flag
from ..._model.lag_algebra import response
from ..._model.model import Model
from ..._model.structure import AR_KEYS, MA_KEYS, Structure

_MOST_CELLS = 4_000_000
_CACHED_NUMBERS = 2**16  # The lag coefficients of one batch stay in the processor's cache.


def series_response(
    s: Structure, x: np.ndarray, levels: bool, shocks: np.ndarray, rows: int
) -> np.ndarray:
    """Return the `response` of the `levels`, or else of the differences, to rows of `shocks`."""
    ar, ma = s.multiplied(x, AR_KEYS), s.multiplied(x, MA_KEYS)
    return response(s.with_differences(ar, x) if levels else ar, ma, shocks, rows)


class ResponseRequest(NamedTuple):
    """What is asked about some shocks: `rows` of their responses, or of their variance shares."""

    s: Structure
    rows: int
    levels: bool
    kind: str = "responses"  # or "cumulative", or "shares"

    @classmethod
    def checked(cls, model: Model, rows: int, levels: bool, kind: str) -> "ResponseRequest":
        """Return the outcome for a user's arguments."""
        s = model.structure
        if rows * s.m**2 > _MOST_CELLS:
            raise ValueError(f"steps must be below {_MOST_CELLS // s.m**2} for {s.m} series")
        return cls(s, rows, checked_flag("levels", levels) or model.form.in_levels, kind)

    @property
    def batch(self) -> int:
        """How many vectors to take at once."""
        s = self.s
        lags = s.ar_degree + s.ma_degree + s.lost
        return max(1, min(_CACHED_NUMBERS // (lags + 1), _MOST_CELLS // self.rows) // s.m**2)

    def __call__(self, x: np.ndarray, impact: np.ndarray) -> np.ndarray:
        """Return `(count, rows, m, k)`."""
        one = self._shares if self.kind == "shares" else self._responses
        parts = [slice(i, i + self.batch) for i in range(0, len(x), self.batch)]
        with np.errstate(over="ignore", invalid="ignore"):  # Explosive roots overflow in the end.
            found = np.concatenate([one(x[part], impact[part]) for part in parts])
            return found.cumsum(axis=1) if self.kind == "cumulative" else found

    def _responses(self, x: np.ndarray, impact: np.ndarray) -> np.ndarray:
        return series_response(self.s, x, self.levels, impact[:, None], self.rows)

    def _shares(self, x: np.ndarray, impact: np.ndarray) -> np.ndarray:
        """Fewer shocks than series may be of any size, and explain only part of the variance."""
        if impact.shape[2] == self.s.m > 1:
            parts = (self._responses(x, impact) ** 2).cumsum(axis=1)
            return parts / parts.sum(axis=3, keepdims=True)
        sigma = self.s.block(x, "sigma")
        psi = self._responses(x, np.broadcast_to(np.eye(self.s.m), sigma.shape))
        total = (psi @ sigma[:, None] * psi).sum(axis=3, keepdims=True).cumsum(axis=1)
        sizes = (impact * np.linalg.solve(sigma, impact)).sum(axis=1)[:, None, None]
        return ((psi @ impact[:, None]) ** 2).cumsum(axis=1) / sizes / total
