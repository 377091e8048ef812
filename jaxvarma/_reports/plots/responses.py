"""A grid of impulse responses: a row for each series, a column for each shock."""

import numpy as np
from matplotlib.figure import Figure

from ..._analysis.responses import impulse_response
from ..._analysis.structural import Identify, shock_names
from ..._estimation.record import Record
from . import canvas


def plot_impulse_response(
    record: Record,
    steps: int,
    orthogonal: bool,
    cumulative: bool,
    levels: bool,
    level: float,
    identify: Identify | None,
) -> Figure:
    """See `Fit.plot_impulse_response`."""
    mean, stderr, lower, upper = impulse_response(
        record, steps, orthogonal, cumulative, levels, level, identify
    )
    orthogonal = orthogonal or identify is not None
    names, m = record.model.series, len(record.model.series)
    heading = "Cumulative responses" if cumulative else "Responses"
    heading += canvas.described(record, levels, " of the")
    kind = "orthogonal" if orthogonal else "unit"
    heading += f" to {kind if identify is None else 'structural'} shocks"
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
    for k, (name, shock) in enumerate(zip(names, shock_names(record, identify), strict=True)):
        title = "shock to\n" + canvas.folded(shock, 16) if identify is None else shock
        grid[0, k].set_title(title, **style)
        grid[k, 0].set_ylabel(canvas.folded(name, 16), **style)
    canvas.whole_ticks(grid[0, 0].xaxis, 5)
    figure.supxlabel("rows after the shock", fontsize="medium")
    figure.align_ylabels(grid[:, 0])
    return figure
