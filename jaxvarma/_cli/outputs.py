"""Results as JSON, tables and CSV, and saving, printing and drawing them as the flags ask."""

import json
import re
from argparse import Namespace
from functools import cache
from typing import Any

import numpy as np

from .._api.fit import Fit
from .._api.fits import Fits
from .._data.labels import DataFrame
from .._data.panel import listed_ids
from .._families.delta import CRITERIA
from .._families.encoding import as_json
from .._families.results import columns_of
from .._forecast.result import Forecast
from .._optimize.status import Status
from .._runtime.atomic import write_text
from .inputs import in_flags, note, read_ids

Parts = dict[str, Any]  # arrays shaped like a forecast's mean, by name


def as_object(result: Fit | Fits) -> dict[str, Any]:
    """Return the figures of a fit. For many, each value is a list with an entry a series."""
    (series, regressors), models = columns_of(result._results), [p.model for p in result._parts]
    is_mixed = len({(model.title, model.order) for model in models}) > 1
    content: dict[str, Any] = {}
    if isinstance(result, Fits):
        content["id"] = [[*map(str, k)] if isinstance(k, tuple) else str(k) for k in result.ids]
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
    content["message"] = np.vectorize(cache(in_flags), [object])(content["message"]).tolist()
    content |= {name: as_json(getattr(result, name)) for name in ("loglike", *CRITERIA)}
    content["df"] = as_json(result.df)
    content["shrink"] = result.shrink and {k: as_json(scale) for k, scale in result.shrink.items()}
    for name in ("coef", "stderr"):
        content[name] = {key: as_json(value) for key, value in getattr(result, name).items()}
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


def as_csv(table: DataFrame) -> str:
    """Return CSV in which no text can run as a spreadsheet's formula."""
    safe = table.apply(lambda column: column if column.dtype.kind in "fib" else column.map(_inert))
    return safe.rename(columns=_inert).to_csv(index=False, lineterminator="\n")


def _inert(cell: Any) -> Any:
    is_risky = isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell)
    return "'" + cell if is_risky and not re.fullmatch(r"[+-][0-9.]+", cell) else cell


def report(
    arguments: Namespace,
    result: Fit | Fits,
    request: dict[str, Any],
    text: str | None,
    table: "DataFrame | None",
    more: dict[str, Any] | None = None,
) -> int:
    """Report on one fit or many, and return the exit code."""
    if getattr(arguments, "save", None):
        result.save(arguments.save, bool(arguments.save_data))
    if isinstance(result, Fits):
        _name_the_doubtful(result)
        shown = read_ids([arguments.show], result._results, "--show") if arguments.show else []
        if arguments.residuals:
            both = result.fitted().assign(residual=result.residuals()["residual"])
            write_text(arguments.residuals, as_csv(both.astype({"time": str})))
    text = text and in_flags(text)
    if table is not None and "message" in table:
        table = table.assign(message=table["message"].map(cache(in_flags)))
    content = as_object(result) | (more or {}) if arguments.json else {}
    if arguments.steps:
        found = result.forecast(arguments.steps, **request)
        parts = forecast_parts(found, arguments.quantiles)
        table = forecast_table(result, found, parts)
        if arguments.json:
            times = table["time"].to_numpy().reshape(found.mean.shape)[..., 0].tolist()
            content["forecast"] = {"time": times} | {k: as_json(v) for k, v in parts.items()}
        if text is not None:
            spread = "quantiles" if arguments.quantiles else f"{100 * arguments.level:g}% intervals"
            heading = f"Forecasts, with {spread}"
            text = f"{text}\n\n{heading}\n{table.to_string(index=False)}".lstrip()
    if arguments.json and isinstance(result, Fits):
        content["table"] = as_rows(table)
    try:
        show(arguments, content, text, table)
    finally:  # A closed pipe must not cost the plot.
        if arguments.plot and isinstance(result, Fit):
            if arguments.steps:
                result.plot_forecast(arguments.steps, **request).savefig(arguments.plot)
            else:
                result.plot_diagnostics().savefig(arguments.plot)
        elif arguments.plot and isinstance(result, Fits):
            from .._reports.plots.totals import plot_total

            plot_total(result._results, found, arguments.level, *shown).savefig(arguments.plot)
    return 0 if np.all(result.converged) else 1


def _name_the_doubtful(fits: Fits) -> None:
    """Name the series with each status but `CONVERGED`, which a table of forecasts cannot show."""
    ids, kinds = fits.ids, {f"are {s}": fits.status == s for s in Status if s != Status.CONVERGED}
    for kind, which in (kinds | {"are degenerate": fits.degenerate}).items():
        if len(found := np.flatnonzero(which)):
            first = f" The first: {fits.message[found[0]]}" * (kind in kinds)
            named = listed_ids([ids[i] for i in found])
            note(f"jaxvarma: warning: These series {kind}: {named}.{first}")


def show(arguments: Namespace, content: object, text: str | None, table: DataFrame) -> None:
    """Print and write the results. Without `text`, the table itself is printed, as CSV."""
    try:
        if arguments.json:
            print(json.dumps(content, allow_nan=False))
        elif text is not None:
            print(text)
        elif not arguments.output:
            print(as_csv(table), end="")
    finally:
        if arguments.output:
            write_text(arguments.output, as_csv(table))
