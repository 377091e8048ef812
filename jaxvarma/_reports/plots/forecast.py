"""Forecasts with their bands, after the history."""

import numpy as np
from matplotlib.figure import Figure

from ..._analysis.forecasts.forecasting import Question, forecast
from ..._analysis.forecasts.result import Forecast
from ..._analysis.forecasts.scenarios import read_given
from ..._estimation.filter.smoothing import impute, pinned
from ..._estimation.record import Record
from . import canvas

_LEAST_HISTORY = 100  # rows


def plot_forecast(record: Record, question: Question) -> Figure:
    """See `Fit.plot_forecast`."""
    return draw_forecast(record, question, forecast(record, question), "intervals")


def draw_forecast(record: Record, question: Question, ahead: Forecast, bands: str) -> Figure:
    """Draw the answer to a question. `bands` says what its limits are."""
    mean, _, lower, upper = map(np.asarray, ahead[:4])
    s, steps, n = record.structure, len(mean), int(record.state.rows[0])
    x = canvas.times(record.labels.index, n, steps)
    first = max(0, n - max(_LEAST_HISTORY, 4 * steps, 4 * s.period))
    is_given = ~np.isnan(read_given(question.given, record.labels, steps)[0])
    is_set = pinned(s, is_given, question.aggregated)
    heading = f"{record.model.title}: {'a scenario' if is_given.any() else 'forecasts'}"
    heading += f" with {canvas.percent(question.level)} {bands}"
    heading += "\nthat count estimation error" if question.estimation_error else ""
    figure, panels = canvas.series_panels(heading, record.model.series, x)
    history = _history(record, question.aggregated)
    for i, axes in enumerate(panels):
        if history is not None:
            canvas.draw_series(axes, x[first:n], history[first:, i])
        canvas.draw_estimate(axes, x[n:], mean[:, i], lower[:, i], upper[:, i])
        if (rows := is_set[:, i]).any():
            axes.plot(x[n:][rows], mean[rows, i], "o", color=canvas.ALERT, markersize=4)
    return figure


def _history(record: Record, aggregated: bool) -> np.ndarray | None:
    """Return the rows so far. A series that is seen only as sums is estimated."""
    if record.series is None:
        return None
    s, y = record.structure, record.series.y[0].copy()
    if s.aggregation and not aggregated:
        columns = s.aggregation.columns
        y[:, columns] = impute(s, record.plain, record.series)[0][:, columns]
    return y
