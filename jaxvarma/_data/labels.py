"""Users' tables in, users' tables out: checked arrays, column names and row labels.

Labels never change a value. pandas is imported only once it is known to be in use. A polars
or Arrow table becomes a pandas one at the door.
"""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np
from numpy.typing import ArrayLike

from .dates import TimeIndex, check_same, is_dated, is_positional, spelled
from .matching import beside as rows_beside
from .matching import on_rows
from .tables import as_pandas, if_listed, is_foreign

if TYPE_CHECKING:
    import pandas as pd

FEWEST_WIDE_ROWS = 40  # With fewer, a table of more columns than rows is taken to be transposed.
Index: TypeAlias = "pd.Index"
DataFrame: TypeAlias = "pd.DataFrame"
Table: TypeAlias = "ArrayLike | pd.DataFrame | pd.Series"  # or a polars or Arrow table
Frame: TypeAlias = "np.ndarray | pd.DataFrame"  # a DataFrame if the user's table had labels


@dataclass(frozen=True, eq=False)
class Labels:
    """The names of a table's columns, and its pandas labels if it had them."""

    names: tuple[str, ...]
    columns: pd.Index | None = None
    index: pd.Index | None = None

    @property
    def times(self) -> TimeIndex:
        """The row labels as times."""
        return TimeIndex.of(self.index)

    def frame(self, values: np.ndarray, index: pd.Index | None = None) -> Any:
        """Return `(rows, m)` values as the user gave theirs: a DataFrame or an array."""
        if self.index is None:
            return values
        import pandas as pd

        return pd.DataFrame(values, self.index if index is None else index, self.columns)

    def row_name(self, row: int) -> str:
        """Name a row in a message."""
        return f"row {row}" if self.index is None else spelled(self.index[row])

    def future(self, steps: int, given: pd.Index | None = None) -> pd.Index | None:
        """Return the labels of the `steps` rows that follow, or `None` for plain arrays."""
        return None if self.index is None else self.times.following(steps, given)

    def extended(
        self, steps: int, given: pd.Index | None, of_exog: pd.Index | None = None
    ) -> Labels:
        """Return the labels with `steps` more rows, which may have an index, as may their exog."""
        if self.index is None:
            return self
        times = self.times
        if of_exog is not None and is_dated(of_exog):
            if given is None or is_positional(given):
                given = of_exog if times.spacing is not None else given
            elif is_dated(given):
                check_same(of_exog, given, "exog", "rows")
        return replace(self, index=times.extended(steps, given))


@dataclass(frozen=True, eq=False)
class Excerpt:
    """Further rows that have been read, with their columns in the model's order."""

    values: np.ndarray
    index: pd.Index | None


def is_pandas(value: object) -> bool:
    """Whether `value` is a DataFrame or a Series."""
    pd = sys.modules.get("pandas")
    return pd is not None and isinstance(value, pd.DataFrame | pd.Series)


def default_names(prefix: str, count: int) -> tuple[str, ...]:
    """Name columns that have no names: `y1`, `y2`, and so on."""
    return tuple(f"{prefix}{j + 1}" for j in range(count))


def read_table(table: Any, argument: str = "y", prefix: str = "y") -> tuple[np.ndarray, Labels]:
    """Return a private float64 `(n, m)` copy of `table`, and its labels."""
    columns = index = None
    table = as_pandas(if_listed(table), argument)
    if is_pandas(table):
        if table.ndim == 1:
            table = table.to_frame(f"{prefix}1" if table.name is None else table.name)
        columns, index = table.columns, table.index
        values = _frame_values(table, argument)
    else:
        values = _array_values(table, argument)
    names = default_names(prefix, values.shape[1])
    if columns is not None and list(columns) != list(range(len(names))):
        names = _as_text(columns)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ValueError(f"{argument} has two columns named {twice!r}")
    return _numbers(values, names, argument), Labels(names, columns, index)


