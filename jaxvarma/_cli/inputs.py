"""From flags and files to the arguments of the Python functions."""

import contextlib
import csv
import io
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Hashable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._data.dates import is_dated, is_positional
from .._data.labels import DataFrame, default_names
from .._data.panel import Keys, listed_ids, positions_of
from .._data.reading.names import loosely
from .._data.reading.options import Notes, check_options
from .._data.reading.series import read_series, read_series_quietly
from .._data.reading.source import fetch, read_grid
from .._families.results import PanelResults, Results, columns_of
from .._saving.contents import Saved

_PHRASES = {
    "use Factors or auto; for separate ones, fit_many": (
        "use --factors; or choose some with --columns, or put them in a long file and use --id"
    ),
    "for separate models of many series, use fit_many": "for separate models, use --id",
    "absent='zero'": "--absent zero",
    "take the members that it is about, as in fits[ids]": "fit without --totals",
    "See .status and .message": "With --json, fit and forecast list each one's status and message",
    "see .message": "--json lists the reasons",
    "table(), components(), effects() and diagnose()": "--json, --output and --plot",
    "table(), impute(), effects() and diagnose()": "--json, --output and --plot",
    "left to diagnose()": "left out",
    ": impute() gives the series": "",
    "or use auto.": "or leave out --order.",
    "does not go with fit_many: use auto_many": "does not go with --order",
    "pass it as exog": "pass it as --exog",
    "hold noise with fixed": "hold noise with --fix",
    "check fixed and start": "check --fix and --start",
    "pool='full'": "--pool full",
    "Drop any that have ended": "Use update --drop for any that have ended",
    "estimation_error": "--estimation-error",
    ", with id= and time=": ", with --id",
    "see .degenerate": "--json lists them",
    "see .failures": "--json lists them",
    "; see .outliers": "",
    "give y a DatetimeIndex or a PeriodIndex, oldest row first": "name their column with --time",
    ", as combine does": "",
    "stationary=False": "--no-stationary",
    "order=(p, 0)": "--order P 0",
    "monitor follows a single fit; fit_many has progress=True": "--monitor does not go with --id",
    "save it with save(path, data=True)": "fit it again with --save and --save-data",
    "transform='auto'": "--transform auto",
    "pass this fit as start=": "keep this fit with --save and pass that file as --start",
    "auto(y)": "the automatic model (jaxvarma forecast FILE)",
    "shrink='auto'": "--shrink",
    "mean=False": "--no-mean",
    "use auto_many": "put them in a long file and use --id",
    "stderr=None": "--stderr none",
    "leave method='auto'": "leave out --method",
    "in exog": "in --exog",
    "max_evals": "--max-evals",
    "seasonal_order": "--seasonal-order",
}
_SETTING = re.compile(r"\b(shocks|cov|method|stderr|period|holidays|volatility)='?(\w+(?:-\w+)?)'?")
_WRITTEN = ("save", "output", "plot", "residuals")
_READING = (
    *("time", "sheet", "encoding", "delimiter", "decimal"),
    *("date_order", "frequency", "header", "skip_rows", "id"),
)


def in_flags(message: object) -> str:
    """Return a message or a summary with flags in place of Python's arguments."""
    text = str(message)
    for phrase, flags in _PHRASES.items():
        words = r"\s+".join(map(re.escape, phrase.split()))  # A summary wraps its lines.
        text = re.sub(rf"(?:(?<![\w'\"])|(?=\W)){words}(?!\w)", flags, text)
    return _SETTING.sub(r"--\1 \2", text)


def note(text: object) -> None:
    """Tell the user something, on standard error."""
    if sys.stderr is not None:  # If it is closed, `print` would use standard output.
        with contextlib.suppress(OSError):
            print(in_flags(text), file=sys.stderr)


