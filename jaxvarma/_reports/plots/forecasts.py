"""Figures of forecasts: their bands after the history, a backtest's errors, and the news."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..._analysis.components import impute
from ..._analysis.text import check_level
from ..._core.params import checked_count, checked_flag
from ..._data.labels import DataFrame
from ..._distributions.base import Sampled
from ..._families.results import Results
from ..._forecast.forecasting import ForecastRequest
from ..._forecast.given import read_given
from ..._forecast.result import Forecast
from ..._forecast.scores import Trials
from ..._kalman.filter import pinned
from . import canvas

_LEAST_HISTORY = 100  # rows


class Fan(NamedTuple):
    """The arguments of `plot_forecast` that say what to draw."""

    level: Any  # a number, or several
    change: int | None
    percent: bool | None

    def levels(self) -> np.ndarray:
        """Return the levels, widest first, or raise for any argument that is wrong."""
        given = self.level if np.ndim(self.level) == 1 and len(self.level) else [self.level]
        for level in given:
            check_level(level)
        if self.change is not None:
            checked_count("change", self.change, 1)
        if self.percent is not None and checked_flag("percent", self.percent) and not self.change:
            raise ValueError("percent needs change, the number of rows over which to take growth")
        return np.unique(np.array(given, float))[::-1]


def plot_forecast(
    results: Results,
    request: ForecastRequest,
    fan: Fan,
    answer: Callable[[ForecastRequest], Forecast],
    bands: str,
) -> Figure:
    """See `Fit.plot_forecast`. `bands` says what the limits of the `answer` are."""
    levels, ahead = fan.levels(), answer(request)
    s, mean, n = results.structure, np.asarray(ahead.mean), results.length
    shares, steps = np.concatenate([1 - levels, 1 + levels]) / 2, len(mean)
    history, units = _history(results, request.aggregated), []
    if fan.change is None:
        limits = ahead.quantile(shares.tolist())
    else:
        in_percent = np.full(mean.shape[1], bool(fan.percent))
        history, mean, limits = _changes(results, history, ahead, shares, fan.change, in_percent)
        rows = f"{fan.change} rows" if fan.change > 1 else "1 row"
        units = [f"{'% growth' if flag else 'change'} over {rows}" for flag in in_percent]
    x = canvas.times(results.labels.index, n, steps)
    first = max(0, n - max(_LEAST_HISTORY, 4 * steps, 4 * s.period))
    is_given = ~np.isnan(read_given(request.given, results.labels, steps)[0])
    is_set = pinned(s, is_given, request.aggregated)
    is_scenario = is_given.any() or request.steering
    heading = f"{results.model.title}: {'a scenario' if is_scenario else 'forecasts'}"
    heading += f" with {', '.join(map(canvas.percent, levels[::-1]))} {bands}"
    heading += "\nthat count estimation error" if request.estimation_error else ""
    figure, panels = canvas.series_panels(heading, results.labels.names, x)
    lower, upper = np.split(limits, 2)
    for i, axes in enumerate(panels):
        if history is not None:
            canvas.draw_series(axes, x[first:n], history[first:, i])
        for k in range(len(levels) - 1):
            canvas.draw_band(axes, x[n:], lower[k, :, i], upper[k, :, i])
        canvas.draw_estimate(axes, x[n:], mean[:, i], lower[-1, :, i], upper[-1, :, i])
        if (marked := is_set[:, i]).any():
            axes.plot(x[n:][marked], mean[marked, i], "o", color=canvas.ALERT, markersize=4)
        if units:
            axes.set_ylabel(units[i], fontsize="small", **canvas.LITERAL)
    if len(levels) > 1:
        _add_fan_legend(figure, levels)
    return figure


def _add_fan_legend(figure: Figure, levels: np.ndarray) -> None:
    """A narrower band is darker, since it lies on top of the wider ones."""
    shades = 1 - (1 - canvas.BAND["alpha"]) ** np.arange(1, len(levels) + 1)
    keys = [Patch(**canvas.BAND | {"alpha": shade}) for shade in shades[::-1]]
    labels = list(map(canvas.percent, levels[::-1]))
    figure.legend(keys, labels, loc="outside lower center", ncols=9, frameon=False)


def _changes(
    results: Results,
    history: np.ndarray | None,
    ahead: Forecast,
    shares: np.ndarray,
    lag: int,
    in_percent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the changes over `lag` rows: past ones, and the centre and quantiles of later ones.

    The centre is the mean, or of a growth in percent, which may have no mean, the median.
    """
    history = results.table.y[0] if history is None else history  # raises for want of the data
    if lag > len(history):
        raise ValueError(f"change is {lag}, but y has only {len(history)} rows")
    if (is_bad := in_percent & (history < 0).any(axis=0)).any():
        name = results.labels.names[is_bad.argmax()]
        raise ValueError(f"{name!r} has negative values, so it has no growth in percent")
    change, mean = partial(_change, lag=lag, in_percent=in_percent), np.asarray(ahead.mean)
    latest = history[-lag:]

    def draw(count: int, seed: int) -> np.ndarray:
        return change(np.hstack([np.tile(latest, (count, 1, 1)), ahead.paths(count, seed)]))

    found = Sampled(draw, mean.shape).quantile(np.append(shares, 0.5))
    centre = np.where(in_percent, found[-1], change(np.vstack([latest, mean])))
    return change(np.pad(history, ((lag, 0), (0, 0)), constant_values=np.nan)), centre, found[:-1]


