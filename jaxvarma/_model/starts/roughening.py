"""Give a series that was drawn through its aggregates the short-run noise that they hide."""

import numpy as np

from ..aggregation import Aggregation


def roughened(aggregation: Aggregation, w: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return `(members, rows, m)` series with seeded noise in each aggregated column.

    Straight lines would pass for a persistent series with tiny shocks, and mislead both the starts
    and the prior of `shrink`. The size of the shocks is read from an autoregression at the span of
    the sum: over it, an average of white noise shrinks by `sqrt(span)`, and a random walk's step
    grows by as much.
    """
    if not aggregation:
        return w
    w, live = w.copy(), np.arange(w.shape[1]) < lengths[:, None]
    for j in aggregation.columns:
        span = len(aggregation.weights[j])
        column = w[..., j] * live
        squares = np.maximum((column**2).sum(axis=1), 1e-300)
        rho = ((column[:, span:] * column[:, :-span]).sum(axis=1) / squares).clip(0, 1)
        size = np.sqrt(squares / lengths * (1 - rho**2)) * span ** (0.5 - rho)
        noise = np.random.default_rng([0, j]).standard_normal(w.shape[1])
        w[..., j] += size[:, None] * noise * live
    return w