def read(arguments: Namespace, path: str, columns: list[str] | None, **changed: Any) -> DataFrame:
    """Read a table with the user's reading flags, and say what was read."""
    flags: dict[str, Any] = {name: getattr(arguments, name, None) for name in _READING} | changed
    table = read_series_quietly(path, columns=columns, missing=arguments.missing, **flags)
    for text in table.attrs.pop("notes"):
        note(text)
    return table


def _respelled(table: DataFrame, names: Sequence[str]) -> DataFrame:
    """Give these `names` to the columns that differ from them only in case or spacing."""
    absent = {loosely(name): name for name in names if name not in table.columns}
    return table.rename(columns=lambda own: own if own in names else absent.pop(loosely(own), own))


class InputTable(NamedTuple):
    """What a file holds."""

    y: DataFrame  # logged if asked
    exog: "DataFrame | None"
    future: "DataFrame | None" = None  # the rows at the end that have only regressors

    def as_panel(self) -> tuple[DataFrame, dict[str, Any]]:
        """Return one long table, and the arguments that say what its columns are."""
        import pandas as pd

        table, (*id, time) = pd.concat([self.y, self.exog], axis=1), self.y.index.names
        if time is None and not is_dated(table.index.levels[-1]):
            table = table.droplevel(-1)
        else:
            table = table.rename_axis([*id, time := time or "time"])
        exog = None if self.exog is None else [*self.exog]
        return table, {"id": id if len(id) > 1 else id[0], "time": time, "exog": exog}

    def later_rows(self, keys: Keys) -> DataFrame:
        """Return one long table, under the `keys` of a saved panel where it has them."""
        table, own = self.as_panel()
        if own["time"] is None and keys.time is not None:
            raise ValueError(f"the rows need their times, as in {keys.time!r}: name it with --time")
        names = [*(name or "id" for name in keys.names), keys.time or "time"]
        return table.rename_axis(names[: table.index.nlevels])


def read_data(arguments: Namespace, known: Sequence[str] = (), **changed: Any) -> InputTable:
    """Read the series and the regressors. A saved fit has `known` names for the series."""
    exog, columns = arguments.exog, arguments.columns
    if both := set(exog) & set(columns or ()):
        raise ValueError(f"column {both.pop()!r} is in both --columns and --exog")
    changed |= {"fills": "none"} if getattr(arguments, "absent", None) == "zero" else {}
    table = read(arguments, arguments.file, columns and [*columns, *exog], **changed)
    table = _respelled(table, [*known, *exog])
    for name in exog:
        if name in table.index.names and name not in table.columns and table.index.nlevels == 1:
            if table.index.dtype.kind not in "if":
                raise ValueError(f"--exog {name} was read as dates; add --time none for a trend")
            table[name] = table.index.astype(float)  # a trend, read as the row numbers
        if name not in table.columns:
            raise ValueError(f"--exog names {name!r}, but the columns are {list(table.columns)}")
    y = table.drop(columns=exog)
    if y.shape[1] == 0:
        raise ValueError("--exog takes every column, and leaves no series to fit")
    y = _logged(y) if arguments.log else y
    if not exog or getattr(arguments, "future", None):
        return InputTable(y, table[exog] if exog else None)
    backwards = y.notna().any(axis=1).iloc[::-1]
    by_series = _by_id(backwards) if y.index.nlevels > 1 else backwards
    is_past = by_series.cummax().to_numpy(bool)[::-1]
    if is_past.all() or not is_past.any():
        return InputTable(y, table[exog])
    note(f"The regressors' future is in the {(~is_past).sum()} last rows that have no other value.")
    return InputTable(y[is_past], table[exog][is_past], table[exog][~is_past])