def _change(rows: np.ndarray, lag: int, in_percent: np.ndarray) -> np.ndarray:
    before = rows[..., :-lag, :]
    unit = np.where(in_percent, np.where(before > 0, before / 100, np.nan), 1)
    return (rows[..., lag:, :] - before) / unit


def _history(results: Results, aggregated: bool) -> np.ndarray | None:
    """Return the rows so far. A series that is seen only as sums is estimated."""
    if results.series is None:
        return None
    s, y = results.structure, results.series.y[0].copy()
    if s.aggregation and not aggregated:
        columns = s.aggregation.columns
        y[:, columns] = impute(results, False)[0][:, columns]
    return y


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
    canvas.add_legend(figure, grid[0, 0].lines, trials.models, 5)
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
    canvas.add_legend(figure, grid[0, 0].lines[:-1], trials.models, 5)
    return figure


def plot_news(heading: str, before: float, table: DataFrame, most: int) -> Figure:
    """See `News.plot`."""
    table = table.sort_values("impact", key=abs, ascending=False, kind="stable")
    shown, impacts = table[:most], table.impact[:most].tolist()
    names = [
        canvas.folded(f"{name}, {str(time).removesuffix(' 00:00:00')}" + " (revised)" * revised, 44)
        for name, time, revised in zip(shown.series, shown.time, shown.revised, strict=True)
    ]
    if len(table) > most:
        names.append(f"{len(table) - most} others")
        impacts.append(table.impact[most:].sum())
    reached, rows = before + np.cumsum([0.0, *impacts]), np.arange(len(names))
    figure = canvas.new_figure(canvas.folded(heading, 70), 8, 1.8 + 0.32 * len(names))
    axes = figure.add_subplot()
    axes.use_sticky_edges = False
    colours = [canvas.MODEL if impact >= 0 else canvas.ALERT for impact in impacts]
    bars = axes.barh(rows, impacts, left=reached[:-1], color=colours or None)
    axes.bar_label(bars, [f"{impact:+.2g}" for impact in impacts], padding=3, fontsize="small")
    axes.axvline(before, color=canvas.GUIDE, linestyle="--", linewidth=1, label="before")
    axes.axvline(reached[-1], color=canvas.DATA, linewidth=1, label="after")
    axes.set_yticks(rows, names, **canvas.LITERAL)
    axes.margins(x=0.15)
    axes.invert_yaxis()
    figure.legend(loc="outside lower center", ncols=2)
    return figure
