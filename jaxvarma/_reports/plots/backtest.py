"""A backtest: each model's errors by step and over the origins, and its calibration."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..._analysis.forecasts.scores import Trials
from . import canvas


def plot_backtest(trials: Trials) -> Figure:
    """See `Backtest.plot`."""
    m, steps = len(trials.series), np.arange(1, trials.steps + 1)
    figure = canvas.new_figure(f"Backtest from {trials.extent}", 10, 1.6 + 2 * m)
    grid = figure.subplots(m, 2, squeeze=False, width_ratios=[1, 2])
    x = canvas.times(trials.index, trials.origins[-1] + 1)[trials.origins]
    for i, (by_step, over_time) in enumerate(grid):
        for scored in trials.models.values():
            by_step.plot(steps, scored.rmse[:, i], marker="o", markersize=4)
            over_time.plot(x, np.nancumsum(scored.errors[:, 0, i] ** 2))
        by_step.set_ylabel(canvas.folded(trials.series[i], 16), **canvas.LITERAL)
        by_step.set_ylim(bottom=0)
        canvas.whole_ticks(by_step.xaxis)
        canvas.time_ticks(over_time, x)
    grid[0, 0].set_title("RMSE by step", fontsize="medium")
    grid[0, 1].set_title("Squared one-step errors, summed", fontsize="medium")
    _add_legend(figure, grid[0, 0].lines, trials)
    return figure


def plot_calibration(trials: Trials) -> Figure:
    """See `Backtest.plot_calibration`."""
    from scipy.stats import binom

    m, shown, shares = len(trials.series), sorted({0, trials.steps - 1}), np.linspace(0, 1, 41)
    title = f"Calibration over {trials.extent}"
    figure = canvas.new_figure(title, 3 + 3.5 * len(shown), 1.6 + 2.4 * m)
    grid = figure.subplots(m, len(shown), squeeze=False, sharex=True, sharey=True)
    for step, column in zip(shown, grid.T, strict=True):
        found = [scored.shares_below(shares, step) for scored in trials.models.values()]
        counts = np.max([scored.counts[step] for scored in trials.models.values()], axis=0)
        for i, axes in enumerate(column):
            for each in found:
                axes.plot(shares, each[:, i], linewidth=1.2)
            axes.plot([0, 1], [0, 1], color=canvas.GUIDE, linewidth=0.8, zorder=1)
            n = max(1, counts[i] // (step + 1))  # Forecasts that overlap count as one.
            limits = binom.ppf([[0.025], [0.975]], n, shares) / n
            axes.fill_between(shares, *limits, **canvas.BAND | {"color": canvas.GUIDE})
        column[0].set_title(f"Step {step + 1}", fontsize="medium")
        column[-1].set_xlabel("Quantile of the forecast")
    for name, axes in zip(trials.series, grid[:, 0], strict=True):
        axes.set_ylabel(f"{canvas.folded(name, 20)}\nShare of outcomes below", **canvas.LITERAL)
    _add_legend(figure, grid[0, 0].lines[:-1], trials)
    return figure


def _add_legend(figure: Figure, lines: Sequence[Line2D], trials: Trials) -> None:
    blanks = [" "] * len(trials.models)  # matplotlib would skip a name that begins with _
    legend = figure.legend(lines, blanks, loc="outside lower center", ncols=5)
    for text, name in zip(legend.get_texts(), trials.models, strict=True):
        text.set(text=str(name), **canvas.LITERAL)
