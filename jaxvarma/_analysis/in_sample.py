"""Predictions of the rows so far, and their gaps, in the user's units."""

import numpy as np

from .._estimation.filter import smoothing
from .._estimation.multistep import imputing
from .._estimation.record import Record


def fitted(record: Record) -> np.ndarray:
    """See `Fit.fitted`."""
    if not record.steps:
        return record.predicted.copy()
    return record.steps.backward(record.predicted, record.rows, record.table.y[0])


def impute(record: Record, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
    """See `Fit.impute`. Under a transform, these are the median and the delta method's error."""
    record.check_fitted()
    if record.noise:
        mean, stderr = imputing.impute(record.equation, record.data.y[0], record.recursion)
    elif record.has_factors:
        mean, stderr = record.factor_pass.impute(aggregated)
    else:
        mean, stderr = smoothing.impute(record.structure, record.plain, record.data, aggregated)
        if record.structure.shocks.varies:
            stderr = stderr * np.sqrt(record.filtered.scale[0])
    if not (steps := record.steps_of(aggregated)):
        return mean, stderr
    y, rows = record.table.y[0], record.rows
    is_known = ~np.isnan(y) & ~np.isin(np.arange(y.shape[1]), record.structure.aggregation.columns)
    mean = steps.finished(
        np.where(is_known, y, steps.restored(mean + steps.effects(rows))), rows, y
    )
    stderr = stderr * np.exp(-steps.log_slopes(mean)) * ~steps.closed(rows)
    if steps.relations:
        on_others = steps.relations.weights[:, 2:][:, : y.shape[1]]
        stderr[:, steps.aside] = np.sqrt(np.where(is_known, 0, stderr) ** 2 @ on_others.T**2)
    return np.where(is_known, y, mean), np.where(is_known, 0, stderr)
