"""Chi-square tests."""

import math
from typing import NamedTuple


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
    from scipy.special import chdtrc

    p_value = chdtrc(df, max(statistic, 0)) if df >= 1 else math.nan
    return ChiSquare(float(statistic), max(int(df), 0), float(p_value))
