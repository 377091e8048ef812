"""A grid of impulse responses: a row for each series, a column for each shock."""

import numpy as np
from matplotlib.figure import Figure

from ..._analysis.responses.bands import Bands, SignBands, impulse_response, variance_decomposition
from ..._analysis.responses.structural import Identify, is_ordered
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
    note = _note(bands, level)
    return draw_responses(record, bands, note, orthogonal, cumulative, levels, identify)


def plot_variance_decomposition(
    record: Record, steps: int, levels: bool, level: float, identify: Identify | None
) -> Figure:
    """See `Fit.plot_variance_decomposition`."""
    bands = variance_decomposition(record, steps, levels, level, identify)
    return draw_shares(record, bands, _note(bands, level), levels, identify)


def _note(bands: Bands, level: float) -> str:
    note = "medians, with " * isinstance(bands, SignBands)
    note += f"{canvas.percent(level)} pointwise bands"
    return note + (", where there are standard errors" if np.isnan(bands.stderr).any() else "")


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
    orthogonal = orthogonal or identify is not None or bool(record.family.latent)
    heading = "Cumulative responses" if cumulative else "Responses"
    heading += canvas.described(record, levels, " of the")
    kind = "orthogonal" if orthogonal else "unit"
    heading += f" to {kind if is_ordered(identify) else 'structural'} shocks\n{note}"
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
    (mean, _, lower, upper), names, (m, k) = bands, record.model.series, bands.mean.shape[1:]
    figure = canvas.new_figure(heading, 4.6 + 1.4 * k, 2.8 + 1.2 * m)
    grid = figure.subplots(m, k, sharex=True, sharey="row" if alike else False, squeeze=False)
    x, style = first + np.arange(len(mean)), {"fontsize": "medium", **canvas.LITERAL}
    for (i, j), axes in np.ndenumerate(grid):
        axes.axhline(0, color=canvas.GUIDE, linewidth=0.8)
        canvas.draw_estimate(axes, x, mean[:, i, j], lower[:, i, j], upper[:, i, j])
        axes.tick_params(labelsize="small")
    shocks = record.family.latent.names(record) if record.family.latent else names
    for j, axes in enumerate(grid[0]):
        ordered = "shock to\n" + canvas.folded(shocks[j], 16)
        axes.set_title(ordered if is_ordered(identify) else f"shock {j + 1}", **style)
    for name, axes in zip(names, grid[:, 0], strict=True):
        axes.set_ylabel(canvas.folded(name, 16), **style)
    canvas.whole_ticks(grid[0, 0].xaxis, 5)
    figure.align_ylabels(grid[:, 0])
    return figure
