"""A waterfall from one estimate to the next, with a bar for each piece of news."""

import numpy as np
from matplotlib.figure import Figure

from ..._data.labels import DataFrame
from . import canvas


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
