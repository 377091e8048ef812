"""A backtest: each model's errors by step, and how they add up over the origins."""

import numpy as np
from matplotlib.figure import Figure

from ..._analysis.forecasts.scores import Trials
from . import canvas


def plot_backtest(trials: Trials) -> Figure:
    """See `Backtest.plot`."""
    m, steps = len(trials.series), np.arange(1, trials.steps + 1)
    figure = canvas.new_figure(f"Backtest from {len(trials.origins)} origins", 10, 1.6 + 2 * m)
    grid = figure.subplots(m, 2, squeeze=False, width_ratios=[1, 2])
    x = canvas.times(trials.index, trials.origins[-1] + 1)[trials.origins]
    for i, (by_step, over_time) in enumerate(grid):
        for name, errors in trials.errors.items():
            by_step.plot(steps, trials.rmse(name)[:, i], marker="o", markersize=4)
            over_time.plot(x, np.nancumsum(errors[:, 0, i] ** 2))
        by_step.set_ylabel(canvas.folded(trials.series[i], 16), **canvas.LITERAL)
        by_step.set_ylim(bottom=0)
        canvas.whole_ticks(by_step.xaxis)
        canvas.time_ticks(over_time, x)
    grid[0, 0].set_title("RMSE by step", fontsize="medium")
    grid[0, 1].set_title("Squared one-step errors, summed", fontsize="medium")
    blanks = [" "] * len(trials.errors)  # matplotlib would skip a name that begins with _
    legend = figure.legend(grid[0, 0].lines, blanks, loc="outside lower center", ncols=5)
    for text, name in zip(legend.get_texts(), trials.errors, strict=True):
        text.set(text=str(name), **canvas.LITERAL)
    return figure
