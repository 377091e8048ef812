"""The result of `Fit.news`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from .._core.boundary import checked_count
from .._data.labels import DataFrame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN = 10


@dataclass(frozen=True, eq=False, repr=False)
class News:
    """The estimate of `series` at `time`, `before` and `after` some rows, and what moved it.

    `table` has a row for each new or revised cell: its `time` and `series`, what was `observed`,
    what was `expected` (if it is `revised`, the earlier figure), its `weight`, and its `impact`,
    which is `weight * (observed - expected)`. The impacts add up to `after - before`.
    """

    series: str
    time: Hashable
    before: float
    after: float
    table: DataFrame

    @property
    def _heading(self) -> str:
        time = str(self.time).removesuffix(" 00:00:00")
        return f"{self.series} at {time}: from {self.before:.4g} to {self.after:.4g}"

    def __repr__(self) -> str:
        if self.table.empty:
            return f"{self._heading}. No cell is new or revised."
        largest = self.table.sort_values("impact", key=abs, ascending=False)[:_SHOWN]
        rest = len(self.table) - len(largest)
        lines = [self._heading, largest.to_string(index=False, float_format="{:.4g}".format)]
        return "\n".join(lines + [f"and {rest} smaller impacts in .table"] * (rest > 0))

    def plot(self, most: int = 15) -> "Figure":
        """Return a matplotlib figure of the steps from `before` to `after`, largest first.

        Args:
            most: How many cells get a bar of their own. The others share one.

        Example:
            `fit.news(may, "gdp", "2024Q2").plot()`
        """
        from .._reports.plots.news import plot_news

        return plot_news(self._heading, self.before, self.table, checked_count("most", most, 1))
