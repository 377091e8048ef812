"""Where estimation ends: plain, immutable records. Analysis, reports and saving take these."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.dates import local_clock
from .._data.digests import Digests
from .._data.kinds import Index
from .._data.labels import Labels
from .._data.memo import kept
from .._data.panel import Keys, Member, chunks
from .._data.series import Series
from .._data.steps.calendar import Rows, after
from .._data.steps.steps import Steps
from .._model.aggregation import Aggregation
from .._model.forms.factors import FactorStructure
from .._model.model import Model
from .._model.structure import Structure
from .estimates import Estimates
from .factors.passes import FactorPass, FactorState
from .filter.filtering import Filtered, FilterState, filter_series, filter_to_end, regression_part
from .multistep.recursion import Equation, Memory, Noise, Pass
from .status import Status

Checks = list[tuple[str, str]]  # a summary's lines on the residuals: labels and texts
_NO_KEYS = Keys()
_ROWS_FOR_A_PATTERN = 800  # two years of days


@kept
def _equation(s: Structure, x: np.ndarray) -> Equation:
    """An update makes a new record, with the same equation."""
    return Equation.of(s, x.copy())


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
    def has_factors(self) -> bool:
        """Whether the form is `Factors`, which has a filter of its own."""
        return isinstance(self.structure, FactorStructure)


@dataclass(frozen=True, eq=False)
class Record(Estimated):
    """One fit. Its arrays still lead with a member axis, of length 1."""

    labels: Labels
    series: Series | None  # None after loading a file saved without the data
    known_state: FilterState | None = None
    known_checks: Checks | None = None  # for want of the data
    decisions: tuple[tuple[str, str], ...] = ()  # what `auto` chose, and why: labels and texts
    is_updated: bool = False  # whether it has taken in rows that the estimates never saw
    steps: Steps | None = None  # what stands between `series` and the model
    noise: Noise | None = None  # only with `method="multistep"`, which has a filter of its own
    known_memory: Memory | None = None  # that filter's state
    known_factors: FactorState | None = None  # a factor model's state, for want of the data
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
        if self.series is not None:
            return int(self.series.lengths[0])
        if self.known_factors:
            return self.known_factors.rows
        return self.memory.rows if self.noise else int(self.state.rows[0])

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
    def equation(self) -> Equation:
        """The model as the filter of `method="multistep"` takes it."""
        return _equation(self.structure, self.plain)

    def baseline(self, rows: Rows, first: int) -> np.ndarray:
        """Return what the mean and the regressors add to the `rows` that start at row `first`."""
        exog = np.where(np.isnan(rows.exog), 0, rows.exog)[None]
        return regression_part(self.structure, self.estimates.plain, exog, first)[0]

    def recursed(self, memory: Memory, values: np.ndarray, rows: Rows) -> Pass:
        """Run that filter over the `values` of the `rows` that follow `memory`."""
        assert self.steps and self.noise
        baseline = self.baseline(rows, memory.rows)
        sizes = self.noise.by_slot[self.steps.slots(rows)]
        closed = self.steps.closed(rows) | (self.equation.deviations == 0)
        found = self.equation.run(memory, values - baseline, closed, sizes)
        return found._replace(predicted=found.predicted + baseline)

    @cached_property
    def recursion(self) -> Pass:
        """That filter's pass over the data."""
        return self.recursed(self.equation.blank(), self.data.y[0], self.rows)

    @property
    def memory(self) -> Memory:
        return self.known_memory or self.recursion.memory

    @property
    def predicted(self) -> np.ndarray:
        """Each row of `data` as the rows before it predict it."""
        if self.has_factors:
            return self.factor_pass.predicted
        return self.recursion.predicted if self.noise else self.filtered.predicted[0]

    @cached_property
    def factor_pass(self) -> FactorPass:
        """A factor model's pass over the data."""
        self.check_fitted()
        assert isinstance(self.structure, FactorStructure)
        return FactorPass(self.structure, self.plain, self.data.y[0], self.data.exog[0])

    @property
    def factor_state(self) -> FactorState:
        known = self.known_factors if self.series is None else None
        return known or self.factor_pass.state

    def factors_after(self, values: np.ndarray, exog: np.ndarray) -> FactorPass:
        """Return its pass over the rows that follow."""
        assert isinstance(self.structure, FactorStructure)
        return FactorPass(self.structure, self.plain, values, exog, self.factor_state)

    @cached_property
    def filtered(self) -> Filtered:
        """The filter's pass over the data."""
        self.check_fitted()
        window = self.known_state.window if self.known_state else None
        return filter_series(self.structure, self.estimates.plain, self.data, window)

    @cached_property
    def state(self) -> FilterState:
        """All that the rows so far say about later ones."""
        self.check_fitted()
        return self.known_state or filter_to_end(self.structure, self.estimates.plain, self.data)[1]

    def check_fitted(self) -> None:
        """Raise if there are no estimates."""
        if self.status == Status.BAD_DATA:
            raise ValueError(f"this series was not fitted: {self.estimates.message[0]}")


@dataclass(frozen=True, eq=False)
class Records(Estimated):
    """Many fits of one model."""

    ids: list[Hashable]
    members: list[Member]
    known: tuple[FilterState, list[Checks], list[Digests | None]] | None = None  # without the data
    known_factors: list[FactorState | None] | None = None  # likewise
    keys: Keys = _NO_KEYS

    def member(self, i: int) -> Record:
        """Return the record of one member."""
        member = self.members[i]
        parts = (self.model, self.estimates.take([i]), self.stderr_kind, member.labels)
        if self.known:
            state, checks, digests = self.known
            factors = self.known_factors[i] if self.known_factors else None
            own = None if factors else state.take([i])
            return Record(*parts, None, own, checks[i], known_factors=factors, digests=digests[i])
        return Record(*parts, Series.of([member.y], [member.exog]))

    @property
    def fitted(self) -> np.ndarray:
        """The positions of the members that have estimates."""
        return np.flatnonzero(self.estimates.status != Status.BAD_DATA)

    @cached_property
    def state(self) -> FilterState:
        """Each member's state after its last row."""
        if self.known:
            return self.known[0]
        state = FilterState.blank(self.structure, len(self.ids))
        if self.has_factors:  # Each has a state of its own size, so only the lengths are here.
            state.rows[:] = [len(member.y) for member in self.members]
            return state
        for part, series in chunks(self.members, self.fitted):
            state.put(part, filter_to_end(self.structure, self.estimates.plain[part], series)[1])
        return state
