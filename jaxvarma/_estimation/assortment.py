"""The record of a panel whose members each have a model of their own."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from .._data.labels import Labels
from .._data.panel import Keys, Member
from .._data.series import Series
from .._model.specification import specify
from .estimates import Estimates
from .record import Record, Records
from .status import Status


@dataclass(frozen=True, eq=False)
class Assortment:
    """Separate fits of tables with the same columns. A member may use only some `regressors`."""

    ids: list[Hashable]
    records: list[Record]
    series: tuple[str, ...]
    regressors: tuple[str, ...]
    keys: Keys

    @classmethod
    def of(cls, panel: "Records | Assortment") -> "Assortment":
        """Return any panel as separate records, whose states are found in batches."""
        if isinstance(panel, Assortment):
            return panel
        records = [panel.member(i, with_state=True) for i in range(len(panel.ids))]
        return cls(panel.ids, records, panel.model.series, panel.model.regressors, panel.keys)

    def member(self, i: int) -> Record:
        """Return the record of one member."""
        return self.records[i]

    def regressors_of(self, i: int) -> list[int]:
        """Return the positions of the regressors that one member uses."""
        return [self.regressors.index(name) for name in self.records[i].model.regressors]

    def stacked(self, each: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
        """Join the members' blocks of coefficients, with zeros for the terms that a model lacks.

        A member that has no `df`, or no estimates at all, has NaN.
        """
        result, has_none = {}, [record.status == Status.BAD_DATA for record in self.records]
        for key in dict.fromkeys(key for blocks in each for key in blocks):
            own = {i: blocks[key][0] for i, blocks in enumerate(each) if key in blocks}
            shape = np.max([block.shape for block in own.values()], axis=0).tolist()
            shape = [len(self.series), len(self.regressors)] if key == "beta" else shape
            result[key] = np.full((len(each), *shape), np.nan if key == "df" else 0.0)
            for i, block in own.items():
                place = np.ix_(range(shape[0]), self.regressors_of(i)) if key == "beta" else None
                result[key][i, *(place or map(slice, block.shape))] = block
            result[key][has_none] = np.nan
        return result


def columns_of(record: Record | Records | Assortment) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the names of the series, and of the regressors."""
    source = record if isinstance(record, Assortment) else record.model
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
