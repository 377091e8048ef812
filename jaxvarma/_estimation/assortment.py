"""The results of a panel: of one model fitted to every member, or of a model for each."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._data.labels import Labels
from .._data.panel import Keys, Member
from .._data.series import Series
from .._families.base import State
from .._model.model import Model
from .._model.specification import specify
from .estimates import Estimates
from .record import Estimated, Record
from .status import Status


@dataclass(frozen=True, eq=False)
class PanelResults:
    """Separate fits of tables with the same columns. A member may use only some `regressors`.

    Members that were estimated together have their model, and arrays of all their estimates, in
    `batch`. Figures and forecasts are then computed for all at once, and a member need only hold
    its data: its `Record` is made when it is asked for.
    """

    ids: list[Hashable]
    members: list[Member] | list[Record]
    series: tuple[str, ...]
    regressors: tuple[str, ...]
    keys: Keys
    batch: Estimated | None = None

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

    def member(self, i: int, with_state: bool = False) -> Record:
        """Return the record of one member; `with_state`, after finding the states of all."""
        if isinstance(one := self.members[i], Record):
            return one
        assert self.batch
        own = self.batch.model, self.batch.estimates.take([i]), self.batch.stderr_kind
        state = self.states.get(i) if with_state else None
        return Record(*own, one.labels, Series.of([one.y], [one.exog]), state)

    def records(self) -> list[Record]:
        """Return the record of every member."""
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
        result, records = {}, self.records()
        has_none = [record.status == Status.BAD_DATA for record in records]
        for key in dict.fromkeys(key for blocks in each for key in blocks):
            own = {i: blocks[key][0] for i, blocks in enumerate(each) if key in blocks}
            shape = np.max([block.shape for block in own.values()], axis=0).tolist()
            is_beta = key == "beta" and self.regressors  # Without them, `Custom` may use the name.
            shape = [len(self.series), len(self.regressors)] if is_beta else shape
            result[key] = np.full((len(each), *shape), np.nan if key == "df" else 0.0)
            for i, block in own.items():
                place = is_beta and np.ix_(range(shape[0]), self.positions(records[i].model))
                result[key][i, *(place or map(slice, block.shape))] = block
            result[key][has_none] = np.nan
        return result


def columns_of(record: Record | PanelResults) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the series, and of the regressors."""
    source = record if isinstance(record, PanelResults) else record.model
    return source.series, source.regressors


def refused(member: Member, reason: str) -> Record:
    """Return the record of a member that has no estimates."""
    names = member.labels.names
    model = specify(names, member.regressors, (0, 0))
    estimates = Estimates.blank(1, model, False)
    estimates.message[0] = reason
    series = Series.of([np.zeros((0, len(names)))], [np.zeros((0, len(member.regressors)))])
    return Record(model, estimates, None, Labels(names), series)


def compact(record: Record) -> Record:
    """Return the record with its filter's last state, and without its passes over the data."""
    return replace(record, known_state=record.state)
