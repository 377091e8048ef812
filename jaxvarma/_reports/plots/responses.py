"""A grid of impulse responses: a row for each series, a column for each shock."""

import numpy as np
from matplotlib.figure import Figure

from ..._analysis.responses.bands import Bands, impulse_response
from ..._analysis.responses.structural import Identify, shock_names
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
    bands = impulse_response(record, steps, orthogonal, cumulative, levels, level, identify)
    note = f"{canvas.percent(level)} pointwise bands"
    note += ", where there are standard errors" if np.isnan(bands.stderr).any() else ""
    return draw_responses(record, bands, note, orthogonal, cumulative, levels, identify)


def draw_responses(
    record: Record,
    bands: Bands,
    note: str,
    orthogonal: bool,
    cumulative: bool,
    levels: bool,
    identify: Identify | None,
) -> Figure:
    """Draw impulse responses. The `note` says what their bands are."""
    orthogonal = orthogonal or identify is not None
    heading = "Cumulative responses" if cumulative else "Responses"
    heading += canvas.described(record, levels, " of the")
    kind = "orthogonal" if orthogonal else "unit"
    heading += f" to {kind if identify is None else 'structural'} shocks\n{note}"
    # Unit shocks come in the units of each series, so only orthogonal ones share a scale.
    figure = _grid(record, bands, heading, identify, 0, orthogonal)
    figure.supxlabel("rows after the shock", fontsize="medium")
    return figure


def draw_shares(
    record: Record, bands: Bands, note: str, levels: bool, identify: Identify | None
) -> Figure:
    """Draw a variance decomposition."""
    heading = f"Shares of the forecast variance{canvas.described(record, levels, ' of the')}"
    figure = _grid(record, bands, f"{heading}\n{note}", identify, 1, True)
    for axes in figure.axes:
        axes.set_ylim(-0.03, 1.03)
    figure.supxlabel("steps ahead", fontsize="medium")
    return figure


def _grid(
    record: Record, bands: Bands, heading: str, identify: Identify | None, first: int, alike: bool
) -> Figure:
    """Draw bands that begin at the step `first`. If `alike`, each row has one scale."""
    (mean, _, lower, upper), names, m = bands, record.model.series, record.structure.m
    figure = canvas.new_figure(heading, 4.6 + 1.4 * m, 2.8 + 1.2 * m)
    grid = figure.subplots(m, m, sharex=True, sharey="row" if alike else False, squeeze=False)
    x, style = first + np.arange(len(mean)), {"fontsize": "medium", **canvas.LITERAL}
    for (i, j), axes in np.ndenumerate(grid):
        axes.axhline(0, color=canvas.GUIDE, linewidth=0.8)
        canvas.draw_estimate(axes, x, mean[:, i, j], lower[:, i, j], upper[:, i, j])
        axes.tick_params(labelsize="small")
    for k, (name, shock) in enumerate(zip(names, shock_names(record, identify), strict=True)):
        title = "shock to\n" + canvas.folded(shock, 16) if identify is None else shock
        grid[0, k].set_title(title, **style)
        grid[k, 0].set_ylabel(canvas.folded(name, 16), **style)
    canvas.whole_ticks(grid[0, 0].xaxis, 5)
    figure.align_ylabels(grid[:, 0])
    return figure
