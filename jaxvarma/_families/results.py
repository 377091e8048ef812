"""The immutable results of one fit or of a panel's, which analysis, reports and saving take."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._data.dates import local_clock
from .._data.frequency import after
from .._data.labels import Index, Labels
from .._data.panel import Keys, Member
from .._data.series import Digests, Series
from .._data.totals import Levels, is_total
from .._model.aggregation import Aggregation
from .._model.model import Model
from .._model.population import PopulationEstimates
from .._model.specification import specify
from .._model.structure import Structure
from .._optimize.status import Estimates, Status
from .._prep.calendar import Rows
from .._prep.preprocessing import Preprocessing
from .base import Family, Filter, State, family_of
from .catalogue import Catalogue, Membership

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
class Results(Estimated):
    """One fit. Its arrays still lead with a member axis, of length 1."""

    labels: Labels
    series: Series | None  # None after loading a file saved without the data
    known_state: State | None = None  # `state`, where it need not or cannot be found from the data
    known_checks: Checks | None = None  # for want of the data
    decisions: tuple[tuple[str, str], ...] = ()  # what `auto` chose, and why: labels and texts
    is_updated: bool = False  # whether it has taken in rows that the estimates never saw
    prep: Preprocessing | None = None  # what stands between `series` and the model
    bootstrap: Any = None  # the residual bootstrap, of a family that forecasts by one
    digests: Digests | None = None  # for want of the data
    membership: Membership | None = None  # what it holds as a member of a panel

    @property
    def status(self) -> Status:
        return Status(self.estimates.status[0])

    @property
    def reduced(self) -> np.ndarray:
        """The estimates in reduced form."""
        return self.estimates.reduced[0]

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
        """The data that the model describes: what preprocessing leaves."""
        if not self.prep:
            return self.table
        return Series.of([self.prep.forward(self.table.y[0], self.rows)], [self.rows.exog])

    @property
    def length(self) -> int:
        """The number of rows so far."""
        return rows_in(self.state) if self.series is None else int(self.series.lengths[0])

    @cached_property
    def rows(self) -> Rows:
        """The numbers, times and regressors of the rows so far."""
        rows = Rows(np.arange(self.length), local_clock(self.labels.index), self.table.exog[0])
        return self.prep.design.with_adstocks(rows) if self.prep else rows

    def later_rows(self, exog: np.ndarray, index: "Index | None" = None) -> Rows:
        """Return the rows that follow, with these regressors and any labels that they came with.

        After uneven dates, undated rows are taken to come at the usual step.
        """
        ahead, clock = np.arange(len(exog)), None
        if self.prep and (step := self.prep.step):
            clock = local_clock(self.labels.future(len(exog), index))
            clock = local_clock(index) if clock is None else clock
            if clock is None and (past := local_clock(self.labels.index)) is not None:
                clock = after(past[-1], step, len(exog))
        return Rows(self.length + ahead, clock, exog)

    def prep_of(self, aggregated: bool) -> Preprocessing | None:
        """Return the preprocessing of the sums, which is `prep`, or that of the underlying series.

        Of the patterns that give an aggregate's effects, that of its series is the smallest.
        """
        prep, aggregation = self.prep, self.structure.aggregation
        if aggregated or not prep or not prep.coefficients[aggregation.columns].any():
            return prep
        count = aggregation.reach + min(prep.design.rows, _ROWS_FOR_A_PATTERN)
        rows = self.later_rows(np.zeros((count, self.structure.regressors)))
        columns, coefficients = prep.design.columns(rows).T, prep.coefficients.copy()
        later = slice(aggregation.reach, None)
        for j in aggregation.columns:
            used = np.union1d([0], np.flatnonzero(coefficients[j]))
            summed = Aggregation((aggregation.weights[j],) * len(used)).of(columns[:, used])
            effects = columns[later] @ coefficients[j]
            coefficients[j, used] = np.linalg.lstsq(summed[later], effects, 1e-8)[0]
        return replace(prep, coefficients=coefficients)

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
        jacobian = self.prep.jacobian(y, self.rows, lost) if self.prep else 0
        nobs = (~np.isnan(y)).any(axis=1).sum() - lost
        return replace(
            self.estimates, loglike=np.array([loglike + jacobian]), nobs=np.array([nobs])
        )

    def check_fitted(self) -> None:
        """Raise if there are no estimates."""
        if self.status == Status.BAD_DATA:
            raise ValueError(f"this series was not fitted: {self.estimates.message[0]}")


@dataclass(frozen=True, eq=False)
class PanelResults:
    """Separate fits of tables with the same columns. A member may use only some `regressors`.

    Members that were estimated together have their model, and arrays of all their estimates, in
    `batch`. Figures and forecasts are then computed for all at once, and a member need only hold
    its data: its `Results` is made when it is asked for.
    """

    ids: list[Hashable]
    members: list[Member] | list[Results]
    series: tuple[str, ...]
    regressors: tuple[str, ...]
    keys: Keys
    batch: Estimated | None = None
    catalogue: Catalogue | None = None
    population: PopulationEstimates | None = None  # from which the members were pooled

    @property
    def levels(self) -> Levels:
        """The levels of its totals."""
        return self.catalogue.levels if self.catalogue else ()

    @property
    def has_data(self) -> bool:
        """Whether the members hold their data. Either all of them do, or none."""
        return self.member(0).series is not None

    @cached_property
    def bottom(self) -> np.ndarray:
        """The positions of the `fitted` members that are not totals."""
        return np.array(
            [i for i in self.fitted if not (self.levels and is_total(self.ids[i]))], int
        )

    @property
    def parts(self) -> list[Estimated]:
        """The estimates of all the members, in order and in as few pieces as they come."""
        return [self.batch] if self.batch else [*self.records()]

    @cached_property
    def fitted(self) -> np.ndarray:
        """The positions of the members that have estimates."""
        status = np.concatenate([part.estimates.status for part in self.parts])
        return np.flatnonzero(status != Status.BAD_DATA)

    @cached_property
    def states(self) -> dict[int, State]:
        """The state of each `fitted` member after its last row."""
        if self.batch and isinstance(self.members[0], Member):
            return self.batch.family.states(self)
        return {i: self.member(i).state for i in self.fitted}

    def member(self, i: int, with_state: bool = False) -> Results:
        """Return the results of one member; `with_state`, after finding the states of all."""
        if isinstance(one := self.members[i], Results):
            return one
        assert self.batch
        own = self.batch.model, self.batch.estimates.take([i]), self.batch.stderr_kind
        state = self.states.get(i) if with_state else None
        return Results(*own, one.labels, Series.of([one.y], [one.exog]), state)

    def records(self) -> list[Results]:
        """Return the results of every member."""
        return [self.member(i, with_state=True) for i in range(len(self.ids))]

    def positions(self, model: Model) -> list[int]:
        """Return the positions of the regressors that a member's model uses."""
        return [self.regressors.index(name) for name in model.regressors]

    def stacked(self, each: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Join the `parts`' blocks of coefficients, with zeros for the terms that a model lacks.

        A member that has no `df`, or no estimates at all, has NaN.
        """
        if self.batch:
            return each[0]
        result, members = {}, self.records()
        has_none = [results.status == Status.BAD_DATA for results in members]
        for key in dict.fromkeys(key for blocks in each for key in blocks):
            own = {i: blocks[key][0] for i, blocks in enumerate(each) if key in blocks}
            shape = np.max([block.shape for block in own.values()], axis=0).tolist()
            is_beta = key == "beta" and self.regressors  # Without them, `Custom` may use the name.
            shape = [len(self.series), len(self.regressors)] if is_beta else shape
            result[key] = np.full((len(each), *shape), np.nan if key == "df" else 0.0)
            for i, block in own.items():
                place = is_beta and np.ix_(range(shape[0]), self.positions(members[i].model))
                result[key][i, *(place or map(slice, block.shape))] = block
            result[key][has_none] = np.nan
        return result


def columns_of(results: Results | PanelResults) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the series, and of the regressors."""
    source = results if isinstance(results, PanelResults) else results.model
    return source.series, source.regressors


def refused(member: Member, reason: str) -> Results:
    """Return the results of a member that has no estimates."""
    names = member.labels.names
    model = specify(names, member.regressors, (0, 0))
    estimates = Estimates.blank(1, model, False)
    estimates.message[0] = reason
    series = Series.of([np.zeros((0, len(names)))], [np.zeros((0, len(member.regressors)))])
    return Results(model, estimates, None, Labels(names), series)


def compact(results: Results) -> Results:
    """Return the results with the filter's last state, and without its passes over the data."""
    return replace(results, known_state=results.state)
