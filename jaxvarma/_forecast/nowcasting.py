"""The estimate of one cell, whether its row is inside the table or after it."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._analysis.components import impute
from .._analysis.text import check_level, normal_quantile
from .._data.labels import Table
from .._data.matching import row_at
from .._families.results import Results
from .._model.aggregation import series_position
from .forecasting import ForecastRequest, forecast


class Nowcast(NamedTuple):
    """One cell's estimate, its standard error, and the limits of its interval."""

    mean: float
    stderr: float
    lower: float
    upper: float


def nowcast(
    results: Results, series: Hashable, time: Any, level: float, exog: "Table | None"
) -> Nowcast:
    """See `Fit.nowcast`."""
    check_level(level)
    results.check_fitted()
    labels = results.labels
    row, j = row_at(labels.index, time), series_position(series, labels.names, "series")
    if (steps := row + 1 - results.length) > 0:
        ahead = forecast(results, ForecastRequest(steps, exog, level, aggregated=True))
        return Nowcast(*(float(np.asarray(getattr(ahead, key))[-1, j]) for key in Nowcast._fields))
    mean, stderr = (part[row] for part in impute(results, aggregated=True))
    if (np.isnan(results.table.exog[0, row]).any() and stderr[j]) or np.isnan(mean[j]):
        cell = f"{labels.names[j]!r} at {labels.row_name(row)}"
        raise ValueError(f"the model says nothing of {cell}, for want of exog or of earlier rows")
    reach = normal_quantile(level) * stderr * np.array([[-1], [1]])
    limits = mean + reach
    if (prep := results.prep) and stderr[j]:  # The error is normal before a transform is undone.
        limits = prep.restored(prep.transformed(mean) + reach * np.exp(prep.log_slopes(mean)))
        limits = limits.clip(*prep.limits(results.table.y[0]))
    return Nowcast(*map(float, (mean[j], stderr[j], *limits[:, j])))