def _frame_values(table: pd.DataFrame, argument: str) -> np.ndarray:
    for name, dtype in zip(table.columns, table.dtypes, strict=True):
        if dtype.kind in "Mmc" or str(dtype).startswith("period"):
            raise ValueError(
                f"column {name!r} of {argument} holds {dtype}, not real numbers; "
                "dates belong in the index"
            )
    numeric = all(dtype.kind in "fiub" for dtype in table.dtypes)
    if numeric:
        return table.to_numpy(float, na_value=np.nan)
    return np.where(table.isna().to_numpy(), np.nan, table.to_numpy(object))


def _unmasked(table: Any) -> Any:
    """Put NaN in masked cells. NumPy would drop the masks of the rows in a list."""
    if isinstance(table, list | tuple) and any(map(np.ma.isMaskedArray, table)):
        return list(map(_unmasked, table))
    return np.ma.filled(table.astype(float), np.nan) if np.ma.isMaskedArray(table) else table


def as_array(table: Any, argument: str) -> np.ndarray:
    """Return the values of `table`, which a JAX transformation must not have replaced."""
    try:
        return np.asanyarray(table)
    except jax.errors.TracerArrayConversionError:
        raise TypeError(
            f"{argument} is traced, and this call needs its values: make it outside jit, grad and "
            "vmap. Under those, use jv.loglike, jv.forecast or the function from fit.likelihood(). "
            "To fit a batch, use fit_many"
        ) from None


def _array_values(table: Any, argument: str) -> np.ndarray:
    try:
        values = np.asarray(as_array(_unmasked(table), argument))
        if values.dtype.kind in "US":  # NumPy turns every number beside a word into text.
            values = np.asarray(table, object)
    except ValueError:
        raise ValueError(f"the rows of {argument} differ in length") from None
    if values.ndim not in (1, 2) or values.dtype.kind in "McmV":
        raise ValueError(
            f"{argument} must hold real numbers in shape (n, m) or (n,), "
            f"not {values.dtype} in shape {values.shape}"
        )
    return values[:, None] if values.ndim == 1 else values


def _numbers(values: np.ndarray, names: Sequence[str], argument: str) -> np.ndarray:
    if values.dtype.kind == "O":
        for (row, column), cell in np.ndenumerate(values):
            if cell is not None and (isinstance(cell, str) or not hasattr(cell, "__float__")):
                raise ValueError(
                    f"column {names[column]!r} of {argument} has the text {str(cell)!r} in row "
                    f"{row} (counting from 0); it must hold numbers, with NaN for a gap"
                )
    return np.array(values, float, order="C")


def read_y(y: Any, may_be_wide: bool = False) -> tuple[np.ndarray, Labels]:
    """`read_table`, refusing data that cannot be a time series as they stand."""
    values, labels = read_table(y)
    n, m = values.shape
    if n == 0 or m == 0:
        raise ValueError(f"y is empty: its shape is {values.shape}")
    if m > n and not (may_be_wide and n >= FEWEST_WIDE_ROWS):
        raise ValueError(
            f"y has {n} rows and {m} columns, so it looks transposed: time must run down the rows"
        )
    return values, labels


def read_exog(
    exog: Any, rows: int, index: pd.Index | None, beside: str = "y"
) -> tuple[np.ndarray, Labels]:
    """Return regressors for `rows` rows. If both sides have an index, they must agree, but dated
    regressors may have more rows than are needed.
    """
    if exog is None:
        return np.zeros((rows, 0)), Labels(())
    values, labels = read_table(exog, "exog", "x")
    labels = replace(labels, index=on_rows(labels.index, index))
    if len(values) > rows and (found := rows_beside(index, labels.index)) is not None:
        check_found(found, index)
        return values[found], replace(labels, index=index)
    if len(values) != rows:
        raise ValueError(f"exog has {len(values)} rows, but {beside} has {rows}")
    check_same(labels.index, index, "exog", beside)
    return values, labels


