"""Where estimation ends: plain, immutable records. Analysis, reports and saving take these."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._data.dates import local_clock
from .._data.frequency import after
from .._data.labels import Index, Labels
from .._data.series import Digests, Series
from .._data.steps.calendar import Rows
from .._data.steps.steps import Steps
from .._families.base import Family, Filter, State, family_of
from .._model.aggregation import Aggregation
from .._model.model import Model
from .._model.structure import Structure
from .estimates import Estimates
from .status import Status

Checks = list[tuple[str, str]]  # a summary's lines on the residuals: labels and texts
_ROWS_FOR_A_PATTERN = 800  # two years of days


def rows_in(state: State | None) -> int:
    """Return how many rows a filter's `state` has taken in."""
    return np.asarray(state.rows).item() if state else 0


@dataclass(frozen=True, eq=False)
class Estimated:
    """A model, and its estimates for one member or many."""

    model: Model
    estimates: Estimates
    stderr_kind: str | None

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def family(self) -> Family:
        return family_of(self.model)


@dataclass(frozen=True, eq=False)
class Record(Estimated):
    """One fit. Its arrays still lead with a member axis, of length 1."""

    labels: Labels
    series: Series | None  # None after loading a file saved without the data
    known_state: State | None = None  # `state`, where it need not or cannot be found from the data
    known_checks: Checks | None = None  # for want of the data
    decisions: tuple[tuple[str, str], ...] = ()  # what `auto` chose, and why: labels and texts
    is_updated: bool = False  # whether it has taken in rows that the estimates never saw
    steps: Steps | None = None  # what stands between `series` and the model
    noise: Any = None  # the residual bootstrap, of a family that forecasts by one
    digests: Digests | None = None  # for want of the data

    @property
    def status(self) -> Status:
        return Status(self.estimates.status[0])

    @property
    def plain(self) -> np.ndarray:
        """The estimated plain vector."""
        return self.estimates.plain[0]

    @property
    def table(self) -> Series:
        """The data as the user gave them."""
        if self.series is None:
            raise ValueError(
                "this needs the data, and the fit was saved without them: "
                "save it with save(path, data=True)"
            )
        return self.series

    @cached_property
    def data(self) -> Series:
        """The data that the model describes: what the steps leave."""
        if not self.steps:
            return self.table
        return Series.of([self.steps.forward(self.table.y[0], self.rows)], [self.rows.exog])

    @property
    def length(self) -> int:
        """The number of rows so far."""
        return rows_in(self.state) if self.series is None else int(self.series.lengths[0])

    @cached_property
    def rows(self) -> Rows:
        """The numbers, times and regressors of the rows so far."""
        return Rows(np.arange(self.length), local_clock(self.labels.index), self.table.exog[0])

    def later_rows(self, exog: np.ndarray, index: "Index | None" = None) -> Rows:
        """Return the rows that follow, with these regressors and any labels that they came with.

        After uneven dates, undated rows are taken to come at the usual step.
        """
        ahead, clock = np.arange(len(exog)), None
        if self.steps and (step := self.steps.step):
            clock = local_clock(self.labels.future(len(exog), index))
            clock = local_clock(index) if clock is None else clock
            if clock is None and (past := local_clock(self.labels.index)) is not None:
                clock = after(past[-1], step, len(exog))
        return Rows(self.length + ahead, clock, exog)

    def steps_of(self, aggregated: bool) -> Steps | None:
        """Return the steps of the sums, which are `steps`, or those of the underlying series.

        Of the patterns that give an aggregate's effects, that of its series is the smallest.
        """
        steps, aggregation = self.steps, self.structure.aggregation
        if aggregated or not steps or not steps.coefficients[aggregation.columns].any():
            return steps
        count = aggregation.reach + min(steps.design.rows, _ROWS_FOR_A_PATTERN)
        rows = self.later_rows(np.zeros((count, self.structure.regressors)))
        columns, coefficients = steps.design.columns(rows).T, steps.coefficients.copy()
        for j in aggregation.columns:
            used, later = (
                np.union1d([0], np.flatnonzero(coefficients[j])),
                slice(aggregation.reach, None),
            )
            summed = Aggregation((aggregation.weights[j],) * len(used)).of(columns[:, used])
            effects = columns[later] @ coefficients[j]
            coefficients[j, used] = np.linalg.lstsq(summed[later], effects, 1e-8)[0]
        return replace(steps, coefficients=coefficients)

    @cached_property
    def filter(self) -> Filter:
        """The filter's pass over the data."""
        self.check_fitted()
        return self.family.filter(self)

    @property
    def predicted(self) -> np.ndarray:
        """Each row of `data` as the rows before it predict it."""
        return self.filter.predicted

    @cached_property
    def state(self) -> State:
        """All that the rows so far say about later ones."""
        self.check_fitted()
        return self.known_state or self.family.filter_to_end(self)[1]

    def scored(self, loglike: float | None = None) -> Estimates:
        """Return the estimates with the log-likelihood of `table` and its number of observations.

        `loglike` is that of `data`, if the caller has it already.
        """
        y, lost = self.table.y[0], self.family.lost(self.model)
        loglike = self.filter.loglike if loglike is None else loglike
        jacobian = self.steps.jacobian(y, self.rows, lost) if self.steps else 0
        nobs = (~np.isnan(y)).any(axis=1).sum() - lost
        return replace(
            self.estimates, loglike=np.array([loglike + jacobian]), nobs=np.array([nobs])
        )

    def check_fitted(self) -> None:
        """Raise if there are no estimates."""
        if self.status == Status.BAD_DATA:
            raise ValueError(f"this series was not fitted: {self.estimates.message[0]}")
