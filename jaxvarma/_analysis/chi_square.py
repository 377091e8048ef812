"""Chi-square tests, by a finite sum: importing SciPy's tail would slow every first summary."""

import math
from typing import NamedTuple

import numpy as np


def upper_tail(statistic: float, df: int) -> float:
    """Return `P(X > statistic)`, or NaN without a degree of freedom.

    With `h = statistic / 2` it is the finite sum of `exp(-h) h^a / a!` over
    `a = df/2 - 1, df/2 - 2, ...` down to zero, plus `erfc(sqrt(h))` if `df` is odd.
    """
    if df < 1 or math.isnan(statistic):
        return math.nan
    h, first = statistic / 2, df % 2 / 2
    if not 0 < h < math.inf:
        return float(h <= 0)
    ratios = math.log(h) - np.log(first + np.arange(1, df // 2))
    logs = np.cumsum([first * math.log(h) - h - math.lgamma(first + 1), *ratios])[: df // 2]
    return min(1.0, math.fsum(map(math.exp, logs)) + df % 2 * math.erfc(math.sqrt(h)))


class ChiSquare(NamedTuple):
    """A test. `p_value` is NaN where there is no degree of freedom or no statistic."""

    statistic: float
    df: int
    p_value: float

    def __str__(self) -> str:
        if self.df < 1:
            return f"{self.statistic:.2f}, with no degrees of freedom left"
        p = "p < 0.001" if self.p_value < 0.001 else f"p = {self.p_value:.3f}"
        return f"{self.statistic:.2f} on {self.df} df, {p}"


def chi_square(statistic: float, df: int) -> ChiSquare:
    """Return the test that rejects for a large `statistic`."""
    return ChiSquare(float(statistic), max(int(df), 0), upper_tail(float(statistic), int(df)))
