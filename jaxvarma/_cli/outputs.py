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
from .._data.memo import remembered, remembering
from .._estimation.assortment import columns_of
from .._saving.numbers import plain

Parts = dict[str, Any]  # arrays shaped like a forecast's mean, by name


def as_object(result: Fit | Fits) -> dict[str, Any]:
    """Return the figures of a fit. For many, each value is a list with an entry a series."""
    (series, regressors), models = columns_of(result._record), [p.model for p in result._parts]
    is_mixed = len({(model.title, model.order) for model in models}) > 1
    content: dict[str, Any] = {"id": list(map(str, result.ids))} if isinstance(result, Fits) else {}
    content |= {
        "series": series,
        "regressors": regressors,
        "model": [model.title for model in models] if is_mixed else models[0].title,
        "order": [model.order for model in models] if is_mixed else models[0].order,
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


def forecast_parts(forecast: Forecast, quantiles: list[float] | None) -> Parts:
    """Return the mean, with these quantiles or else with the standard error and the interval."""
    if not quantiles:
        return {name: getattr(forecast, name) for name in ("mean", "stderr", "lower", "upper")}
    found = zip(quantiles, forecast.quantile(quantiles), strict=True)
    return {"mean": forecast.mean} | {f"q{q:.12g}": values for q, values in found}


@remembering()
def forecast_times(forecast: Forecast) -> list[list[str]]:
    """Return each member's forecast labels as text; row numbers where it has none."""
    steps, origins = np.shape(forecast.mean)[-2], forecast._behind.origins
    return [_as_text(origin.times(steps)) if origin.rows else [""] * steps for origin in origins]


@remembered
def _as_text(times: Any) -> list[str]:
    return times.astype(str).tolist()


def as_rows(table: DataFrame) -> list[dict[str, Any]]:
    """Return a table for JSON."""
    return json.loads(table.to_json(orient="records", double_precision=15))


def forecast_object(result: Fit | Fits, parts: Parts, times: list[list[str]]) -> dict[str, Any]:
    """Return the forecasts for JSON."""
    lists = {name: plain(values) for name, values in parts.items()}
    return {"time": times[0] if isinstance(result, Fit) else times, **lists}


def forecast_table(result: Fit | Fits, parts: Parts, times: list[list[str]]) -> DataFrame:
    """Return a row for each member, time and series."""
    import pandas as pd

    series, steps = columns_of(result._record)[0], len(times[0])
    columns: dict[str, Any] = {}
    if isinstance(result, Fits):
        columns["id"] = [key for key in result.ids for _ in range(steps * len(series))]
    columns["time"] = np.repeat(times, len(series))
    columns["series"] = series * (steps * len(times))
    return pd.DataFrame(columns | {name: np.ravel(values) for name, values in parts.items()})


def as_csv(table: DataFrame) -> str:
    """Return CSV in which no text can run as a spreadsheet's formula."""
    safe = table.apply(lambda column: column if column.dtype.kind in "fib" else column.map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    is_risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return "'" + cell if is_risky and not re.fullmatch(r"[+-][0-9.]+", cell) else cell
