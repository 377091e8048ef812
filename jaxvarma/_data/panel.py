"""Many series, in any of the forms that `fit_many` and `auto_many` take, as checked arrays; and
their further rows, for `update`, as future regressors, or as a scenario.
"""

from __future__ import annotations

import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from .._core.params import checked_choice
from .dates import TimeIndex, holds_dates, row_numbers
from .frequency import with_freq
from .labels import (
    Excerpt,
    Labels,
    as_array,
    default_names,
    is_pandas,
    read_exog,
    read_table,
    read_y,
)
from .matching import beside, common_times, regular_grid
from .memo import remembering
from .series import Series, bucket
from .tables import as_pandas, indexed_by_date, is_foreign, with_all_columns

if TYPE_CHECKING:
    import pandas as pd

Id = Hashable | list[Hashable]  # the column that names the series, or several
_CHUNK_CELLS = 2**20
_MOST_MEMBERS = 512
LEVELS = ["the first level of the index", "the second level of the index"]
_SHOWS_SPACING = 12  # rows; fewer may be evenly spaced by chance
_MOST_NAMED = 5
_NEEDS_GRID = "{} needs the members' times, from time= or a dated index, on one evenly spaced grid"


class Member(NamedTuple):
    """One series. If it could not be read, `refusal` says why and it has no rows."""

    y: np.ndarray
    exog: np.ndarray
    labels: Labels
    regressors: tuple[str, ...] = ()
    refusal: str | None = None


class Keys(NamedTuple):
    """The columns of a long table that name its series and date its rows."""

    id: Hashable = None  # a tuple for a key of several columns, whose ids are tuples too
    time: Hashable = None

    @property
    def names(self) -> tuple[Hashable, ...]:
        """The columns of the key."""
        return self.id if isinstance(self.id, tuple) else (self.id,)

    def columns(self, ids: Sequence[Hashable], taken: Collection[Hashable] = ()) -> dict[Any, Any]:
        """Return the ids as a result's column `id`, or as a column for each of several keys.

        A key whose name is `taken` by another column gets the prefix `id_`.
        """
        import pandas as pd

        if not isinstance(self.id, tuple):
            return {"id": pd.Index(ids, tupleize_cols=False)}
        names = [f"id_{name}" if name in taken else name for name in self.id]
        values = (pd.Index(own, tupleize_cols=False) for own in zip(*ids, strict=True))  # type: ignore[call-overload]
        return dict(zip(names, values, strict=True))


class Panel(NamedTuple):
    """The members, with the names that their model will share."""

    ids: list[Hashable]
    members: list[Member]
    series: tuple[str, ...]
    regressors: tuple[str, ...]
    keys: Keys


def read_panel(ys: Any, exog: Any, id: Id, time: Hashable) -> Panel:
    """Read every member. Only a mistake in the whole raises; one in a member refuses it alone."""
    id = tuple(id) if isinstance(id, list) else id
    if id is not None:
        ids, tables, exogs = _split_long(ys, exog, id, time)
    elif is_pandas(ys) or _is_foreign_table(ys) or time is not None:
        raise ValueError("a long DataFrame needs id=, the column that tells its series apart")
    elif exog is None and (panel := _from_array(ys)):
        return panel
    else:
        ids, tables = _split(ys)
        exogs = per_member(exog, ids)
    if not ids:
        raise ValueError("ys holds no series")
    tables, exogs = _aligned(_in_pandas(tables, "y")), _aligned(_in_pandas(exogs, "exog"))
    members = [_read(*pair) for pair in zip(tables, exogs, strict=True)]
    if all(member.refusal for member in members):
        raise ValueError(f"no series of ys could be read; the first: {members[0].refusal}")
    readable = [member for member in members if not member.refusal]
    series = _shared_names([member.labels.names for member in readable], "y")
    regressors = _shared_names([member.regressors for member in readable], "x")
    members = [_conforming(member, series, regressors) for member in members]
    indexes = shared_indexes([member.labels.index for member in members])
    members = [_indexed(*pair) for pair in zip(members, indexes, strict=True)]
    return Panel(ids, members, series, regressors, Keys(id, time))


