"""A regressor's recent past, as its exponentially weighted mean.

This is the adstock of advertising, Koyck's distributed lag, and the temperature inside a building.
"""

from typing import NamedTuple

import numpy as np

from .._data.series import autocorrelation


class Adstock(NamedTuple):
    """One regressor's mean with one half-life. Before the first row it stood at its `usual` value.

    A missing value is replaced by an AR(1)'s prediction, so no mean depends on later rows.
    """

    column: int  # of `exog`
    half_life: float  # in rows
    usual: float
    persistence: float  # the regressor's autocorrelation at lag 1
    first_row: int  # of those that the estimates come from
    rows: int = 0  # that the state below has taken in
    last: float = 0.0  # the latest value, less `usual`
    mean: float = 0.0  # likewise

    @classmethod
    def of(cls, exog: np.ndarray, column: int, first_row: int = 0) -> "Adstock":
        """Return that of a sample's regressor, with a half-life of one row."""
        x = exog[np.isfinite(exog[:, column]), column]
        return cls(column, 1.0, float(x.mean()), max(autocorrelation(x), 0.0), first_row)

    def start(self, numbers: np.ndarray) -> np.ndarray:
        """Return how much of an error in the mean at `first_row` is left in these rows."""
        since = (numbers - self.first_row) / self.half_life
        return 0.5 ** since.clip(0, 60) * (since >= 0)

    def run(self, exog: np.ndarray, first: int) -> tuple[np.ndarray, "Adstock"]:
        """Return the mean in consecutive rows from the number `first` on, and the state after."""
        from scipy.signal import lfilter

        assert first in (0, self.rows), "the rows must begin the table, or follow the state"
        last, mean = (self.last, self.mean) if first else (0.0, 0.0)
        x, decay = np.append(last, exog[:, self.column] - self.usual), 0.5 ** (1 / self.half_life)
        if (gaps := np.isnan(x)).any():
            latest = np.maximum.accumulate(np.arange(len(x)) * ~gaps)
            x = x[latest] * self.persistence ** (np.arange(len(x)) - latest)
        means = lfilter([1 - decay], [1, -decay], x[1:], zi=[decay * mean])[0]
        state = self._replace(rows=first + len(exog), last=float(x[-1]), mean=float(means[-1]))
        return means + self.usual, state
