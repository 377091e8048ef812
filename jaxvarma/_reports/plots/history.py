"""Each series less its base, over stacked bars of what each shock contributed."""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..._analysis.responses.history import historical_decomposition
from ..._analysis.responses.structural import Identify
from ..._estimation.record import Record
from . import canvas

_MOST_ROWS = 2000


def plot_historical_decomposition(
    record: Record, identify: Identify | None, levels: bool
) -> Figure:
    """See `Fit.plot_historical_decomposition`."""
    history = historical_decomposition(record, identify, levels)
    shares = history.shares
    x = canvas.times(record.labels.index, len(shares))[-_MOST_ROWS:]
    shares, m = shares[-_MOST_ROWS:], shares.shape[2]
    heading = "What each shock contributed" + canvas.described(record, levels, " to the")
    figure, panels = canvas.series_panels(heading, record.model.series, x)
    palette = colormaps["tab10"] if m <= 10 else colormaps["turbo"].resampled(m)
    for i, axes in enumerate(panels):
        for side in (shares[:, i].clip(min=0), shares[:, i].clip(max=0)):
            edges = np.pad(side.cumsum(axis=1), ((0, 0), (1, 0)))
            for j in range(m):
                low, high = edges[:, j], edges[:, j + 1]
                axes.fill_between(x, low, high, step="mid", color=palette(j), linewidth=0)
        axes.axhline(0, color=canvas.GUIDE, linewidth=0.8)
        canvas.draw_series(axes, x, shares[:, i].sum(axis=1))
    handles = [*(Patch(color=palette(j)) for j in range(m)), panels[0].lines[-1]]
    names = [canvas.folded(name, 24) for name in history._shock_names]
    blanks, columns = ["shock"] * len(handles), min(m + 1, 4)  # It would drop a name like "_a".
    legend = figure.legend(handles, blanks, loc="outside lower center", ncols=columns)
    total = "series less its base" if m == len(panels) else "total"
    for text, name in zip(legend.get_texts(), [*names, total], strict=True):
        text.set(text=name, **canvas.LITERAL)
    return figure
