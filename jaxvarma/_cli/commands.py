"""What each command does. Results go to standard output, and all else to standard error."""

import json
from argparse import Namespace
from typing import Any

import numpy as np

from .._analysis.forecasts import checked_steps
from .._analysis.tails import check_level
from .._calls import fitting
from .._calls.choosing.selection import select_order
from .._calls.fit import Fit
from .._calls.fits import Fits
from .._calls.fitting_many import fit_many
from .._calls.loading import load
from .._runtime.atomic import write_text
from . import inputs, outputs


def fit(arguments: Namespace) -> int:
    """Fit one model, or with `--id` one to each series of a long file."""
    _check(arguments, many=bool(arguments.id))
    options = inputs.fit_options(arguments)
    options["start"] = arguments.start and load(arguments.start)
    y, exog = inputs.read_data(arguments)
    future = inputs.read_future(arguments, arguments.exog)
    if not arguments.id:
        result = fitting.fit(y, arguments.order, exog=exog, **options)
        table = result.table().reset_index()
        return _report(arguments, result, future, str(result.summary()), table)
    regressors = None if exog is None else inputs.by_id(exog)
    fits = fit_many(inputs.by_id(y), arguments.order, exog=regressors, **options)
    return _report(arguments, fits, future, None, fits.table().reset_index())


def select(arguments: Namespace) -> int:
    """Fit every order up to the largest, and report the best."""
    _check(arguments, many=False)
    if len(arguments.max_order) not in (2, 3):
        raise ValueError("--max-order takes P Q, or P D Q")
    max_p, *d, max_q = arguments.max_order
    options = inputs.fit_options(arguments)
    options.update(criterion=arguments.criterion, d=sum(d))
    y, exog = inputs.read_data(arguments)
    future = inputs.read_future(arguments, arguments.exog)
    choice = select_order(y, max_p, max_q, exog=exog, **options)
    listing = choice.table.to_string(index=False, float_format="{:.2f}".format)
    text = f"{listing}\n\nThe best by {arguments.criterion.upper()}: {choice.best.summary()}"
    rows = json.loads(choice.table.to_json(orient="records", double_precision=15))
    return _report(arguments, choice.best, future, text, choice.table, {"table": rows})


def forecast(arguments: Namespace) -> int:
    """Forecast from a saved `Fit` or `Fits`."""
    result = load(arguments.saved)
    _check(arguments, many=isinstance(result, Fits))
    if not np.all(result.converged):
        inputs.note("jaxvarma: warning: the saved fit had not converged")
    future = inputs.read_future(arguments, result._record.model.regressors)
    return _report(arguments, result, future, "" if isinstance(result, Fit) else None, None)


def _check(arguments: Namespace, many: bool) -> None:
    """Find what can be found wrong before the work starts."""
    inputs.check_paths(arguments)
    check_level(arguments.level)
    if arguments.steps is not None:
        checked_steps(arguments.steps)
    if getattr(arguments, "save_data", False) and not arguments.save:
        raise ValueError("--save-data needs --save")
    if arguments.plot and many:
        raise ValueError("--plot draws one fit, not many")
    if arguments.plot:
        from .._reports.plots import check_format

        check_format(arguments.plot)


def _report(
    arguments: Namespace,
    result: Fit | Fits,
    future: Any,
    text: str | None,
    table: Any,
    more: dict[str, Any] | None = None,
) -> int:
    """Save, forecast, print and draw. Without `text`, the table itself is printed, as CSV."""
    if getattr(arguments, "save", None):
        result.save(arguments.save, arguments.save_data)
    content = outputs.as_object(result) | (more or {}) if arguments.json else {}
    if arguments.steps:
        found = result.forecast(arguments.steps, future, arguments.level)
        times = outputs.forecast_times(result, arguments.steps)
        table = outputs.forecast_table(result, found, times)
        content["forecast"] = outputs.forecast_object(result, found, times)
        if text is not None:
            heading = f"Forecasts, with {100 * arguments.level:g}% intervals"
            text = f"{text}\n\n{heading}\n{table.to_string(index=False)}".lstrip()
    if arguments.json:
        print(json.dumps(content, allow_nan=False))
    elif text is not None:
        print(text)
    elif not arguments.output:
        print(outputs.as_csv(table), end="")
    if arguments.output:
        write_text(arguments.output, outputs.as_csv(table))
    if arguments.plot and isinstance(result, Fit):
        if arguments.steps:
            result.plot_forecast(arguments.steps, future, arguments.level).savefig(arguments.plot)
        else:
            result.plot_diagnostics().savefig(arguments.plot)
    return 0 if np.all(result.converged) else 1