def _from_array(ys: Any) -> Panel | None:
    """Read a plain array of numbers at once: what holds of its first member holds of all."""
    if type(ys) is not np.ndarray and not isinstance(ys, jax.Array):
        return None
    values = as_array(ys, "ys")
    if values.dtype.kind not in "fiu" or values.ndim not in (2, 3) or not values.size:
        return None
    if (first := _read(values[0], None)).refusal:
        return None
    values = np.array(values, float, order="C").reshape(-1, *first.y.shape)
    members = [Member(y, first.exog, first.labels) for y in values]
    return Panel(list(range(len(values))), members, first.labels.names, (), Keys())


def _indexed(member: Member, index: pd.Index | None) -> Member:
    return member._replace(labels=replace(member.labels, index=index))


def shared_indexes(indexes: list[pd.Index | None]) -> list[pd.Index | None]:
    """Return one object for indexes that are identical, so that it is examined only once."""
    seen: dict[tuple, pd.Index] = {}

    def shared(index: pd.Index) -> pd.Index:
        first = seen.setdefault((len(index), index.dtype, index[0], index[-1]), index)
        return first if first.identical(index) else index

    return [index if index is None or not len(index) else shared(index) for index in indexes]


@remembering()
def with_gaps(
    panel: Panel, is_zero: bool = False, has_totals: bool = False
) -> tuple[Panel, list[Hashable]]:
    """Put members on the panel's grid, with NaN where they have no row, unless they are evenly
    spaced as some long member is. Also returns the ids of those that gained rows.

    If an absent row `is_zero`, members get zeros and their usual regressors, up to the grid's end.
    Then, as with totals, every member must be on the grid.
    """
    strict = "absent='zero'" if is_zero else "totals" * has_totals
    found = {i: member.labels.index for i, member in enumerate(panel.members) if len(member.y)}
    indexes = {i: own for i, own in found.items() if own is not None}
    steps = {i: TimeIndex.of(own).spacing for i, own in indexes.items() if _is_spaced(own)}
    enough = min(_SHOWS_SPACING, max(map(len, indexes.values()), default=0))
    shown = Counter(step for i, step in steps.items() if len(indexes[i]) >= enough)
    uneven = {i: own for i, own in indexes.items() if strict or steps.get(i) not in shown}
    usual = [indexes[i] for best, _ in shown.most_common(1) for i in steps if steps[i] == best]
    for some in (found.values(), usual) if uneven else ():  # One stray time spoils the first.
        times = common_times(list(some))
        if times is not None and (grid := regular_grid(times)) is not None:
            break
    else:
        if strict:
            raise ValueError(_NEEDS_GRID.format(strict))
        return panel, []
    members, filled, spans = list(panel.members), [], dict[tuple, Any]()
    for i, index in uneven.items():
        rows = beside(index, grid)
        if rows is None or rows[0] < 0 or (np.diff(rows) <= 0).any():
            if strict:
                off = members[i]._replace(
                    refusal=f"its times are not the panel's, as {strict} needs"
                )
                members[i] = _conforming(off, panel.series, panel.regressors)
            continue
        ends = rows[0], len(grid) if is_zero else rows[-1] + 1
        if ends not in spans:  # A short span cannot show its step.
            spans[ends] = with_freq(grid[slice(*ends)], TimeIndex.of(grid).spacing)
        span = spans[ends]
        y, exog = (np.full((len(span), a.shape[1]), np.nan) for a in members[i][:2])
        if is_zero:
            y[:], exog[:] = 0, usual_values(members[i].exog)
        y[rows - rows[0]], exog[rows - rows[0]] = members[i][:2]
        members[i] = _indexed(members[i]._replace(y=y, exog=exog), span)
        filled += [panel.ids[i]] * (len(span) > len(index) and not is_zero)
    return panel._replace(members=members), filled


