"""A grid of impulse responses: a row for each series, a column for each shock."""

import numpy as np
from matplotlib.figure import Figure

from ..._analysis.responses import impulse_response
from ..._estimation.record import Record
from . import canvas


def plot_impulse_response(
    record: Record, steps: int, orthogonal: bool, cumulative: bool, levels: bool, level: float
) -> Figure:
    """See `Fit.plot_impulse_response`."""
    mean, stderr, lower, upper = impulse_response(
        record, steps, orthogonal, cumulative, levels, level
    )
    names, m = record.model.series, len(record.model.series)
    heading = "Cumulative responses" if cumulative else "Responses"
    if record.structure.lost:
        levels = levels or record.model.outline.in_levels
        heading += " of the levels" if levels else " of the differences"
    heading += " to orthogonal shocks" if orthogonal else " to unit shocks"
    heading += f"\n{canvas.percent(level)} pointwise bands"
    heading += ", where there are standard errors" if np.isnan(stderr).any() else ""
    figure = canvas.new_figure(heading, 4.6 + 1.4 * m, 2.8 + 1.2 * m)
    # Unit shocks come in the units of each series, so only orthogonal ones share a scale.
    grid = figure.subplots(m, m, sharex=True, sharey="row" if orthogonal else False, squeeze=False)
    x, style = np.arange(len(mean)), {"fontsize": "medium", **canvas.LITERAL}
    for (i, j), axes in np.ndenumerate(grid):
        axes.axhline(0, color=canvas.GUIDE, linewidth=0.8)
        canvas.draw_estimate(axes, x, mean[:, i, j], lower[:, i, j], upper[:, i, j])
        axes.tick_params(labelsize="small")
    for k, name in enumerate(names):
        grid[0, k].set_title("shock to\n" + canvas.folded(name, 16), **style)
        grid[k, 0].set_ylabel(canvas.folded(name, 16), **style)
    canvas.whole_ticks(grid[0, 0].xaxis, 5)
    figure.supxlabel("rows after the shock", fontsize="medium")
    figure.align_ylabels(grid[:, 0])
    return figure
