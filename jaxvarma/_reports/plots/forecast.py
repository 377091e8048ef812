"""Forecasts with their bands, after the history."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from ..._analysis.forecasts.distributions import Draw, Sampled
from ..._analysis.forecasts.forecasting import Question
from ..._analysis.forecasts.result import Forecast
from ..._analysis.forecasts.scenarios import read_given
from ..._analysis.in_sample import impute
from ..._analysis.tails import check_level
from ..._core.boundary import checked_count, checked_flag
from ..._estimation.filter.smoothing import pinned
from ..._estimation.record import Record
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
    record: Record, question: Question, fan: Fan, answer: Callable[[Question], Forecast], bands: str
) -> Figure:
    """See `Fit.plot_forecast`. `bands` says what the limits of the `answer` are."""
    levels, ahead = fan.levels(), answer(question)
    s, mean, n = record.structure, np.asarray(ahead.mean), record.length
    shares, steps = np.concatenate([1 - levels, 1 + levels]) / 2, len(mean)
    history, units = _history(record, question.aggregated), []
    if fan.change is None:
        limits = ahead.quantile(shares.tolist())
    else:
        in_percent = np.full(mean.shape[1], bool(fan.percent))
        history, mean, limits = _changes(record, history, ahead, shares, fan.change, in_percent)
        rows = f"{fan.change} rows" if fan.change > 1 else "1 row"
        units = [f"{'% growth' if flag else 'change'} over {rows}" for flag in in_percent]
    x = canvas.times(record.labels.index, n, steps)
    first = max(0, n - max(_LEAST_HISTORY, 4 * steps, 4 * s.period))
    is_given = ~np.isnan(read_given(question.given, record.labels, steps)[0])
    is_set = pinned(s, is_given, question.aggregated)
    is_scenario = is_given.any() or question.steering
    heading = f"{record.model.title}: {'a scenario' if is_scenario else 'forecasts'}"
    heading += f" with {', '.join(map(canvas.percent, levels[::-1]))} {bands}"
    heading += "\nthat count estimation error" if question.estimation_error else ""
    figure, panels = canvas.series_panels(heading, record.labels.names, x)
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
        _add_legend(figure, levels)
    return figure


def _add_legend(figure: Figure, levels: np.ndarray) -> None:
    """A narrower band is darker, since it lies on top of the wider ones."""
    shades = 1 - (1 - canvas.BAND["alpha"]) ** np.arange(1, len(levels) + 1)
    keys = [Patch(**canvas.BAND | {"alpha": shade}) for shade in shades[::-1]]
    labels = list(map(canvas.percent, levels[::-1]))
    figure.legend(keys, labels, loc="outside lower center", ncols=9, frameon=False)


def _changes(
    record: Record,
    history: np.ndarray | None,
    ahead: Forecast,
    shares: np.ndarray,
    lag: int,
    in_percent: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the changes over `lag` rows: past ones, and the centre and quantiles of later ones.

    The centre is the mean, or of a growth in percent, which may have no mean, the median.
    """
    history = record.table.y[0] if history is None else history  # raises for want of the data
    if lag > len(history):
        raise ValueError(f"change is {lag}, but y has only {len(history)} rows")
    if (is_bad := in_percent & (history < 0).any(axis=0)).any():
        name = record.labels.names[is_bad.argmax()]
        raise ValueError(f"{name!r} has negative values, so it has no growth in percent")
    change, mean = partial(_change, lag=lag, in_percent=in_percent), np.asarray(ahead.mean)
    paths = Sampled(partial(_changed_paths, ahead.paths, history[-lag:], change), mean.shape)
    found = paths.quantile(np.append(shares, 0.5))
    centre = np.where(in_percent, found[-1], change(np.vstack([history[-lag:], mean])))
    return change(np.pad(history, ((lag, 0), (0, 0)), constant_values=np.nan)), centre, found[:-1]


def _change(rows: np.ndarray, lag: int, in_percent: np.ndarray) -> np.ndarray:
    before = rows[..., :-lag, :]
    unit = np.where(in_percent, np.where(before > 0, before / 100, np.nan), 1)
    return (rows[..., lag:, :] - before) / unit


def _changed_paths(
    draw: Draw, latest: np.ndarray, change: Callable, count: int, seed: int
) -> np.ndarray:
    return change(np.concatenate([np.tile(latest, (count, 1, 1)), draw(count, seed)], axis=1))


def _history(record: Record, aggregated: bool) -> np.ndarray | None:
    """Return the rows so far. A series that is seen only as sums is estimated."""
    if record.series is None:
        return None
    s, y = record.structure, record.series.y[0].copy()
    if s.aggregation and not aggregated:
        columns = s.aggregation.columns
        y[:, columns] = impute(record, False)[0][:, columns]
    return y
