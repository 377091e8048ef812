"""Gaps given all the data, for `method="multistep"`. Each series is filled from its own rows."""

import numpy as np

from .recursion import Equation, Pass

_GAPS_AT_ONCE = 200
_REACH = 3  # rows after a gap that are used, in units of the model's longest lag


def impute(equation: Equation, values: np.ndarray, found: Pass) -> tuple[np.ndarray, np.ndarray]:
    """Return each cell's mean and standard error: the gaps that make the shocks least."""
    gaps, (n, m), memory = np.isnan(values), values.shape, equation.blank()
    mean, stderr = np.where(gaps, found.predicted, values), np.zeros((n, m))
    reach, errors = 200 + _REACH * len(memory.values), mean - found.predicted
    for j in np.flatnonzero(gaps.any(axis=0) & (equation.deviations > 0)):
        pulse = np.zeros((n, m))
        pulse[0, j] = 1
        weights = equation.predict(memory, pulse)[1][len(memory.values) :, j]
        rows, spread = np.flatnonzero(gaps[:, j]), found.shock_spread[:, j]
        for first in range(0, len(rows), _GAPS_AT_ONCE):
            own = rows[first : first + _GAPS_AT_ONCE]
            used = np.unique(own[:, None] + np.arange(reach))
            lags = (used := used[used < n])[:, None] - own
            columns = weights[lags.clip(0)] * (lags >= 0)
            scaled = columns / spread[used, None]
            cov = np.linalg.inv(scaled.T @ scaled)
            change = -cov @ scaled.T @ (errors[used, j] / spread[used])
            mean[own, j] += change
            stderr[own, j] = np.sqrt(cov.diagonal())
            errors[used, j] += columns @ change
    return mean, stderr
