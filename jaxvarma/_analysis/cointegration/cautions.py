"""What about the data makes the limiting distributions a poor guide."""

import numpy as np

from .regression import WITH_FREE_CONSTANT, Variable

_MOST_DROPPED = 0.05  # of the rows between the first and the last that are used
_MOST_EXPLAINED = 0.2  # of a constant or a line, by the regressors, beyond chance
_MOST_CROWDING = 0.5  # m^2 p / rows: about the bias of the trace, in standard deviations


def on_gaps(rows: np.ndarray) -> list[str]:
    """Shocks in dropped rows move the levels unseen, which makes the statistics smaller."""
    span = rows[-1] - rows[0] + 1
    dropped = span - len(rows)
    if dropped <= _MOST_DROPPED * span:
        return []
    return [
        f"Gaps cost {dropped} of {span} rows, so the p-values are too large and the test may miss "
        "a relation. Test a stretch with fewer gaps."
    ]


def on_exog(columns: list[Variable], rows: np.ndarray, trend: str) -> list[str]:
    """Regressors add up in the levels, so a mean or a trend in them is a trend of a new kind."""
    if not columns:
        return []
    exog = np.column_stack([column.values for column in columns])
    most = _MOST_EXPLAINED + 2 * len(columns) / len(rows)
    if trend not in WITH_FREE_CONSTANT and _share_explained(np.ones(len(rows)), exog) > most:
        return [
            f"exog is far from a mean of zero, so it adds a drift, and the p-values of "
            f"trend={trend!r} do not hold. Subtract its mean, or use trend='drift'; leave out "
            "any constant column."
        ]
    if _share_explained(rows - rows.mean(), exog - exog.mean(axis=0)) > most:
        return [
            "exog trends, wanders or shifts its level, so the p-values do not hold. It explains "
            "the changes of y: for an effect on the levels, pass its differences. For a straight "
            "line, leave it out and use trend='trend'."
        ]
    return []


def on_length(m: int, p: int, nobs: int) -> list[str]:
    """The statistics are too large where each equation has few rows for its coefficients."""
    if m**2 * p <= _MOST_CROWDING * nobs:
        return []
    return [
        f"{nobs} rows are few for {m} series with p = {p}: the p-values are too small, so the rank "
        "may be too high."
    ]


def _share_explained(target: np.ndarray, regressors: np.ndarray) -> float:
    fitted = regressors @ np.linalg.lstsq(regressors, target)[0]
    return float(fitted @ fitted / (target @ target))
