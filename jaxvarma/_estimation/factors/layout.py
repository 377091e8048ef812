"""What the filter's state must hold, for one pattern of gaps.

AR(1) noise is taken out by quasi-differencing each cell against the same series' last observed
one. That brings in the factors of the earlier row, which the state keeps in a *slot* for as long
as any series needs them. So gaps cost a slot for each row that is still needed, however many series
share it. An aggregated series, or one whose long gaps would be dearer than that, is *carried*: its
own latest values are in the state, and it is observed without error.

The state is the slots, then the factors' VARMA state, then the carried series.
"""

from typing import NamedTuple

import numpy as np

from ..._model.forms.factors import FactorStructure

_CHEAP_SLOTS = 24  # entries of the state, below which no series is carried for its gaps
_LONG_GAPS = (48, 12, 6, 3, 1)  # rows, tried as the limit past which it is
NEVER = -1  # the age of a series that has not been observed


class FactorLayout(NamedTuple):
    """Arrays of cells are `(n, m)`."""

    seen: np.ndarray
    carried: np.ndarray  # the positions of those series
    gap: np.ndarray  # the rows since the last observed cell; 0 where none is used
    in_slot: np.ndarray  # (n, slots, m): whether that row's factors are there
    into: np.ndarray  # (n,): the slot that takes the factors of the row before

    @property
    def slots(self) -> int:
        return self.in_slot.shape[1]

    @property
    def earlier(self) -> np.ndarray:
        """The row of each cell's last observed one, counted from 1; 0 if before the first row."""
        return (np.arange(1, len(self.gap) + 1)[:, None] - self.gap).clip(0) * (self.gap > 0)

    @classmethod
    def of(
        cls,
        s: FactorStructure,
        seen: np.ndarray,
        age: np.ndarray | None = None,
        carried: np.ndarray | None = None,
        for_gaps: bool = True,
    ) -> "FactorLayout":
        """Lay out the rows that follow series of this `age`: the rows since each was observed.

        Without `for_gaps` the layout gives the likelihood alone, and says nothing of missing cells.
        """
        age = np.full(s.m, NEVER) if age is None else age
        gap = _gaps(seen, age) * (seen | for_gaps) * s.idiosyncratic
        carried = _cheapest(s, gap) if carried is None else carried
        gap[:, carried] = 0
        held = held_ages(s, age, carried)
        return cls(seen, carried, gap, *_allotted(gap, -1 - held))


def held_ages(s: FactorStructure, age: np.ndarray, carried: np.ndarray) -> np.ndarray:
    """Return the ages whose factors the slots hold, between two runs of rows."""
    others = np.delete(age, carried) * s.idiosyncratic
    return np.unique(others[others > 0])


def aged(seen: np.ndarray, age: np.ndarray) -> np.ndarray:
    """Return the ages after these rows."""
    return np.where(seen.any(axis=0), seen[::-1].argmax(axis=0), age + len(seen) * (age != NEVER))


def _gaps(seen: np.ndarray, age: np.ndarray) -> np.ndarray:
    rows, never = np.arange(len(seen))[:, None], np.iinfo(np.int32).min
    marks = np.vstack([np.where(age == NEVER, never, -1 - age), np.where(seen, rows, never)])
    last = np.maximum.accumulate(marks[:-1])
    return np.where(last == never, 0, rows - last)


def _needs(gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows whose factors are needed later, and the last row that needs each."""
    rows, columns = (a[::-1] for a in np.nonzero(gap))
    sources, latest = np.unique(rows - gap[rows, columns], return_index=True)
    return sources, rows[latest]


def _cheapest(s: FactorStructure, gap: np.ndarray) -> np.ndarray:
    """Return the series to carry, so that the state is shortest."""
    is_summed, longest = np.isin(np.arange(s.m), s.aggregation.columns), gap.max(axis=0)

    def size(is_carried: np.ndarray) -> int:
        sources, ends = _needs(gap[:, ~is_carried])
        overlaps = np.arange(1, len(sources) + 1) - np.sort(ends).searchsorted(sources, "right")
        return s.k * overlaps.max(initial=0) + 2 * (is_carried & ~is_summed).sum()

    if size(is_summed) <= _CHEAP_SLOTS:
        return np.flatnonzero(is_summed)
    choices = [is_summed, *(is_summed | (longest > limit) for limit in _LONG_GAPS)]
    return np.flatnonzero(min(choices, key=size))


def _allotted(gap: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give each row's factors the first slot that is free. The `held` rows have the first ones."""
    n, until = len(gap), dict(zip(*(a.tolist() for a in _needs(gap)), strict=True))
    ends, into = [until.get(row, -1) for row in held.tolist()], np.zeros(n, int)
    for t in range(n):
        into[t] = slot = next((j for j, end in enumerate(ends) if end < t), len(ends))
        ends[slot : slot + 1] = [until.get(t - 1, -1)]
    rows = np.concatenate([held[::-1], np.arange(n) - 1])
    slots = np.concatenate([np.arange(len(held))[::-1], into])
    own = slots[rows.searchsorted(np.arange(n)[:, None] - gap.clip(1))]
    return (own[:, None] == np.arange(len(ends))[:, None]) & (gap > 0)[:, None], into
