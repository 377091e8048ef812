"""Further rows of a panel's members: for `update`, as future regressors, or as a scenario."""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .labels import Excerpt, is_pandas, read_table
from .panel import LEVELS, Keys, keyed, per_member, rows_by_id
from .tables import as_pandas, is_foreign, with_all_columns

if TYPE_CHECKING:
    import pandas as pd

_MOST_NAMED = 5


def as_long(table: Any, keys: Keys, argument: str) -> tuple[pd.DataFrame, Keys] | None:
    """Return a long table in pandas with the names of its keys, or `None` if it is not one.

    The keys are the panel's own, or the two levels of the index, or else `id` and `time`.
    """
    frame = with_all_columns(table, argument) if is_foreign(table) else table
    if not is_pandas(frame):
        return None
    if frame.ndim == 1:
        frame = frame.to_frame()
    names = [*frame.columns, *frame.index.names]
    if keys.id is not None and keys.id in names:
        found = keys
    elif frame.index.nlevels == 2:
        frame, found = frame.rename_axis(LEVELS), Keys(*LEVELS)
    elif "id" in names:
        found = Keys("id", "time" if "time" in names else None)
    else:
        return None
    if found.time is None and frame.index.nlevels == 2 and found.id in frame.index.names:
        found = found._replace(time=next(n for n in frame.index.names if n != found.id))
    return keyed(frame, found, [], argument, is_foreign(table)), found


def split_long(
    long: tuple[pd.DataFrame, Keys],
    ids: Sequence[Hashable],
    columns: Sequence[str],
    argument: str,
    *,
    refuses_new: bool = False,
    needs_all: bool = True,
) -> list[Excerpt | None]:
    """Return each member's rows of these `columns`, in order of time; `None` if it has none."""
    (table, keys), found = long, list[Excerpt | None]([None] * len(ids))
    by_text = {str(name): name for name in table.columns}
    others = [name for name in table.columns if name not in keys]
    if len(others) == len(columns) and not by_text.keys() & set(columns) and _are_unnamed(columns):
        by_text = dict(zip(columns, others, strict=True))
    absent = [name for name in columns if name not in by_text]
    if absent and (needs_all or len(absent) < len(columns) - len(others) or absent == [*columns]):
        raise ValueError(f"{argument} has no column {absent[0]!r}; it has {list(table.columns)}")
    values = np.full((len(table), len(columns)), np.nan)
    present = [j for j, name in enumerate(columns) if name in by_text]
    values[:, present] = read_table(table[[by_text[columns[j]] for j in present]], argument)[0]
    named, parts, indexes = rows_by_id(table, keys)
    positions = positions_of(named, ids, argument, refuses_new)
    is_timed = keys.time is not None or table.index.dtype.kind not in "iu"
    for position, rows, index in zip(positions, parts, indexes, strict=True):
        if position is not None:
            found[position] = Excerpt(values[rows], index if is_timed else None)
    return found


def _are_unnamed(columns: Sequence[str]) -> bool:
    return all(name[1:] == str(j) for j, name in enumerate(columns, 1))


def positions_of(
    named: Sequence[Hashable], ids: Sequence[Hashable], argument: str, refuses_new: bool
) -> list[int | None]:
    """Return the position of each id. A file spells ids as text, so the spelling counts too."""
    places: dict[Hashable, int] = {_spelling(key): i for i, key in enumerate(ids)}
    places |= {key: i for i, key in enumerate(ids)}
    positions = [places.get(key, places.get(_spelling(key))) for key in named]
    new = [key for key, position in zip(named, positions, strict=True) if position is None]
    if new and refuses_new:
        raise ValueError(
            f"{argument} has new ids, which have no model: {listed_ids(new)}. Leave out their rows "
            "and fit them apart, or fit the whole panel again"
        )
    counts = Counter(positions)
    if twice := [
        key for key, i in zip(named, positions, strict=True) if i is not None and counts[i] > 1
    ]:
        raise ValueError(f"{argument} spells one id in two ways: {listed_ids(twice)}")
    return positions


def _spelling(key: Hashable) -> str:
    return unicodedata.normalize("NFC", str(key))


def listed_ids(ids: Sequence[Hashable]) -> str:
    """Name the first few ids, and count the rest."""
    more = f" and {len(ids) - _MOST_NAMED} more" if len(ids) > _MOST_NAMED else ""
    return ", ".join(map(repr, ids[:_MOST_NAMED])) + more


def split_any(
    tables: Any, ids: Sequence[Hashable], argument: str, refuses_new: bool = False
) -> list[Any]:
    """Return each member's table from any form but a long table. A dict may leave members out."""
    if not isinstance(tables, Mapping):
        return per_member(tables, ids, argument)
    found: list[Any] = [None] * len(ids)
    positions = positions_of(list(tables), ids, argument, refuses_new)
    for position, table in zip(positions, tables.values(), strict=True):
        if position is not None:
            found[position] = as_pandas(table, argument)
    return found
