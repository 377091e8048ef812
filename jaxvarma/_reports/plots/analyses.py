"""Figures of a fit: diagnostics, components, impulse responses and decompositions."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from scipy.special import stdtrit

from ..._analysis import diagnostics
from ..._analysis.components import parts, pulse_response, responses
from ..._analysis.diagnostics import Diagnostics, diagnose
from ..._analysis.identification import LagMatrices
from ..._analysis.responses.bands import Bands, SignBands, historical_decomposition
from ..._analysis.responses.structural import Identify, is_ordered
from ..._analysis.text import labelled
from ..._families.results import Results
from ..._model.structure import AR_KEYS
from . import canvas

_MOST_QUANTILES = 200
_MOST_SERIES, _MOST_REGRESSORS = 6, 3
_SHOWN_ROWS = {"day": 2, "week": 3}  # cycles of the longest season, since the whole would be a blur
_NEGLIGIBLE = 1e-3  # of the series' range
_MOST_ROWS = 2000


def plot_diagnostics(results: Results, lags: int | None) -> Figure:
    """See `Fit.plot_diagnostics`."""
    report = diagnose(results, lags)
    names, kept = report.series, np.isin(results.model.series, report.series)
    variances = results.family.innovation_cov(results).diagonal()[kept]
    residuals = diagnostics.residuals(results, "rescaled")[:, kept] / np.sqrt(variances)
    x, m = canvas.times(results.labels.index, len(residuals)), len(names)
    heights = [1.7] * m + [2.6]
    figure = canvas.new_figure(f"{results.model.title}: diagnostics", 12, 0.9 + sum(heights))
    grid = figure.subplots(m + 1, 3, width_ratios=[2, 1.3, 1], height_ratios=heights)
    for i, name in enumerate(names):
        grid[i, 0].axhline(0, color=canvas.GUIDE, linewidth=0.8)
        canvas.draw_series(grid[i, 0], x, residuals[:, i])
        canvas.time_ticks(grid[i, 0], x)
        grid[i, 0].set_ylabel(canvas.folded(name, 16), **canvas.LITERAL)
        _autocorrelations(grid[i, 1], *(part[:, i, i] for part in report.cross_correlation))
        _quantiles(grid[i, 2], residuals[:, i], float(results.structure.df(results.reduced)))
    headings = (
        "Residuals, in standard deviations",
        "Autocorrelations by lag",
        "Quantiles of the t" if "df" in results.structure.shocks.keys else "Normal quantiles",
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


def plot_components(results: Results) -> Figure:
    """See `Fit.plot_components`."""
    found, names = parts(results), results.labels.names[:_MOST_SERIES]
    whole, x = sum(found.values(), np.zeros(1)), canvas.times(results.labels.index, results.length)
    least = _NEGLIGIBLE * (np.fmax.reduce(whole) - np.fmin.reduce(whole))
    shown = {"series": whole} | {
        part: values
        for part, values in found.items()
        if part in ("level", "rest") or (np.ptp(values, axis=0) > least)[: len(names)].any()
    }
    more = f" (the first {len(names)} series)" * (len(names) < results.structure.m)
    panels = _response_panels(results)
    count = len(shown) + len(panels)
    height = 1 + 1.3 * len(shown) + 1.7 * len(panels)
    figure = canvas.new_figure(f"Components{more}", 3 + 4.5 * len(names), height)
    grid = figure.subplots(count, len(names), squeeze=False)
    for row, (side, below, along, values, style) in zip(grid[len(shown) :], panels, strict=True):
        row[0].set_ylabel(side)
        for j, axes in enumerate(row):
            axes.plot(along, values[:, j], style, color=canvas.MODEL, markersize=2)
            axes.set_xlabel(below, **canvas.LITERAL)
    for row, (part, values) in zip(grid, shown.items(), strict=False):
        is_short = part in _SHOWN_ROWS and results.structure.period not in (1, 4, 12)
        rows = slice(-_SHOWN_ROWS[part] * results.structure.period if is_short else 0, None)
        row[0].set_ylabel(part + "\n(latest rows)" * is_short)
        for j, axes in enumerate(row):
            canvas.draw_series(axes, x[rows], values[rows, j])
            canvas.time_ticks(axes, x[rows])
    for j, (axes, name) in enumerate(zip(grid[0], names, strict=True)):
        transform = results.prep and results.prep.transforms[j]
        how = f", {transform}" if transform and transform.power != 1 else ""
        axes.set_title(canvas.folded(name, 40) + how, **canvas.LITERAL)
    return figure


def _response_panels(results: Results) -> list[tuple[str, str, np.ndarray, np.ndarray, str]]:
    """Return the labels, points and style of each regressor's effect against its value, and of its
    fading. The regressors are those with the largest effects, of the ones that are not plain.
    """
    if not results.prep:
        return []
    rows, design, panels = results.rows, results.prep.design, []
    found, curved = responses(results, rows), {column for column, _ in design.responses(rows)}
    for column in sorted(curved, key=lambda i: -found[i].std(axis=0).sum())[:_MOST_REGRESSORS]:
        name, x = canvas.folded(results.model.regressors[column], 40), rows.exog[:, column]
        panels.append(("response", name, x, found[column], "."))
        if lives := [one.half_life for one in design.adstocks if one.column == column]:
            value, fading = pulse_response(results, column, steps := int(5 * max(lives)) + 4)
            below = f"rows after one with {name} at {value:.4g}"
            panels.append(("response", below, np.arange(steps), fading, ".-"))
    return panels


def note_on(bands: Bands, level: float) -> str:
    """Say what a fit's bands are."""
    note = "medians, with " * isinstance(bands, SignBands)
    note += f"{canvas.percent(level)} pointwise bands"
    return note + (", where there are standard errors" if np.isnan(bands.stderr).any() else "")


