"""Forecasts with their bands, after the history."""

import numpy as np
from matplotlib.figure import Figure

from ..._analysis.forecasts import forecast
from ..._data.kinds import Table
from ..._estimation.record import Record
from . import canvas

_LEAST_HISTORY = 100  # rows
_MOST_STACKED = 4  # panels


def plot_forecast(record: Record, steps: int, exog: "Table | None", level: float) -> Figure:
    """See `Fit.plot_forecast`."""
    mean, _, lower, upper = map(np.asarray, forecast(record, steps, exog, level)[:4])
    names, n = record.model.series, int(record.state.rows[0])
    x = canvas.times(record.labels.index, n, steps)
    first = max(0, n - max(_LEAST_HISTORY, 4 * steps, 4 * record.structure.period))
    columns = int(np.ceil(np.sqrt(len(names) / _MOST_STACKED)))
    rows = -(-len(names) // columns)
    heading = f"{record.model.title}: forecasts with {canvas.percent(level)} intervals"
    figure = canvas.new_figure(heading, 4 + 4 * columns, 1.6 + 1.8 * rows)
    for i, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, i + 1, sharex=figure.axes[0] if i else None)
        if record.series is not None:
            canvas.draw_series(axes, x[first:n], record.series.y[0, first:, i])
        canvas.draw_estimate(axes, x[n:], mean[:, i], lower[:, i], upper[:, i])
        axes.set_title(canvas.folded(name, 50), fontsize="medium", **canvas.LITERAL)
        canvas.time_ticks(axes, x)
    return figure
