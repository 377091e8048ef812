"""What each command does. Results go to standard output, and all else to standard error."""

from argparse import Namespace

import numpy as np

from .._analysis.forecasts.forecasting import checked_steps
from .._analysis.tails import check_level
from .._analysis.text import labelled
from .._calls import backtesting
from .._calls.choosing.indices import select_indices
from .._calls.choosing.selection import select_order
from .._calls.fit import Fit
from .._calls.fits import Fits
from .._calls.fitting_many import fit_many
from .._calls.loading import load
from .._estimation.status import degenerate_message
from . import inputs, models, outputs
from .each import auto_for_each
from .reporting import report, show


def forecast(arguments: Namespace) -> int:
    """Forecast from a file of data by `auto`, or from a saved `Fit` or `Fits`."""
    if inputs.is_saved_fit(arguments.file):
        return _forecast_saved(arguments)
    _check(arguments, many=bool(arguments.id))
    y, exog = inputs.read_data(arguments)
    question = inputs.read_question(arguments, y.columns, arguments.exog)
    if arguments.id:
        return auto_for_each(arguments, y, exog, question)
    result = models.fitter(arguments)(y, exog=exog)
    text = "\n".join([result._record.model.title, *labelled(list(result._record.decisions))])
    return report(arguments, result, question, text, None)


def _forecast_saved(arguments: Namespace) -> int:
    result = load(arguments.file)
    for name in ("columns", "exog", "log", "period"):
        if getattr(arguments, name):
            raise ValueError(f"--{name} is for a file of data, and {arguments.file} is a saved fit")
    _check(arguments, many=isinstance(result, Fits))
    if not np.all(result.converged):
        inputs.note("jaxvarma: warning: the saved fit had not converged")
    if np.any(result.degenerate):
        inputs.note(f"jaxvarma: warning: {degenerate_message(result._record.model)}")
    model = result._record.model
    question = inputs.read_question(arguments, model.series, model.regressors)
    return report(arguments, result, question, "" if isinstance(result, Fit) else None, None)


def backtest(arguments: Namespace) -> int:
    """Score one model beside the mean, the last value and the last season."""
    _check(arguments, many=False)
    name = "auto" if models.order_of(arguments) is None else "model"
    y, exog = inputs.read_data(arguments)
    options = {
        key: getattr(arguments, key) for key in ("steps", "refit", "window", "level", "period")
    }
    start = int(arguments.start) if arguments.start.is_integer() else arguments.start
    make = models.fitter(arguments, stderr=None)
    test = backtesting.backtest(y, {name: make}, start=start, exog=exog, **options)
    table = test.table.reset_index()
    failures = [failure._asdict() for failure in test.failures]
    show(arguments, {"table": outputs.as_rows(table), "failures": failures}, repr(test), table)
    if arguments.plot:
        test.plot().savefig(arguments.plot)
    return 1 if failures else 0


def fit(arguments: Namespace) -> int:
    """Fit one model, or with `--id` one to each series of a long file."""
    _check(arguments, many=bool(arguments.id))
    order, start = models.order_of(arguments), arguments.resumed and load(arguments.resumed)
    y, exog = inputs.read_data(arguments)
    question = inputs.read_question(arguments, y.columns, arguments.exog)
    if not arguments.id:
        result = models.fitter(arguments, start=start)(y, exog=exog)
        return report(
            arguments, result, question, str(result.summary()), result.table().reset_index()
        )
    if order is None:
        return auto_for_each(arguments, y, exog, question)
    regressors, options = (
        None if exog is None else inputs.by_id(exog),
        models.fit_options(arguments),
    )
    fits = fit_many(inputs.by_id(y), order, exog=regressors, start=start, **options)
    return report(arguments, fits, question, None, fits.table().reset_index())


def select(arguments: Namespace) -> int:
    """Choose among orders or Kronecker indices, and report the best."""
    _check(arguments, many=False)
    if arguments.period is not None:
        raise ValueError("--period is for the automatic model; with select, use --seasonal-order")
    if arguments.max_order and len(arguments.max_order) not in (2, 3):
        raise ValueError("--max-order takes P Q, or P D Q")
    options = models.fit_options(arguments)
    options["criterion"] = arguments.criterion or ("aicc" if arguments.max_order else "bic")
    y, exog = inputs.read_data(arguments)
    question = inputs.read_question(arguments, y.columns, arguments.exog)
    if arguments.max_order:
        max_p, *d, max_q = arguments.max_order
        by_order = select_order(y, max_p, max_q, d=sum(d), exog=exog, **options)
        best, table = by_order.best, by_order.table
    else:
        by_indices = select_indices(y, arguments.max_index, exog=exog, **options)
        best, table = by_indices.best, by_indices.table
    listing = table.to_string(index=False, float_format="{:.2f}".format)
    text = f"{listing}\n\nThe best by {options['criterion'].upper()}: {best.summary()}"
    return report(arguments, best, question, text, table, {"table": outputs.as_rows(table)})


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
