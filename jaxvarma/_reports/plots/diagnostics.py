"""A page of diagnostics: a row for each series' residuals, and a row for the whole model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import stdtrit

from ..._analysis.diagnostics import innovations
from ..._analysis.diagnostics.checks import Diagnostics, diagnose
from ..._analysis.diagnostics.correlations import LagMatrices
from ..._analysis.text import labelled
from ..._estimation.record import Record
from ..._model.structure import AR_KEYS
from . import canvas

_MOST_QUANTILES = 200


def plot_diagnostics(record: Record, lags: int | None) -> Figure:
    """See `Fit.plot_diagnostics`."""
    report, names = diagnose(record, lags), record.model.series
    sigma = record.family.innovation_cov(record)
    residuals = innovations.residuals(record, "rescaled") / np.sqrt(np.diagonal(sigma))
    x, m = canvas.times(record.labels.index, len(residuals)), len(names)
    heights = [1.7] * m + [2.6]
    figure = canvas.new_figure(f"{record.model.title}: diagnostics", 12, 0.9 + sum(heights))
    grid = figure.subplots(m + 1, 3, width_ratios=[2, 1.3, 1], height_ratios=heights)
    for i, name in enumerate(names):
        grid[i, 0].axhline(0, color=canvas.GUIDE, linewidth=0.8)
        canvas.draw_series(grid[i, 0], x, residuals[:, i])
        canvas.time_ticks(grid[i, 0], x)
        grid[i, 0].set_ylabel(canvas.folded(name, 16), **canvas.LITERAL)
        _autocorrelations(grid[i, 1], *(part[:, i, i] for part in report.cross_correlation))
        _quantiles(grid[i, 2], residuals[:, i], float(record.structure.df(record.plain)))
    headings = (
        "Residuals, in standard deviations",
        "Autocorrelations by lag",
        "Quantiles of the t" if "df" in record.structure.shocks.keys else "Normal quantiles",
    )
    for axes, heading in zip(grid[0], headings, strict=True):
        axes.set_title(heading, fontsize="medium")
    _tests(grid[m, 0], report)
    _cross_correlations(grid[m, 1], report.cross_correlation)
    _roots(grid[m, 2], report.inverse_roots)
    figure.align_ylabels(grid[:m, 0])
    return figure


def _autocorrelations(axes: Axes, value: np.ndarray, stderr: np.ndarray) -> None:
    lags, edges = np.arange(1, len(value) + 1), np.arange(len(value) + 1) + 0.5
    reach = np.append(2 * stderr, 2 * stderr[-1])
    axes.fill_between(edges, -reach, reach, step="post", **canvas.BAND)
    axes.axhline(0, color=canvas.GUIDE, linewidth=0.8)
    colors = [canvas.ALERT if is_large else canvas.DATA for is_large in abs(value) > 2 * stderr]
    axes.vlines(lags, 0, value, colors=colors, linewidth=2)
    canvas.whole_ticks(axes.xaxis)


def _quantiles(axes: Axes, residuals: np.ndarray, df: float) -> None:
    """Draw sorted residuals against those of the model. Thinning a long series spares its tails."""
    ordered = np.sort(residuals[~np.isnan(residuals)])
    n = len(ordered)
    ranks = np.arange(n)
    if n > 2 * _MOST_QUANTILES:
        lower = np.geomspace(1, n / 2, _MOST_QUANTILES).astype(int) - 1
        ranks = np.union1d(lower, n - 1 - lower)
    expected = stdtrit(df, (ranks + 0.5) / n) * np.sqrt(1 - 2 / df)
    axes.axline((0, 0), slope=1, color=canvas.MODEL, linewidth=0.8)
    axes.plot(expected, ordered[ranks], ".", color=canvas.DATA, markersize=3)


def _tests(axes: Axes, report: Diagnostics) -> None:
    text = "\n".join(labelled(report._checks, 66))
    label = axes.text(0, 1, text, va="top", family="monospace", fontsize=8, **canvas.LITERAL)
    label.set_in_layout(False)
    axes.set_axis_off()


def _cross_correlations(axes: Axes, matrices: LagMatrices) -> None:
    """Draw a dot for each ordered pair of different series at each lag."""
    lags, m, _ = matrices.value.shape
    if m == 1:
        axes.remove()
        return
    z = (matrices.value / matrices.stderr)[:, ~np.eye(m, dtype=bool)]
    x = np.broadcast_to(np.arange(1, lags + 1)[:, None], z.shape)
    axes.axhspan(-2, 2, **canvas.BAND)
    for chosen, color in ((abs(z) <= 2, canvas.DATA), (abs(z) > 2, canvas.ALERT)):
        axes.plot(x[chosen], z[chosen], ".", color=color, markersize=3)
    axes.set_title("Cross-correlations, in standard errors", fontsize="medium")
    canvas.whole_ticks(axes.xaxis)


def _roots(axes: Axes, roots: dict[str, np.ndarray]) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    axes.plot(circle.real, circle.imag, color=canvas.GUIDE, linewidth=0.8)
    for key, z in roots.items():
        color = "C1" if key.startswith("seasonal") else canvas.MODEL
        marker = "x" if key in AR_KEYS else "o"
        axes.plot(z.real, z.imag, marker, color=color, fillstyle="none", label=key)
    if roots:
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.12), ncols=2, fontsize=8, frameon=False
        )
    axes.set(xticks=[-1, 0, 1], yticks=[-1, 0, 1])
    axes.set_aspect("equal", adjustable="datalim")
    axes.set_title("Inverse roots", fontsize="medium")
