"""Results as JSON objects, tables and CSV."""

import json
import re
from typing import Any

import numpy as np

from .._analysis.figures import CRITERIA
from .._analysis.forecasts.result import Forecast
from .._calls.fit import Fit
from .._calls.fits import Fits
from .._data.kinds import DataFrame
from .._estimation.record import Record
from .._saving.numbers import plain

_PARTS = ("mean", "stderr", "lower", "upper")


def as_object(result: Fit | Fits) -> dict[str, Any]:
    """Return the figures of a fit. For many, each value is a list with an entry a series."""
    model = result._record.model
    content: dict[str, Any] = {"id": list(map(str, result.ids))} if isinstance(result, Fits) else {}
    content |= {
        "series": model.series,
        "regressors": model.regressors,
        "model": model.title,
        "order": model.outline.order,
    }
    content["status"] = (
        str(result.status) if isinstance(result, Fit) else list(map(str, result.status))
    )
    for name in ("converged", "degenerate", "message", "nobs", "iterations", "evaluations"):
        content[name] = np.asarray(getattr(result, name)).tolist()
    content |= {name: plain(getattr(result, name)) for name in ("loglike", *CRITERIA)}
    content["df"] = plain(result.df)
    content["shrink"] = result.shrink and {k: plain(scale) for k, scale in result.shrink.items()}
    for name in ("coef", "stderr"):
        content[name] = {key: plain(value) for key, value in getattr(result, name).items()}
    return content


def forecast_times(result: Fit | Fits, forecast: Forecast) -> list[list[str]]:
    """Return each member's forecast labels as text; row numbers where it has none."""
    record, steps = result._record, np.shape(forecast.mean)[-2]
    if isinstance(record, Record):
        indexes, lengths = [getattr(forecast.mean, "index", None)], [record.length]
    else:
        indexes = [member.labels.future(steps) for member in record.members]
        lengths = record.state.rows.tolist()
    return [
        [str(n + h) for h in range(steps)] if index is None else list(index.astype(str))
        for index, n in zip(indexes, lengths, strict=True)
    ]


def as_rows(table: DataFrame) -> list[dict[str, Any]]:
    """Return a table for JSON."""
    return json.loads(table.to_json(orient="records", double_precision=15))


def forecast_object(
    result: Fit | Fits, forecast: Forecast, times: list[list[str]]
) -> dict[str, Any]:
    """Return the forecasts for JSON."""
    parts = {name: plain(getattr(forecast, name)) for name in _PARTS}
    return {"time": times[0] if isinstance(result, Fit) else times, **parts}


def forecast_table(result: Fit | Fits, forecast: Forecast, times: list[list[str]]) -> DataFrame:
    """Return a row for each member, time and series."""
    import pandas as pd

    series, steps = result._record.model.series, len(times[0])
    columns: dict[str, Any] = {}
    if isinstance(result, Fits):
        columns["id"] = [key for key in result.ids for _ in range(steps * len(series))]
    columns["time"] = np.repeat(times, len(series))
    columns["series"] = series * (steps * len(times))
    return pd.DataFrame(columns | {name: np.ravel(getattr(forecast, name)) for name in _PARTS})


def as_csv(table: DataFrame) -> str:
    """Return CSV in which no text can run as a spreadsheet's formula."""
    safe = table.apply(lambda column: column if column.dtype.kind in "fib" else column.map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    is_risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return "'" + cell if is_risky and not re.fullmatch(r"[+-][0-9.]+", cell) else cell