def draw_responses(
    results: Results,
    bands: Bands,
    note: str,
    orthogonal: bool,
    cumulative: bool,
    levels: bool,
    identify: Identify | None,
) -> Figure:
    """Draw impulse responses. The `note` says what their bands are."""
    orthogonal = orthogonal or identify is not None or bool(results.family.latent)
    heading = "Cumulative responses" if cumulative else "Responses"
    heading += canvas.described(results, levels, " of the")
    kind = "orthogonal" if orthogonal else "unit"
    heading += f" to {kind if is_ordered(identify) else 'structural'} shocks\n{note}"
    # Unit shocks come in the units of each series, so only orthogonal ones share a scale.
    figure = _grid(results, bands, heading, identify, 0, orthogonal)
    figure.supxlabel("rows after the shock", fontsize="medium")
    return figure


def draw_shares(
    results: Results, bands: Bands, note: str, levels: bool, identify: Identify | None
) -> Figure:
    """Draw a variance decomposition."""
    heading = f"Shares of the forecast variance{canvas.described(results, levels, ' of the')}"
    figure = _grid(results, bands, f"{heading}\n{note}", identify, 1, True)
    for axes in figure.axes:
        axes.set_ylim(-0.03, 1.03)
    figure.supxlabel("steps ahead", fontsize="medium")
    return figure


def _grid(
    results: Results, bands: Bands, heading: str, identify: Identify | None, first: int, alike: bool
) -> Figure:
    """Draw bands that begin at the step `first`. If `alike`, each row has one scale."""
    (mean, _, lower, upper), names, (m, k) = bands, results.model.series, bands.mean.shape[1:]
    figure = canvas.new_figure(heading, 4.6 + 1.4 * k, 2.8 + 1.2 * m)
    grid = figure.subplots(m, k, sharex=True, sharey="row" if alike else False, squeeze=False)
    x, style = first + np.arange(len(mean)), {"fontsize": "medium", **canvas.LITERAL}
    for (i, j), axes in np.ndenumerate(grid):
        axes.axhline(0, color=canvas.GUIDE, linewidth=0.8)
        canvas.draw_estimate(axes, x, mean[:, i, j], lower[:, i, j], upper[:, i, j])
        axes.tick_params(labelsize="small")
    shocks = results.family.latent.names(results) if results.family.latent else names
    for j, axes in enumerate(grid[0]):
        ordered = "shock to\n" + canvas.folded(shocks[j], 16)
        axes.set_title(ordered if is_ordered(identify) else f"shock {j + 1}", **style)
    for name, axes in zip(names, grid[:, 0], strict=True):
        axes.set_ylabel(canvas.folded(name, 16), **style)
    canvas.whole_ticks(grid[0, 0].xaxis, 5)
    figure.align_ylabels(grid[:, 0])
    return figure


def plot_historical_decomposition(
    results: Results, identify: Identify | None, levels: bool
) -> Figure:
    """See `Fit.plot_historical_decomposition`."""
    history = historical_decomposition(results, identify, levels)
    x = canvas.times(results.labels.index, len(history.shares))[-_MOST_ROWS:]
    shares, m = history.shares[-_MOST_ROWS:], history.shares.shape[2]
    heading = "What each shock contributed" + canvas.described(results, levels, " to the")
    figure, panels = canvas.series_panels(heading, results.model.series, x)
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
    total = "series less its base" if m == len(panels) else "total"
    canvas.add_legend(figure, handles, [*names, total], min(m + 1, 4))
    return figure
