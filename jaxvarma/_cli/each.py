"""`auto` for each series of a long file. Each gets its own model, so they make no `Fits`."""

from argparse import Namespace
from typing import Any

from .._calls.alerts import gathering
from .._calls.fit import Fit
from .._data.kinds import DataFrame
from .._runtime.progress import progress_bar, without_bars
from . import inputs, models, outputs
from .reporting import show


def auto_for_each(
    arguments: Namespace, y: DataFrame, exog: "DataFrame | None", question: dict[str, Any]
) -> int:
    """Print the forecasts, or else a row for each series. One that fails loses nothing else."""
    import pandas as pd

    if getattr(arguments, "save", None):
        raise ValueError("--save with --id needs --order: a saved file holds one form of model")
    tables, regressors = inputs.by_id(y), {} if exog is None else inputs.by_id(exog)
    make, parts, code = models.fitter(arguments), {}, 0
    with progress_bar(len(tables), "series", None) as bar:
        for key, rows in tables.items():
            with gathering() as notes, without_bars():
                try:
                    fit = make(rows, exog=regressors.get(key))
                    later = {name: _own(value, key) for name, value in question.items()}
                    parts[key], code = (
                        _rows_of(arguments, fit, later),
                        code or int(not fit.converged),
                    )
                except ValueError as error:
                    code = 1
                    notes.append(str(error))
            for text in notes:
                inputs.note(f"jaxvarma: warning: series {key!r}: {text}")
            bar.update()
    if not parts:
        raise ValueError("no series could be fitted")
    table = pd.concat(parts, names=["id"]).reset_index("id")
    show(arguments, {"table": outputs.as_rows(table)}, None, table)
    return code


def _own(argument: object, key: str) -> object:
    """Return one series' part of an argument that may go by id."""
    return argument.get(key) if isinstance(argument, dict) else argument


def _rows_of(arguments: Namespace, fit: Fit, question: dict[str, Any]) -> DataFrame:
    import pandas as pd

    if arguments.steps:
        found = fit.forecast(arguments.steps, **question)
        return outputs.forecast_table(fit, found, outputs.forecast_times(fit, found))
    figures = {name: getattr(fit, name) for name in ("nobs", "loglike", "df", "message")}
    return pd.DataFrame([{"model": fit._record.model.title, "status": str(fit.status), **figures}])