def panel_grid(indexes: list[pd.Index | None], option: str) -> pd.Index:
    """Return evenly spaced times that include these, or raise in the name of an `option`."""
    if (times := common_times(indexes)) is None or (grid := regular_grid(times)) is None:
        raise ValueError(_NEEDS_GRID.format(option))
    return grid


def usual_values(exog: np.ndarray) -> np.ndarray:
    """Return each regressor's median, or 0 if it has no value."""
    columns = (np.sort(x[np.isfinite(x)]) for x in exog.T)
    return np.array([x[(len(x) - 1) // 2] if len(x) else 0.0 for x in columns])


def checked_absent(absent: str) -> bool:
    """Return whether the argument `absent` says that a date without a row means zero."""
    checked_choice("absent", absent, ("gap", "zero"))
    return absent == "zero"


def _is_spaced(index: pd.Index) -> bool:
    return TimeIndex.of(index).spacing is not None and (len(index) > 2 or hasattr(index, "step"))


def _is_foreign_table(value: object) -> bool:
    return is_foreign(value) and hasattr(type(value), "columns")


def _split(ys: Any) -> tuple[list[Hashable], list[Any]]:
    if isinstance(ys, Mapping):
        return list(ys), list(ys.values())
    if not isinstance(ys, list | tuple):
        ys = as_array(ys, "ys")
        if ys.ndim not in (2, 3):
            raise ValueError(
                "ys must be a (B, n, m) or (B, n) array, a list, a dict or a long DataFrame, "
                f"not shape {ys.shape}"
            )
    return list(range(len(ys))), list(ys)


def per_member(tables: Any, ids: Sequence[Hashable], argument: str = "exog") -> list[Any]:
    """Return each member's table: from a dict, a list or a 3-D array, or one for all."""
    if isinstance(tables, Mapping):
        if absent := [key for key in ids if key not in tables]:
            raise ValueError(f"{argument} has no entry for the series {absent[0]!r}")
        return [tables[key] for key in ids]
    if is_foreign(tables):
        return [as_pandas(tables, argument)] * len(ids)
    if isinstance(tables, list | tuple) or np.ndim(tables) == 3:
        if len(tables) != len(ids):
            raise ValueError(
                f"{argument} has {len(tables)} entries, but there are {len(ids)} series"
            )
        return list(tables if isinstance(tables, list | tuple) else as_array(tables, argument))
    return [tables] * len(ids)


def _split_long(
    table: Any, exog: Any, id: Hashable, time: Hashable
) -> tuple[list[Hashable], list[Any], list[Any]]:
    """Split by `id`, in order of first appearance, and sort each series by `time`.

    Without `time` the rows keep their order, and their dates: a pandas index that holds them, or
    the date column of a table that has no index.
    """
    has_index = not is_foreign(table)
    if not has_index:
        table = with_all_columns(table, "ys")
    if not is_pandas(table) or table.ndim != 2:
        raise ValueError("id= and time= need ys to be a DataFrame")
    exog = [exog] if isinstance(exog, str) else exog
    named = list(exog) if isinstance(exog, list | tuple) and all(map(_is_name, exog)) else []
    table = keyed(table, keys := Keys(id, time), named, "ys", not has_index)
    dated = [
        name for name, kind in table.dtypes.items() if kind.kind == "M" and name not in keys.names
    ]
    if time is None and dated:
        raise ValueError(f"column {dated[0]!r} of ys holds dates: name it with time={dated[0]!r}")
    ids, parts, indexes = rows_by_id(table, keys)
    if time is None and not holds_dates(table.index):
        indexes = [row_numbers(len(rows)) for rows in parts]
        indexes = [index.rename(None) for index in indexes] if has_index else indexes
    ys, xs = (
        table.drop(columns=[*keys.names, *([] if time is None else [time]), *named]),
        table[named],
    )
    exogs = per_member(None if named else exog, ids)
    pairs = list(zip(parts, indexes, strict=True))
    try:  # All at once, since a DataFrame for each member would take milliseconds.
        (y, labels), (x, of_x) = read_table(ys), read_table(xs, "exog", "x")
        tables = [Member(y[at], x[at], replace(labels, index=own), of_x.names) for at, own in pairs]
    except ValueError:  # Text in a cell refuses only its own member.
        tables = [ys.iloc[at].set_axis(own) for at, own in pairs]
        exogs = [xs.iloc[at].set_axis(own) for at, own in pairs] if named else exogs
    return ids, list(map(_unless_repeated, tables, indexes)), exogs


def _unless_repeated(table: Any, index: pd.Index) -> Any:
    if index.is_unique:
        return table
    return ValueError(f"the time {index[index.duplicated()][0]} is repeated")


def rows_by_id(
    table: pd.DataFrame, keys: Keys
) -> tuple[list[Hashable], list[np.ndarray], list[pd.Index]]:
    """Return the ids in order of first appearance, each one's rows in order of time, and those
    times. Without times, the rows keep their order and their labels.
    """
    import pandas as pd

    codes, ids = _numbered(table, keys)
    times, ranks = table.index, np.arange(len(table))
    if keys.time is not None:
        times = table[[keys.time]].set_index([keys.time]).index
        times = times.rename(None) if keys.time in LEVELS else times
        ranks = pd.factorize(table[keys.time], sort=True)[0]
    order = np.argsort(codes * len(table) + ranks, kind="stable")
    parts, indexes = np.split(order, np.bincount(codes).cumsum())[:-1], []
    shared: dict[bytes, pd.Index] = {}
    for rows in parts:
        if (key := ranks[rows].tobytes()) not in shared:
            shared[key] = times[rows]
        indexes.append(shared[key])
    return ids, parts, indexes


def _numbered(table: pd.DataFrame, keys: Keys) -> tuple[np.ndarray, list[Hashable]]:
    """Return each row's position among the ids, and those in order of first appearance."""
    import pandas as pd

    if not isinstance(keys.id, tuple):
        codes, ids = pd.factorize(table[keys.id])
        return codes, ids.tolist()
    codes = np.zeros(len(table), int)
    for name in keys.names:
        own, values = pd.factorize(table[name])
        codes = pd.factorize(codes * len(values) + own)[0]
    firsts = np.unique(codes, return_index=True)[1]
    return codes, list(
        zip(*(table[name].iloc[firsts].tolist() for name in keys.names), strict=True)
    )


def keyed(
    table: pd.DataFrame, keys: Keys, named: Sequence[Hashable], argument: str, was_foreign: bool
) -> pd.DataFrame:
    """Return a long table with its keys as columns, or raise if they or the `named` are unfit."""
    id, time = keys
    used = [*keys.names, *([] if time is None else [time])]
    if not (keys.names and all(isinstance(k, Hashable) for k in used)) or len({*used}) < len(used):
        raise ValueError(f"id and time must each name a column of its own, not {id!r} and {time!r}")
    if levels := [key for key in used if key in table.index.names and key not in table.columns]:
        table = table.reset_index(levels)
    for key in [*used, *named]:
        if key not in table.columns:
            raise ValueError(f"{argument} has no column {key!r}; it has {list(table.columns)}")
    for key in used:
        if (empty := table[key].isna().to_numpy()).any():
            raise ValueError(f"column {key!r} is empty in row {empty.argmax()} (counting from 0)")
    if time is not None and table[time].dtype == "category":  # It would sort by its categories.
        table = table.astype({time: table[time].cat.categories.dtype})
    if time is not None and isinstance(next(iter(table[time]), None), str):
        raise ValueError(f"column {time!r} holds text, which has no order: convert it to dates")
    return (
        indexed_by_date(table, argument, [*keys.names, *named])
        if was_foreign and time is None
        else table
    )


def _is_name(value: Any) -> bool:
    return not is_foreign(value) and np.ndim(value) == 0


def _in_pandas(tables: list[Any], argument: str) -> list[Any]:
    """Convert polars and Arrow tables. The error stands in for one that cannot be converted."""
    converted = []
    for table in tables:
        try:
            converted.append(as_pandas(table, argument))
        except ValueError as error:
            converted.append(error)
    return converted


def _aligned(tables: list[Any]) -> list[Any]:
    """Put DataFrames that have the same columns in the order of the first of them."""
    orders: dict[frozenset[Hashable], pd.Index] = {}
    tables = list(tables)
    for i, table in enumerate(tables):
        if is_pandas(table) and table.ndim == 2 and table.columns.is_unique:
            first = orders.setdefault(frozenset(table.columns), table.columns)
            tables[i] = table if table.columns.equals(first) else table[first]
    return tables


def _read(table: Any, exog: Any) -> Member:
    if isinstance(table, Member) and exog is None:
        return table
    try:
        for given in (table, exog):
            if isinstance(given, ValueError):
                raise given
        if isinstance(table, Member):
            y, labels = table.y, table.labels
        else:
            is_array = len(table) > 1 and not is_pandas(table)
            y, labels = read_y(table, True) if is_array else read_table(table)
        values, exog_labels = read_exog(exog, len(y), labels.index)
    except (ValueError, TypeError) as error:
        return Member(np.zeros((0, 0)), np.zeros((0, 0)), Labels(()), (), str(error))
    return Member(y, values, labels, exog_labels.names)


def _shared_names(names: list[tuple[str, ...]], prefix: str) -> tuple[str, ...]:
    """Take the commonest number of columns; their names too, if all members agree on them."""
    width = Counter(map(len, names)).most_common(1)[0][0]
    distinct = {own for own in names if len(own) == width}
    return distinct.pop() if len(distinct) == 1 else default_names(prefix, width)


def _conforming(member: Member, series: tuple[str, ...], regressors: tuple[str, ...]) -> Member:
    refusal = member.refusal
    for argument, values, names in (("y", member.y, series), ("exog", member.exog, regressors)):
        if not refusal and values.shape[1] != len(names):
            refusal = f"{argument} has {values.shape[1]} columns, and most series have {len(names)}"
    if not refusal:
        return member
    empty = np.zeros((0, len(series))), np.zeros((0, len(regressors)))
    return Member(*empty, Labels(series), regressors, refusal)


def chunks(
    members: Sequence[Member], chosen: np.ndarray, most: int = _MOST_MEMBERS
) -> Iterator[tuple[np.ndarray, Series]]:
    """Yield the `chosen` members in batches of bounded size and like length, longest first."""
    lengths, kinds = np.unique([len(members[i].y) for i in chosen.tolist()], return_inverse=True)
    sizes = np.array([*map(bucket, lengths)])[kinds]
    for rows in np.unique(sizes)[::-1]:
        group = chosen[sizes == rows]
        step = max(1, min(most, _CHUNK_CELLS // (rows * members[group[0]].y.shape[1])))
        for first in range(0, len(group), step):
            part = group[first : first + step]
            own = [members[i] for i in part.tolist()]
            yield part, Series.of([one.y for one in own], [one.exog for one in own])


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
    if keys.id is not None and any(name in names for name in keys.names):
        found = keys
    elif frame.index.nlevels == 2:
        frame, found = frame.rename_axis(LEVELS), Keys(*LEVELS)
    elif "id" in names:
        found = Keys("id", "time" if "time" in names else None)
    else:
        return None
    others = [name for name in frame.index.names if name not in found.names]
    if found.time is None and len(others) == 1 and frame.index.nlevels > 1:
        found = found._replace(time=others[0])
    elif found.time is not None and found.time not in [*frame.columns, *frame.index.names]:
        found = found._replace(time="time") if "time" in names else found  # as in a result's table
    return keyed(frame, found, [], argument, is_foreign(table)), found


def split_long(
    long: tuple[pd.DataFrame, Keys],
    ids: Sequence[Hashable],
    columns: Sequence[str],
    argument: str,
    *,
    needs_all: bool = True,
) -> list[Excerpt | None]:
    """Return each member's rows of these `columns`, in order of time; `None` if it has none."""
    (table, keys), found = long, list[Excerpt | None]([None] * len(ids))
    by_text = {str(name): name for name in table.columns}
    others = [name for name in table.columns if name not in (*keys.names, keys.time)]
    if len(others) == len(columns) and not by_text.keys() & set(columns) and _are_unnamed(columns):
        by_text = dict(zip(columns, others, strict=True))
    absent = [name for name in columns if name not in by_text]
    if absent and (needs_all or len(absent) < len(columns) - len(others) or absent == [*columns]):
        raise ValueError(f"{argument} has no column {absent[0]!r}; it has {list(table.columns)}")
    values = np.full((len(table), len(columns)), np.nan)
    present = [j for j, name in enumerate(columns) if name in by_text]
    values[:, present] = read_table(table[[by_text[columns[j]] for j in present]], argument)[0]
    named, parts, indexes = rows_by_id(table, keys)
    positions = positions_of(named, ids, argument)
    is_timed = keys.time is not None or table.index.dtype.kind not in "iu"
    for position, rows, index in zip(positions, parts, indexes, strict=True):
        if position is not None:
            found[position] = Excerpt(values[rows], index if is_timed else None)
    return found


def _are_unnamed(columns: Sequence[str]) -> bool:
    return all(name[1:] == str(j) for j, name in enumerate(columns, 1))


def positions_of(
    named: Sequence[Hashable], ids: Sequence[Hashable], argument: str
) -> list[int | None]:
    """Return the position of each id. A file spells ids as text, so the spelling counts too."""
    places: dict[Hashable, int] = {_spelling(key): i for i, key in enumerate(ids)}
    places |= {key: i for i, key in enumerate(ids)}
    positions = [places.get(key, places.get(_spelling(key))) for key in named]
    counts = Counter(positions)
    if twice := [
        key for key, i in zip(named, positions, strict=True) if i is not None and counts[i] > 1
    ]:
        raise ValueError(f"{argument} spells one id in two ways: {listed_ids(twice)}")
    return positions


def new_ids(rows: Any, ids: Sequence[Hashable], keys: Keys) -> list[Hashable]:
    """Return the ids of a long table or a dict that are not among `ids`.

    Each of several keys is spelled as in the panel, so that a new member joins the right totals.
    """
    long = as_long(rows, keys, "rows")
    named = _numbered(*long)[1] if long else list(rows) if isinstance(rows, Mapping) else []
    new: list[Any] = [
        key for key, i in zip(named, positions_of(named, ids, "rows"), strict=True) if i is None
    ]
    if not new or not isinstance(keys.id, tuple):
        return new
    if odd := [key for key in new if not isinstance(key, tuple) or len(key) != len(keys.id)]:
        raise ValueError(f"rows has the id {odd[0]!r}, but the keys are {list(keys.id)}")
    known = [{_spelling(v): v for v in set(column)} for column in zip(*ids, strict=True)]  # type: ignore[call-overload]
    return [
        tuple(own.get(_spelling(v), v) for own, v in zip(known, key, strict=True)) for key in new
    ]  # type: ignore[call-overload]


def _spelling(key: Hashable) -> Hashable:
    if isinstance(key, tuple):
        return tuple(map(_spelling, key))
    return unicodedata.normalize("NFC", str(key))


def listed_ids(ids: Sequence[Hashable]) -> str:
    """Name the first few ids, and count the rest."""
    more = f" and {len(ids) - _MOST_NAMED} more" if len(ids) > _MOST_NAMED else ""
    return ", ".join(map(repr, ids[:_MOST_NAMED])) + more


def split_any(tables: Any, ids: Sequence[Hashable], argument: str) -> list[Any]:
    """Return each member's table from any form but a long table. A dict may leave members out."""
    if not isinstance(tables, Mapping):
        return per_member(tables, ids, argument)
    found: list[Any] = [None] * len(ids)
    positions = positions_of(list(tables), ids, argument)
    for position, table in zip(positions, tables.values(), strict=True):
        if position is not None:
            found[position] = as_pandas(table, argument)
    return found
