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
    """A model that raised an error at an origin, counted in rows before it.

    An error that recurs at every later origin is listed once, and its `message` says so.
    """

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
        return {name: frozen(scored.errors) for name, scored in self._trials.models.items()}

    @property
    def origins(self) -> np.ndarray:
        """How many rows came before each origin."""
        return frozen(self._trials.origins)

    @cached_property
    def table(self) -> DataFrame:
        """By `model`, `series` and `step`: `rmse`, `mae`, `coverage`, the `count` of errors, the
        mean `crps` and `log_score`, and `mase`. A higher log score is better.
        """
        return scores.table(self._trials)

    def compare(self, a: str, b: str, loss: str = "mse") -> DataFrame:
        """Return Diebold and Mariano's test of equal loss, by `series` and `step`.

        `loss` is `"mse"`, `"mae"`, `"crps"` or `"log_score"`. A negative `statistic` favours `a`,
        as does a ratio such as `mse_ratio` below 1, or a positive `log_score_gain`. `p_value` is
        two-sided. Only the origins at which both models have an error count.
        """
        return scores.compare(self._trials, a, b, loss)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of each model's errors, by step and over time."""
        from .._reports.plots import plot_backtest

        return plot_backtest(self._trials)

    def plot_calibration(self) -> "Figure":
        """Return a matplotlib figure of the share of outcomes below each forecast quantile.

        A calibrated model follows the diagonal, within the grey band at 95% of the points.
        """
        from .._reports.plots import plot_calibration

        return plot_calibration(self._trials)

    def _lines(self) -> list[str]:
        names = ", ".join(dict.fromkeys(repr(failure.model) for failure in self.failures))
        failed = ["", f"{names} failed at some origins: see .failures"] if names else []
        return [*scores.overview(self._trials), *failed]