def read_later(arguments: Namespace, results: Saved) -> InputTable | None:
    """Read the rows for `update`: the columns that the saved fit has, logged if they were.

    Returns `None` for a file that has their names and no rows.
    """
    series, regressors = columns_of(results)
    labels = results.labels if isinstance(results, Results) else results.member(0).labels
    if isinstance(results, Results):
        if arguments.id:
            raise ValueError(f"--id is for many series, and {arguments.saved} holds one fit")
    elif not take_keys(arguments, results.keys):
        raise ValueError(f"{arguments.saved} holds many series: name their column with --id")
    elif results.catalogue and results.catalogue.is_absent_zero:
        arguments.absent = "zero"
    if arguments.time is None and labels.index is not None and labels.index.dtype.kind == "i":
        arguments.time = labels.index.name  # A few whole numbers cannot show that they are times.
    arguments.log = all(name.startswith("log(") and name.endswith(")") for name in series)
    names = [name[4:-1] if arguments.log else name for name in series]
    arguments.columns = None if series == default_names("y", len(series)) else names
    arguments.exog = list(regressors)
    content = fetch(arguments.file)  # Standard input can be read only once.
    arguments.file = io.BytesIO(content) if isinstance(content, bytes) else io.StringIO(content)
    try:
        return read_data(arguments, names, fills="periods")
    except ValueError:
        if _is_only_a_header(
            arguments, {*(arguments.columns or ()), *regressors, *(arguments.id or ())}
        ):
            return None
        raise


def take_keys(arguments: Namespace, keys: Keys) -> bool:
    """Let `--id` default to a saved panel's keys, in their order. Return whether it has a value."""
    names = [name for name in keys.names if isinstance(name, str)]
    if not arguments.id or sorted(map(loosely, arguments.id)) == sorted(map(loosely, names)):
        arguments.id = names or None
    if arguments.id and len(arguments.id) != len(keys.names):
        raise ValueError(
            f"the saved series have the keys {list(keys.names)}: give one --id for each"
        )
    return bool(arguments.id)


def read_ids(texts: Sequence[str], panel: PanelResults, flag: str) -> list[Hashable]:
    """Return the ids that a flag names. Several keys are written as a row of CSV."""
    is_tuple = isinstance(panel.keys.id, tuple)
    named = [tuple(next(csv.reader([t], skipinitialspace=True))) if is_tuple else t for t in texts]
    positions = positions_of(list(dict.fromkeys(named)), panel.ids, flag)
    if None in positions:
        unknown = list(dict.fromkeys(named))[positions.index(None)]
        raise ValueError(f"{flag} names {unknown!r}, but the series are {listed_ids(panel.ids)}")
    return [panel.ids[i] for i in positions if i is not None]


def _is_only_a_header(arguments: Namespace, names: set[str | None]) -> bool:
    """Whether the file ends with the row of these names. An empty or a foreign file does not."""
    flags = {name: getattr(arguments, name, None) for name in _READING}
    arguments.file.seek(0)
    options = check_options(**(read_series.__kwdefaults__ or {}) | flags)
    grid = read_grid(arguments.file, options, Notes())
    # Without rows of data, the delimiter may have been guessed wrongly.
    lines = (loosely(" ".join(map(str, row))) for row in grid.rows if any(row))
    words = [re.compile(rf"(?<!\w){re.escape(loosely(name))}(?!\w)") for name in names if name]
    has_header = bool(words) and any(all(w.search(line) for w in words) for line in lines)
    return has_header and next(lines, None) is None


def _each(table: DataFrame, function: Callable[[DataFrame], DataFrame]) -> Any:
    """Apply `function` to a table; or to each series of a long file, for a dict in their order."""
    if table.index.nlevels == 1:
        return function(table)
    return {
        key: function(own.set_axis(own.index.get_level_values(-1))) for key, own in _by_id(table)
    }


def _by_id(table: Any) -> Any:
    levels = list(range(table.index.nlevels - 1))
    return table.groupby(level=levels if len(levels) > 1 else 0, sort=False)


def _logged(y: DataFrame) -> DataFrame:
    if len(cells := np.argwhere(y.to_numpy() <= 0)):
        row, column = cells[0]
        raise ValueError(
            f"--log needs positive values, but column {y.columns[column]!r} is "
            f"{y.iat[row, column]:g} at {y.index[row]}"
        )
    return np.log(y).rename(columns="log({})".format)


