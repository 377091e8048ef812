"""Where estimation ends: plain, immutable records. Analysis, reports and saving take these."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._data.labels import Labels
from .._data.panel import Member, chunks
from .._data.series import Series
from .._model.model import Model
from .._model.structure import Structure
from .estimates import Estimates
from .filter.filtering import Filtered, FilterState, filter_series, filter_to_end
from .status import Status

Checks = list[tuple[str, str]]  # a summary's lines on the residuals: labels and texts


@dataclass(frozen=True, eq=False)
class Estimated:
    """A model, and its estimates for one member or many."""

    model: Model
    estimates: Estimates
    stderr_kind: str | None

    @property
    def structure(self) -> Structure:
        return self.model.structure


@dataclass(frozen=True, eq=False)
class Record(Estimated):
    """One fit. Its arrays still lead with a member axis, of length 1."""

    labels: Labels
    series: Series | None  # None after loading a file saved without the data
    known_state: FilterState | None = None
    known_checks: Checks | None = None  # for want of the data
    decisions: tuple[tuple[str, str], ...] = ()  # what `auto` chose, and why: labels and texts
    is_updated: bool = False  # whether it has taken in rows that the estimates never saw

    @property
    def status(self) -> Status:
        return Status(self.estimates.status[0])

    @property
    def plain(self) -> np.ndarray:
        """The estimated plain vector."""
        return self.estimates.plain[0]

    @property
    def data(self) -> Series:
        if self.series is None:
            raise ValueError(
                "this needs the data, and the fit was saved without them: "
                "save it with save(path, data=True)"
            )
        return self.series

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
    known: tuple[FilterState, list[Checks]] | None = None  # for want of the data

    def member(self, i: int) -> Record:
        """Return the record of one member."""
        member = self.members[i]
        parts = (self.model, self.estimates.take([i]), self.stderr_kind, member.labels)
        if self.known:
            return Record(*parts, None, self.known[0].take([i]), self.known[1][i])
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
        for part, series in chunks(self.members, self.fitted):
            state.put(part, filter_to_end(self.structure, self.estimates.plain[part], series)[1])
        return state
