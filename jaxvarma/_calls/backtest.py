"""The result of a backtest."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._analysis.figures import frozen
from .._analysis.forecasts import scores
from .._analysis.text import Report
from .._data.labels import DataFrame

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Failure(NamedTuple):
    """A model that raised an error at an origin, counted in rows before it.

    An error that recurs at every later origin is listed once, and its `message` says so. In a
    panel, the message begins with the member's id.
    """

    model: str
    origin: int
    message: str


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Report):
    """What `backtest` returns. `failures` lists the `model`, `origin` and `message` of each."""

    _trials: scores.Trials
    failures: tuple[Failure, ...]
    _ids: list[Hashable] | None = None  # of a panel's members

    @property
    def errors(self) -> dict[str, np.ndarray]:
        """Each model's actual less forecast values, `(origins, steps, m)`.

        They are NaN past the end, at a gap, and where the model failed. For a panel they lead with
        the member, in the order of `table`.
        """
        found = {name: scored.errors for name, scored in self._trials.models.items()}
        if self._ids is not None:
            shape = (-1, len(self._ids), self._trials.steps, len(self._trials.series))
            found = {name: each.reshape(shape).swapaxes(0, 1) for name, each in found.items()}
        return {name: frozen(each) for name, each in found.items()}

    @property
    def origins(self) -> np.ndarray:
        """How many rows came before each origin; in a panel, how many of all its times."""
        return frozen(self._trials.origins[:: self._trials.members])

    @cached_property
    def table(self) -> DataFrame:
        """By `model`, `series` and `step`: `rmse`, `mae`, `coverage`, the `count` of errors, the
        mean `crps` and `log_score`, and `mase`. A higher log score is better. For a panel, the
        level `id` follows `model`.
        """
        import pandas as pd

        if self._ids is None:
            return self.overall
        whole = pd.concat([scores.table(self._trials.member(i)) for i in range(len(self._ids))])
        ids = pd.Index(self._ids, name="id", tupleize_cols=False).repeat(len(self.overall))
        whole = whole.set_index(ids, append=True).reorder_levels(["model", "id", "series", "step"])
        by_model = np.arange(len(whole)).reshape(len(self._ids), len(self._trials.models), -1)
        return whole.iloc[by_model.swapaxes(0, 1).ravel()]

    @cached_property
    def overall(self) -> DataFrame:
        """The figures of `table` over all of a panel's members, by `model`, `series` and `step`."""
        return scores.table(self._trials)

    def compare(self, a: str, b: str, loss: str = "mse") -> DataFrame:
        """Return a DataFrame of Diebold and Mariano's test of equal loss, by `series` and `step`.

        A negative `statistic` favours `a`, as does a ratio such as `mse_ratio` below 1, or a
        positive `log_score_gain`. `p_value` is two-sided. Only the origins at which both models
        have an error count. For a panel, the test is of the members' mean loss at each origin.

        Args:
            a, b: The names of two models, which may be baselines such as `"last"`.
            loss: `"mse"`, `"mae"`, `"crps"` or `"log_score"`.

        Example:
            `test.compare("auto", "last", loss="crps")`
        """
        return scores.compare(self._trials, a, b, loss)

    def plot(self) -> "Figure":
        """Return a matplotlib figure of each model's errors, by step and over time.

        Example:
            `test.plot().savefig("errors.png")`
        """
        from .._reports.plots import plot_backtest

        return plot_backtest(self._trials)

    def plot_calibration(self) -> "Figure":
        """Return a matplotlib figure of the share of outcomes below each forecast quantile.

        A calibrated model follows the diagonal, within the grey band at 95% of the points.

        Example:
            `test.plot_calibration().savefig("calibration.png")`
        """
        from .._reports.plots import plot_calibration

        return plot_calibration(self._trials)

    def _lines(self) -> list[str]:
        names = ", ".join(dict.fromkeys(repr(failure.model) for failure in self.failures))
        failed = ["", f"{names} failed at some origins: see .failures"] if names else []
        return [*scores.overview(self._trials), *failed]
