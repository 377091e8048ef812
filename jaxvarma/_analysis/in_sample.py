"""Predictions of the rows so far, their gaps in the user's units, and any factors behind them."""

from typing import NamedTuple

import numpy as np

from .._data.labels import Frame
from .._estimation.record import Record


class SmoothedFactors(NamedTuple):
    """Each is `(n, k)`, given all the rows. The estimates count as known."""

    mean: Frame
    stderr: Frame


def factors(record: Record) -> SmoothedFactors:
    """See `Fit.factors`."""
    record.check_fitted()
    if not (latent := record.family.latent):
        raise ValueError(f"{record.model.title} has no factors: fit the form Factors")
    names, parts = latent.names(record), latent.smoothed(record)
    if record.labels.index is None:
        return SmoothedFactors(*parts)
    import pandas as pd

    return SmoothedFactors(*(pd.DataFrame(part, record.labels.index, names) for part in parts))


def fitted(record: Record) -> np.ndarray:
    """See `Fit.fitted`."""
    if not record.steps:
        return record.predicted.copy()
    return record.steps.backward(record.predicted, record.rows, record.table.y[0])


def impute(record: Record, aggregated: bool) -> tuple[np.ndarray, np.ndarray]:
    """See `Fit.impute`. Under a transform, these are the median and the delta method's error."""
    record.check_fitted()
    mean, stderr = record.family.smooth(record, aggregated)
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
