"""A figure of a total's forecast beside those of its parts."""

from collections.abc import Hashable

import numpy as np
from matplotlib.figure import Figure

from ..._data.totals import ALL, is_total
from ..._families.results import PanelResults
from ..._forecast.result import Forecast
from . import canvas

_MOST_PARTS, _LEAST_HISTORY = 7, 60


def plot_total(panel: PanelResults, ahead: Forecast, level: float, key: Hashable = None) -> Figure:
    """Draw the member with this id, or else the top total, and its largest parts a level down."""
    keys = {
        i: own if isinstance(own := panel.ids[i], tuple) else (own,) for i in range(len(panel.ids))
    }
    kept = {i: tuple(k for k, value in enumerate(own) if value != ALL) for i, own in keys.items()}
    sizes = np.nan_to_num(np.abs(ahead.mean).sum(axis=(1, 2)))
    top = (
        min(keys, key=lambda i: (len(kept[i]), -sizes[i])) if key is None else panel.ids.index(key)
    )
    below = [
        i
        for i in panel.fitted
        if panel.levels and is_total(panel.ids[top]) and set(kept[i]) > set(kept[top])
        if all(keys[i][k] == keys[top][k] for k in kept[top])
    ]
    nearest = min((kept[i] for i in below), key=len, default=None)
    parts = sorted((i for i in below if kept[i] == nearest), key=lambda i: -sizes[i])
    shown = [(i, j) for i in [top, *parts[:_MOST_PARTS]] for j in range(len(panel.series))]
    heading = f"Forecasts with {canvas.percent(level)} intervals"
    if parts:
        heading += f": a total and {min(len(parts), _MOST_PARTS)} of its {len(parts)} parts"
    steps, origins = ahead.mean.shape[1], ahead._behind.origins
    times = {i: canvas.times(origins[i].labels.index, origins[i].rows, steps) for i, _ in shown}
    names = [f"{', '.join(map(str, keys[i]))}: {panel.series[j]}" for i, j in shown]
    figure, panels = canvas.series_panels(heading, names, times[top])
    start = times[top][-steps - min(max(_LEAST_HISTORY, 4 * steps), origins[top].rows)]
    for axes, (i, j) in zip(panels, shown, strict=True):
        if (own := panel.member(i)).series is not None:
            x = canvas.times(own.labels.index, own.length)
            canvas.draw_series(axes, x[x >= start], own.table.y[0][x >= start, j])
        fields = (field[i, :, j] for field in (ahead.mean, ahead.lower, ahead.upper))
        canvas.draw_estimate(axes, times[i][-steps:], *fields)
    return figure