def check_found(found: np.ndarray, index: pd.Index, may_lack: np.ndarray | bool = False) -> None:
    """Raise if the regressors have no row, which is -1 in `found`, for some label of `index`."""
    if (lacks := (found < 0) & np.logical_not(may_lack)).any():
        raise ValueError(f"exog has no row for {spelled(index[lacks.argmax()])}")


def read_rows(table: Any, known: Labels, argument: str) -> tuple[np.ndarray, pd.Index | None]:
    """Return further rows of the `known` columns, and their index if any. One row may be flat.

    Columns are matched by label, and by position where either side has no names of its own.
    """
    if isinstance(table, Excerpt):
        check_cells(table.values, known.names, argument, True)
        return table.values, table.index
    prefix, m = "x" if argument == "exog" else "y", len(known.names)
    unnamed, table = default_names(prefix, m), if_listed(table)
    names = known.names if known.columns is None else _as_text(known.columns)
    spellings = [names, known.names]
    if m > 1 and unnamed in spellings:
        spellings.append(_as_text(range(m)))  # pandas's own numbering
    if is_foreign(table):
        table = as_pandas(table, argument)
        if table.ndim == 1 and m > 1:  # Such a column has no labels, so it is one flat row.
            table = table.to_numpy()
    if is_pandas(table):
        if table.ndim == 1 and _places(table.index, spellings):
            table = table.to_frame(0 if table.name is None else table.name).T
    elif np.ndim(table) == 0 or (np.ndim(table) == 1 and m > 1):
        table = [table]
    values, labels = read_table(table, argument, prefix)
    if values.shape[1] != m:
        raise ValueError(
            f"{argument} has {values.shape[1]} columns, but the model has {m}: " + ", ".join(names)
        )
    if labels.columns is not None and (places := _places(labels.columns, spellings)):
        values = values[:, places]
    elif labels.names != unnamed and names not in (unnamed, _as_text(range(m))):
        raise ValueError(f"{argument} has the columns {labels.names}, but the model has {names}")
    check_cells(values, names, argument, True)
    return values, labels.index


def _as_text(labels: Iterable[object]) -> tuple[str, ...]:
    return tuple(map(str, labels))


def _places(labels: pd.Index, spellings: list[tuple[str, ...]]) -> list[int] | None:
    """Return where each known column is among `labels`, if they are one of its `spellings`."""
    given = _as_text(labels)
    for names in spellings:
        if sorted(given) == sorted(names):
            return [given.index(name) for name in names]
    return None


def unusable(values: np.ndarray, may_be_missing: np.ndarray | bool) -> np.ndarray:
    """Return where `values` are infinite, or NaN though they may not be."""
    return np.isinf(values) | (np.isnan(values) & np.logical_not(may_be_missing))


def empty_rows(y: np.ndarray) -> np.ndarray:
    """Return the rows in which all of `y` is missing. A regressor's value cannot matter there."""
    return np.isnan(y).all(axis=-1, keepdims=True)


def with_gaps_for(
    y: np.ndarray, lacks: np.ndarray, names: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """Return `y` with a gap in each row that `lacks` one of these regressors, and a note of it."""
    lacks = lacks & ~empty_rows(y)
    if not (count := int(lacks.any(axis=1).sum())):
        return y, []
    named = ", ".join(repr(name) for name, own in zip(names, lacks.T, strict=True) if own.any())
    rows = (
        "1 row, which the model takes as a gap"
        if count == 1
        else f"{count} rows, which the model takes as gaps"
    )
    return np.where(lacks.any(axis=1)[:, None], np.nan, y), [f"exog lacks {named} in {rows}."]


def check_cells(
    values: np.ndarray, names: Sequence[str], argument: str, may_be_missing: np.ndarray | bool
) -> None:
    """Raise at the first unusable cell of `(n, m)` values."""
    if len(bad := np.argwhere(unusable(values, may_be_missing))):
        row, column = bad[0]
        found = "nan" if np.isnan(values[row, column]) else "infinite"
        raise ValueError(
            f"column {names[column]!r} of {argument} is {found} in row {row} (counting from 0)"
        )
