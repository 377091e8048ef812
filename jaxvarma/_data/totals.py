"""The totals of a panel: their ids, which members are their parts, and their rows."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .dates import local_clock, spelled
from .frequency import YEAR, step_of
from .labels import Index
from .matching import beside
from .panel import Keys, Member

ALL = "(all)"
Levels = tuple[tuple[int, ...], ...]  # for each level of totals, the positions of the keys it keeps
_SILENCE = 6, 56  # A part has ended after a year without a value, within so many rows.
_MOST_GUESSED = 0.25  # of a total's row, beyond which that row is a gap


def checked_levels(totals: Any, keys: Keys, ids: Sequence[Hashable]) -> Levels:
    """Return the levels that the argument `totals` names, or raise."""
    if totals is None:
        return ()
    if not (isinstance(totals, list | tuple) and all(isinstance(t, list | tuple) for t in totals)):
        raise ValueError(
            "totals must be a list with a list of keys for each level, such as [[], ['state']] "
            f"for the grand total and those of the states, not {totals!r}"
        )
    if totals and (keys.id is None or keys.time is None):
        raise ValueError("totals needs a long table, with id= and time=")
    for kept in totals:
        if unknown := [name for name in kept if name not in keys.names]:
            raise ValueError(f"totals names {unknown[0]!r}, but id has {list(keys.names)}")
        if set(kept) == set(keys.names):
            raise ValueError(f"totals has {list(kept)}, which keeps every key, so it sums nothing")
    if taken := [key for key in ids if totals and is_total(key)]:
        raise ValueError(
            f"the id {taken[0]!r} has the key {ALL!r}, which marks a total: leave out its rows, "
            "since totals are summed from their parts"
        )
    levels = (tuple(k for k, name in enumerate(keys.names) if name in kept) for kept in totals)
    return tuple(dict.fromkeys(levels))


def is_total(key: Hashable) -> bool:
    """Whether an id is that of a total."""
    return any(isinstance(v, str) and v == ALL for v in (key if isinstance(key, tuple) else [key]))


def parts_of(ids: Sequence[Hashable], levels: Levels) -> dict[Hashable, list[int]]:
    """Return the id of each total of these members, with the positions of its parts."""
    found: dict[Hashable, list[int]] = {}
    for kept in levels:
        for i, key in enumerate(ids):
            total: Hashable = ALL
            if isinstance(key, tuple):
                total = tuple(value if k in kept else ALL for k, value in enumerate(key))
            found.setdefault(total, []).append(i)
    return found


def longest_silence(times: Index) -> int:
    """Return the rows without a value after which a part counts as ended, and no longer as late."""
    return _silence(step_of(local_clock(times)))


def _silence(step: float) -> int:
    return int(np.clip(round(YEAR / step) if step else 12, *_SILENCE))


def strays(indexes: Sequence["Index | None"], known: "Index | None" = None) -> dict[int, str]:
    """Return the few members whose last row comes long after any other, and why they are refused.

    With totals or absent rows of zero, one mistyped year would carry all the others on to it.
    The panel already has the `known` times.
    """
    clocks = {
        i: own for i, own in enumerate(map(local_clock, indexes)) if own is not None and len(own)
    }
    distinct = {id(own): own for own in (*clocks.values(), local_clock(known)) if own is not None}
    if len(clocks) < 3 or len(times := np.unique(np.concatenate([*distinct.values()]))) < 3:
        return {}
    step = step_of(times)
    jumps = np.flatnonzero(np.diff(times).astype(float) > step * _silence(step))
    for last in times[jumps]:
        if 2 * len(late := [i for i, own in clocks.items() if own.max() > last]) < len(clocks):
            text = "it has a row for {}, long after the other series end, which may be a slip"
            return {i: text.format(spelled(indexes[i].max())) for i in late}  # type: ignore[union-attr]
    return {}


def summed(
    ids: Sequence[Hashable], parts: Sequence[Member], levels: Levels, times: Index
) -> dict[Hashable, Member]:
    """Return each total's rows, at the panel's `times`. Its regressors are its parts' mean.

    A part adds nothing before its first value, or after its last if it has ended. In a gap, its
    latest value stands in for it, unless that would leave too much of the total to guesswork.
    """
    m, k = (a.shape[1] for a in parts[0][:2])
    totals, silence = parts_of(ids, levels), longest_silence(times)
    sums = np.zeros((len(totals), len(times), 3 * m + 2 * k))
    above: list[list[int]] = [[] for _ in ids]
    for t, positions in enumerate(totals.values()):
        for i in positions:
            above[i].append(t)
    firsts, numbers = np.full(len(totals), len(times) - 1), np.arange(len(times))[:, None]
    for part, own in zip(parts, above, strict=True):
        rows = beside(part.labels.index, times)
        assert rows is not None
        cells = np.full((len(times), m + k), np.nan)
        cells[rows] = np.hstack(part[:2])
        y, x = np.hsplit(cells, [m])
        seen = np.maximum.accumulate(np.where(np.isnan(y), -1, numbers))
        has_ended = (numbers > seen[-1]) & (len(times) - 1 - seen[-1] >= silence)
        value = np.where((seen < 0) | has_ended, 0, np.take_along_axis(y, seen, 0))
        size = np.abs(value)
        sums[own] += np.hstack([value, size, size * np.isnan(y), np.nan_to_num(x), ~np.isnan(x)])
        firsts[own] = np.minimum(firsts[own], rows[0])
    found, spans = {}, {first: times[first:] for first in set(firsts.tolist())}
    for key, table, first in zip(totals, sums, firsts.tolist(), strict=True):
        value, size, guessed, x, count = np.hsplit(table[first:], np.cumsum([m, m, m, k]))
        y = np.where(guessed > _MOST_GUESSED * size, np.nan, value)
        x = np.where(count > 0, x / count.clip(1), x.sum(axis=0) / count.sum(axis=0).clip(1))
        labels = replace(parts[0].labels, index=spans[first])
        found[key] = Member(y, x, labels, parts[0].regressors)
    return found
