"""The result of a backtest."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._analysis.figures import frozen
from .._analysis.forecasts import scores
from .._analysis.text import Report
from .._data.kinds import DataFrame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Failure(NamedTuple):
    """A model that raised an error at an origin, counted in rows before it."""

    model: str
    origin: int
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Report):
    """What `backtest` returns. `failures` lists the `model`, `origin` and `message` of each."""

    _trials: scores.Trials
    failures: tuple[Failure, ...]

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """Each model's actual less forecast values, `(origins, steps, m)`.

        They are NaN past the end, at a gap, and where the model failed.
        """
        return {name: frozen(errors) for name, errors in self._trials.errors.items()}

    @property
    def origins(self) -> np.ndarray:
        """How many rows came before each origin."""
        return frozen(self._trials.origins)

    @cached_property
    def table(self) -> DataFrame:
        """`rmse`, `mae`, `coverage` and the `count` of errors, by `model`, `series` and `step`."""
        return scores.table(self._trials)

    def compare(self, a: str, b: str) -> DataFrame:
        """Return Diebold and Mariano's test of equal squared errors, by `series` and `step`.

        A negative `statistic`, like an `mse_ratio` below 1, favours `a`; `p_value` is two-sided.
        Only the origins at which both models have an error count.
        """
        return scores.compare(self._trials, a, b)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of each model's errors, by step and over time."""
        from .._reports.plots import plot_backtest

        return plot_backtest(self._trials)

    def _lines(self) -> list[str]:
        failed = (
            ["", f"{len(self.failures)} forecasts failed: see .failures"] if self.failures else []
        )
        return [*scores.overview(self._trials), *failed]
