"""Save, forecast, print and draw, as the flags ask."""

import json
from argparse import Namespace
from typing import Any

import numpy as np

from .._calls.fit import Fit
from .._calls.fits import Fits
from .._data.labels import DataFrame
from .._data.panel import listed_ids
from .._estimation.status import Status
from .._runtime.atomic import write_text
from . import outputs
from .advice import in_flags
from .inputs import note


def report(
    arguments: Namespace,
    result: Fit | Fits,
    question: dict[str, Any],
    text: str | None,
    table: "DataFrame | None",
    more: dict[str, Any] | None = None,
) -> int:
    """Report on one fit or many, and return the exit code."""
    if getattr(arguments, "save", None):
        result.save(arguments.save, bool(arguments.save_data))
    if isinstance(result, Fits):
        _name_the_doubtful(result)
    text = text and in_flags(text)
    content = outputs.as_object(result) | (more or {}) if arguments.json else {}
    if arguments.steps:
        found = result.forecast(arguments.steps, **question)
        parts = outputs.forecast_parts(found, arguments.quantiles)
        table = outputs.forecast_table(result, found, parts)
        if arguments.json:
            content["forecast"] = outputs.forecast_object(table, parts)
        if text is not None:
            spread = "quantiles" if arguments.quantiles else f"{100 * arguments.level:g}% intervals"
            heading = f"Forecasts, with {spread}"
            text = f"{text}\n\n{heading}\n{table.to_string(index=False)}".lstrip()
    if arguments.json and isinstance(result, Fits):
        content["table"] = outputs.as_rows(table)
    try:
        show(arguments, content, text, table)
    finally:  # A closed pipe must not cost the plot.
        if arguments.plot and isinstance(result, Fit):
            if arguments.steps:
                result.plot_forecast(arguments.steps, **question).savefig(arguments.plot)
            else:
                result.plot_diagnostics().savefig(arguments.plot)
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
            print(outputs.as_csv(table), end="")
    finally:
        if arguments.output:
            write_text(arguments.output, outputs.as_csv(table))
