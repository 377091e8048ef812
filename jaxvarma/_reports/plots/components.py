"""A panel for each part of each series."""

import numpy as np
from matplotlib.figure import Figure

from ..._analysis.components import parts
from ..._estimation.record import Record
from . import canvas

_MOST_SERIES = 6
_SHOWN_ROWS = {"day": 2, "week": 3}  # cycles of the longest season, since the whole would be a blur
_NEGLIGIBLE = 1e-3  # of the series' range


def plot_components(record: Record) -> Figure:
    """See `Fit.plot_components`."""
    found, names = parts(record), record.labels.names[:_MOST_SERIES]
    whole, x = sum(found.values(), np.zeros(1)), canvas.times(record.labels.index, record.length)
    least = _NEGLIGIBLE * (np.fmax.reduce(whole) - np.fmin.reduce(whole))
    shown = {"series": whole} | {
        part: values
        for part, values in found.items()
        if part in ("level", "rest") or (np.ptp(values, axis=0) > least)[: len(names)].any()
    }
    more = f" (the first {len(names)} series)" * (len(names) < record.structure.m)
    figure = canvas.new_figure(f"Components{more}", 3 + 4.5 * len(names), 1 + 1.3 * len(shown))
    grid = figure.subplots(len(shown), len(names), squeeze=False)
    for row, (part, values) in zip(grid, shown.items(), strict=True):
        is_short = part in _SHOWN_ROWS and record.structure.period not in (1, 4, 12)
        rows = slice(-_SHOWN_ROWS[part] * record.structure.period if is_short else 0, None)
        row[0].set_ylabel(part + "\n(latest rows)" * is_short)
        for j, axes in enumerate(row):
            canvas.draw_series(axes, x[rows], values[rows, j])
            canvas.time_ticks(axes, x[rows])
    for j, (axes, name) in enumerate(zip(grid[0], names, strict=True)):
        transform = record.steps and record.steps.transforms[j]
        how = f", {transform}" if transform and transform.power != 1 else ""
        axes.set_title(canvas.folded(name, 40) + how, **canvas.LITERAL)
    return figure
