"""Forecasts with their bands, after the history."""

from typing import Any

import numpy as np

from ..._calls.fit import Fit
from ..summary import title
from . import canvas

_LEAST_HISTORY = 100  # rows
_MOST_STACKED = 4  # panels


def plot_forecast(fit: Fit, steps: int, exog: Any, level: float) -> Any:
    """See `Fit.plot_forecast`."""
    mean, _, lower, upper = map(np.asarray, fit.forecast(steps, exog, level)[:4])
    names, n = fit._model.series, int(fit._state.rows[0])
    x = canvas.times(fit._labels.index, n, steps)
    first = max(0, n - max(_LEAST_HISTORY, 4 * steps, 4 * fit._model.structure.period))
    columns = int(np.ceil(np.sqrt(len(names) / _MOST_STACKED)))
    rows = -(-len(names) // columns)
    heading = f"{title(fit._model)}: forecasts with {canvas.percent(level)} intervals"
    figure = canvas.new_figure(heading, 4 + 4 * columns, 1.6 + 1.8 * rows)
    for i, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, i + 1, sharex=figure.axes[0] if i else None)
        if fit._series is not None:
            canvas.draw_series(axes, x[first:n], fit._series.y[0, first:, i])
        canvas.draw_estimate(axes, x[n:], mean[:, i], lower[:, i], upper[:, i])
        axes.set_title(canvas.folded(name, 50), fontsize="medium", **canvas.LITERAL)
        canvas.time_ticks(axes, x)
    return figure
