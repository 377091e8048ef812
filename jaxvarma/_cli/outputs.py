"""Results as JSON objects, tables and CSV."""

import json
import re
from typing import Any

import numpy as np

from .._analysis.figures import CRITERIA
from .._analysis.forecasts.result import Forecast
from .._calls.fit import Fit
from .._calls.fits import Fits
from .._data.labels import DataFrame
from .._estimation.assortment import columns_of
from .._estimation.status import Status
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


def as_rows(table: DataFrame) -> list[dict[str, Any]]:
    """Return a table for JSON."""
    return json.loads(table.to_json(orient="records", double_precision=15))


def forecast_table(result: Fit | Fits, forecast: Forecast, parts: Parts) -> DataFrame:
    """Return a row for each member, time and series. A member with no model has no times."""
    table = forecast.table(())
    places, times = table["time"].factorize()
    has_model = np.repeat(result.status != Status.BAD_DATA, np.prod(forecast.mean.shape[-2:]))
    table["time"] = np.where(has_model, np.array(times.astype(str))[places], "")
    return table.assign(**{name: np.ravel(values) for name, values in parts.items()})


def forecast_object(table: DataFrame, parts: Parts) -> dict[str, Any]:
    """Return the forecasts for JSON."""
    times = table["time"].to_numpy().reshape(parts["mean"].shape)[..., 0]
    return {"time": times.tolist(), **{name: plain(values) for name, values in parts.items()}}


def as_csv(table: DataFrame) -> str:
    """Return CSV in which no text can run as a spreadsheet's formula."""
    safe = table.apply(lambda column: column if column.dtype.kind in "fib" else column.map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    is_risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return "'" + cell if is_risky and not re.fullmatch(r"[+-][0-9.]+", cell) else cell
