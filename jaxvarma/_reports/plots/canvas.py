"""What the figures share: literal text, colours, and the time axis."""

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..._data.dates import TimeIndex
from ..._data.labels import Index
from ..._families.results import Results

# Names come from users' files, so a dollar sign or an underscore in one is never markup.
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
DATA, MODEL, ALERT, GUIDE = "0.25", "C0", "C3", "0.6"
BAND: dict[str, Any] = {"color": MODEL, "alpha": 0.2, "linewidth": 0}
_MOST_POINTS = 4000
_MOST_STACKED = 4  # panels


def new_figure(title: str, width: float, height: float) -> Figure:
    """Return an empty pyplot figure."""
    figure = plt.figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title, **LITERAL)
    return figure


def series_panels(title: str, names: Sequence[str], x: np.ndarray) -> tuple[Figure, list[Axes]]:
    """Return a figure with a named panel for each series, all against the times `x`."""
    columns = int(np.ceil(np.sqrt(len(names) / _MOST_STACKED)))
    rows = -(-len(names) // columns)
    figure = new_figure(title, 4 + 4 * columns, 1.6 + 1.8 * rows)
    for i, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, i + 1, sharex=figure.axes[0] if i else None)
        axes.set_title(folded(name, 50), fontsize="medium", **LITERAL)
        time_ticks(axes, x)
    return figure, figure.axes


def add_legend(figure: Figure, handles: Sequence[Any], names: Iterable[Any], columns: int) -> None:
    """Put a legend of the user's names under the figure."""
    blanks = [" "] * len(handles)  # matplotlib would skip a name that begins with _
    legend = figure.legend(handles, blanks, loc="outside lower center", ncols=columns)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=str(name), **LITERAL)


def described(results: Results, levels: bool, before: str) -> str:
    """Say whether a figure shows levels or differences, after `before`; nothing if they are one."""
    if not results.structure.every_lag:
        return ""
    return before + (" levels" if levels or results.model.form.in_levels else " differences")


def check_format(path: str) -> None:
    """Raise unless `path` ends in a format. Without one, matplotlib would write to another name."""
    if Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"the plot's file {path} must end in a format, such as .png, .pdf or .svg")


def folded(name: str, width: int) -> str:
    """Break a long name into at most three lines."""
    lines = textwrap.wrap(name, width)
    return "\n".join(lines if len(lines) <= 3 else [*lines[:2], "..." + name[3 - width :]])


def percent(level: float) -> str:
    """Write 0.95 as `95%`."""
    return f"{100 * level:g}%"


def whole_ticks(axis: Axis, most: int = 6) -> None:
    """Put ticks at whole numbers only."""
    axis.set_major_locator(MaxNLocator(most, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def times(index: "Index | None", rows: int, steps: int = 0) -> np.ndarray:
    """Return where `rows` rows and `steps` later ones go: dates, labels, or else row numbers."""
    if index is None or (past := TimeIndex(index)).spacing is None:
        return np.arange(rows + steps)
    index = index.append(past.following(steps)) if steps else index
    if hasattr(index, "to_timestamp"):
        try:
            index = index.to_timestamp()
        except (ValueError, OverflowError):  # Periods reach further than timestamps do.
            years = index.year.to_numpy()
            return years if len(set(years)) == len(years) else np.arange(rows + steps)
    return (index.tz_localize(None) if hasattr(index, "tz_localize") else index).to_numpy()


def time_ticks(axes: Axes, x: np.ndarray) -> None:
    """Label the horizontal axis of a plot against `x`."""
    if x.dtype.kind == "M":
        locator = matplotlib.dates.AutoDateLocator(minticks=3, maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(matplotlib.dates.ConciseDateFormatter(locator))
    elif x.dtype.kind in "iu":
        whole_ticks(axes.xaxis)
        axes.ticklabel_format(axis="x", useOffset=False)


def draw_series(axes: Axes, x: np.ndarray, y: np.ndarray) -> None:
    """Draw a line, with a dot for a value between two gaps; a long one, by its envelope."""
    if len(y) > _MOST_POINTS:
        starts = np.linspace(0, len(y), _MOST_POINTS // 2, endpoint=False).astype(int)
        low, high = np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)
        x, y = np.repeat(x[starts], 2), np.column_stack([low, high]).ravel()
    seen = np.pad(~np.isnan(y), 1)
    alone = seen[1:-1] & ~seen[:-2] & ~seen[2:]
    axes.plot(x, y, color=DATA, linewidth=0.9, marker=".", markersize=3, markevery=alone.tolist())


def draw_band(axes: Axes, x: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
    """Shade between two limits. A single point gets a bar."""
    if len(x) == 1:
        axes.vlines(x, lower, upper, color=MODEL, alpha=BAND["alpha"], linewidth=6)
    else:
        axes.fill_between(x, lower, upper, **BAND)


def draw_estimate(
    axes: Axes, x: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    """Draw a line in its band."""
    draw_band(axes, x, lower, upper)
    axes.plot(x, mean, color=MODEL, marker="." if len(x) <= 12 else "")