def is_saved_fit(path: str) -> bool:
    """Whether `path` holds a saved fit, and not data. A pipe, which cannot be tried, does."""
    if path == "-":
        return False
    if Path(path).suffix.lower() == ".json" or not Path(path).is_file():
        return True
    with open(path, "rb") as file:
        return file.read(64).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")


def read_request(
    arguments: Namespace,
    series: Sequence[str],
    regressors: Sequence[str],
    future: "DataFrame | None" = None,
) -> dict[str, Any]:
    """Return the arguments of `forecast`, less `steps`. `future` came with the data."""
    for name in ("given", "estimation_error", "aggregated", "quantiles"):
        if getattr(arguments, name) and arguments.steps is None:
            raise ValueError(f"--{name.replace('_', '-')} needs a forecast: add --forecast H")
    return {
        "exog": _read_future(arguments, regressors, future),
        "given": _read_given(arguments, list(series)) if arguments.given else None,
        **{name: getattr(arguments, name) for name in ("level", "estimation_error", "aggregated")},
    }


def _read_given(arguments: Namespace, series: list[str]) -> "DataFrame | dict[str, DataFrame]":
    """Return a scenario, or one for each id. Without dates, its rows are the first ones ahead."""
    table = read(arguments, arguments.given, None, fills="periods")
    if {table.index.names[-1], f"log({table.index.names[-1]})"} & set(series):
        table = read(arguments, arguments.given, None, time=False)  # Its values passed for times.
    if unlogged := [name for name in table if name not in series and f"log({name})" in series]:
        table = table.drop(columns=unlogged).join(_logged(table[unlogged]))
    if unknown := [name for name in table if name not in series]:
        raise ValueError(f"--given has the column {unknown[0]!r}, but the series are {series}")

    def rows(part: DataFrame) -> DataFrame:
        is_short = is_positional(part.index) and len(part) < arguments.steps
        return part.reindex(range(arguments.steps)) if is_short else part

    return _each(table, rows)


def _read_future(arguments: Namespace, regressors: Sequence[str], table: "DataFrame | None") -> Any:
    """Return the regressors for the forecast rows: a table, a dict of them by id, or `None`."""
    if arguments.steps is None or not len(regressors):
        if arguments.future:
            raise ValueError("--future needs a forecast, and a model with --exog")
        return None
    if arguments.future:
        table = read(arguments, arguments.future, list(regressors), fills="periods")
        table = _respelled(table, regressors)
    if table is None:
        raise ValueError(
            f"to forecast, give the next {arguments.steps} rows of {', '.join(regressors)} "
            "in a file, as --future FILE, or at the end of the data"
        )

    def rows(part: DataFrame) -> DataFrame:
        is_numbered = part.index.dtype.kind in "if"
        return part.iloc[: arguments.steps].reset_index(drop=True) if is_numbered else part

    return _each(table, rows)


def check_paths(arguments: Namespace) -> None:
    """Refuse, before any work, to write where we cannot or over a file that is being read."""
    given = vars(arguments)
    if sys.stdout is None and not any(map(given.get, _WRITTEN)):
        raise ValueError("standard output is closed; write the results to a file with --output")
    sources = [given[name] for name in ("file", "future", "given") if given.get(name)]
    taken = {Path(source).resolve(): "an input" for source in sources}
    for flag in _WRITTEN:
        # Only --save may replace the fit that is resumed or updated.
        if flag == "output" and (earlier := given.get("resumed") or given.get("saved")):
            taken.setdefault(Path(earlier).resolve(), "an input")
        if given.get(flag):
            path = Path(given[flag]).resolve()
            if path in taken:
                raise ValueError(f"--{flag} {given[flag]} would overwrite {taken[path]}")
            if path.is_dir() or not path.parent.is_dir():
                raise ValueError(f"--{flag} {given[flag]} must name a file in a folder that exists")
            taken[path] = f"the --{flag} file"
