"""What each command does. Results go to standard output, and all else to standard error."""

from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np

from .._analysis.text import check_level, labelled
from .._api import backtest as backtesting
from .._api import catalogue, fitting
from .._api.alerts import warn_of
from .._api.auto_many import auto_many
from .._api.fit import Fit
from .._api.fits import Fits, load
from .._api.fitting import fit_many
from .._api.selection import select_indices, select_order
from .._families.results import columns_of
from .._forecast import updating
from .._forecast.forecasting import checked_steps
from .._forecast.panels import lagging
from .._optimize.status import degenerate_message
from .._runtime.atomic import locked
from .._saving import derived
from . import inputs, models, outputs
from .outputs import report, show


def forecast(arguments: Namespace) -> int:
    """Forecast from a file of data by `auto`, or from a saved `Fit` or `Fits`."""
    if inputs.is_saved_fit(arguments.file):
        return _forecast_saved(arguments)
    _check(arguments, many=bool(arguments.id))
    y, exog, future = data = inputs.read_data(arguments)
    request = inputs.read_request(arguments, y.columns, arguments.exog, future)
    arguments.save_data = arguments.save_data is not False
    if arguments.id:
        table, keys = data.as_panel()
        fits = _auto_many(arguments, keys)(table, **keys)
        return report(arguments, fits, request, None, None)
    result = models.fitter(arguments)(y, exog=exog)
    text = "\n".join([result._results.model.title, *labelled(list(result._results.decisions))])
    return report(arguments, result, request, text, None)


def _auto_many(arguments: Namespace, keys: dict) -> Callable[..., Fits]:
    options = models.panel_options(arguments, keys["id"])
    return partial(auto_many, **models.auto_options(arguments), **options)


def _forecast_saved(arguments: Namespace) -> int:
    result = load(arguments.file)
    for_data = ("columns", "exog", "log", "period", "holidays", "aggregate", "save")
    for name in (*for_data, *models.CHOICES):
        if getattr(arguments, name) not in (None, []) and getattr(arguments, name) is not False:
            raise ValueError(f"--{name} is for a file of data, and {arguments.file} is a saved fit")
    for name in (name for name in models.PANEL_FLAGS if getattr(arguments, name) is not None):
        raise ValueError(f"--{name} is for a file of data, and {arguments.file} is a saved fit")
    _check(arguments, many=isinstance(result, Fits), saved=result)
    if isinstance(result, Fits):
        inputs.take_keys(arguments, result._results.keys)
        warn_of(lagging(result._results))
    if not np.all(result.converged):
        inputs.note("jaxvarma: warning: the saved fit had not converged")
    if np.any(result.degenerate):
        inputs.note(f"jaxvarma: warning: {degenerate_message(result._parts[0].model)}")
    request = inputs.read_request(arguments, *columns_of(result._results))
    return report(arguments, result, request, "" if isinstance(result, Fit) else None, None)


def update(arguments: Namespace) -> int:
    """Take a file's rows into a saved fit; then save it, forecast from it, or both."""
    if not (arguments.save or arguments.steps is not None):
        raise ValueError("update has nothing to do: add --save F, --forecast H or both")
    if not (changes := arguments.drop or arguments.refit is not None) and not arguments.file:
        raise ValueError("update needs a FILE of rows, --drop or --refit")
    inputs.check_paths(arguments)
    # Another job on the same file waits, and then loads what this one has saved.
    with locked(arguments.save) if arguments.save else nullcontext():
        result = load(arguments.saved)
        _check(arguments, many=isinstance(result, Fits), saved=result)
        if changes and isinstance(result, Fit):
            raise ValueError(
                f"--drop and --refit are for many series, and {arguments.saved} has one"
            )
        if isinstance(result, Fits):
            inputs.take_keys(arguments, result._results.keys)
        data = inputs.read_later(arguments, result._results) if arguments.file else None
        request = inputs.read_request(arguments, *columns_of(result._results), data and data.future)
        if arguments.save_data is None:
            first = result if isinstance(result, Fit) else result[0]
            arguments.save_data = first._results.series is not None
        counts = Counter[str]()
        result = result if data is None else _updated(result, data, counts)
        if isinstance(result, Fits) and arguments.drop:
            result = result.drop(inputs.read_ids(arguments.drop, result._results, "--drop"))
        if isinstance(result, Fits) and arguments.refit is not None:
            result = result.refit(
                inputs.read_ids(arguments.refit, result._results, "--refit") or None
            )
        if arguments.save:
            result.save(arguments.save, arguments.save_data)
    rows = {kind: counts[kind] for kind in ("new", "repeated", "revised")}
    inputs.note(f"Rows: {', '.join(f'{count:,} {kind}' for kind, count in rows.items())}.")
    arguments.save, text = None, repr(result) if isinstance(result, Fit) else None
    table = None if arguments.steps else result.table().reset_index()
    code = report(arguments, result, request, text, table, {"rows": rows})
    return 1 if counts["refused"] else code


def _updated(result: Fit | Fits, data: inputs.InputTable, counts: Counter[str]) -> Fit | Fits:
    """Do what the method `update` does, and count the rows."""
    if isinstance(result, Fit):
        results, notes = updating.update(result._results, data.y, data.exog, counts)
        warn_of(notes)
        return Fit(derived(results, result._results))
    rows = data.later_rows(result._results.keys)
    panel, notes = catalogue.updated(result._results, rows, None, counts)
    warn_of(notes)
    return Fits(derived(panel, result._results))


def backtest(arguments: Namespace) -> int:
    """Score one model beside the mean, the last value and the last season."""
    _check(arguments, many=False)
    name = "auto" if models.order_of(arguments) is None else "model"
    data = inputs.read_data(arguments)
    y, keys = data.as_panel() if arguments.id else (data.y, {"exog": data.exog})
    options = {k: getattr(arguments, k) for k in ("steps", "refit", "window", "level", "period")}
    make: Callable = models.fitter(arguments, stderr=None)
    if arguments.id:
        shared = models.panel_options(arguments, keys["id"])
        options |= {name: shared[name] for name in ("totals", "absent") if name in shared}
        if name == "model" and any(value is not None for value in shared.values()):
            own: dict[str, Any] = models.fit_options(arguments) | shared | {"stderr": None}
            own["order"] = models.order_of(arguments)
            make = partial(fit_many, **own)
        elif "totals" in shared or shared.get("pool"):
            make = partial(
                auto_many, **models.auto_options(arguments), pool=shared.get("pool", True)
            )
    test = backtesting.backtest(y, {name: make}, start=arguments.start, **keys, **options)
    table = test.table.reset_index()
    failures = [failure._asdict() for failure in test.failures]
    content = {"table": outputs.as_rows(table), "failures": failures}
    if arguments.id:
        content["overall"] = outputs.as_rows(test.overall.reset_index())
    show(arguments, content, repr(test), table)
    if arguments.plot:
        test.plot().savefig(arguments.plot)
    return 1 if failures else 0


def fit(arguments: Namespace) -> int:
    """Fit one model, or with `--id` one to each series of a long file."""
    _check(arguments, many=bool(arguments.id))
    order, start = models.order_of(arguments), arguments.resumed and load(arguments.resumed)
    y, exog, future = data = inputs.read_data(arguments)
    request = inputs.read_request(arguments, y.columns, arguments.exog, future)
    if not arguments.id:
        result = models.fitter(arguments, start=start)(y, exog=exog)
        text, table = str(result.summary()), result.table().reset_index()
        return report(arguments, result, request, text, table)
    table, keys = data.as_panel()
    if order is None:
        fits = _auto_many(arguments, keys)(table, **keys)
    else:
        options = models.fit_options(arguments) | models.panel_options(arguments)
        fits = fit_many(table, order, start=start, **keys, **options)
    summary = more = None
    if population := fits.population:
        summary, rows = str(population.summary()), population.table().reset_index()
        more = {"population": outputs.as_rows(rows)}
    return report(arguments, fits, request, summary, fits.table().reset_index(), more)


def select(arguments: Namespace) -> int:
    """Choose among orders or Kronecker indices, and report the best."""
    _check(arguments, many=False)
    if arguments.period is not None:
        raise ValueError("--period is for the automatic model; with select, use --seasonal-order")
    if arguments.max_order and len(arguments.max_order) not in (2, 3):
        raise ValueError("--max-order takes P Q, or P D Q")
    for name in ("holidays", "transform", "calendar", "outliers", "bounds"):
        if getattr(arguments, name) is not None:
            raise ValueError(f"--{name} does not go with select: use fit, with or without --order")
    options = models.fit_options(arguments)
    options["criterion"] = arguments.criterion or ("aicc" if arguments.max_order else "bic")
    y, exog, future = inputs.read_data(arguments)
    request = inputs.read_request(arguments, y.columns, arguments.exog, future)
    if arguments.max_order:
        max_p, *d, max_q = arguments.max_order
        by_order = select_order(y, max_p, max_q, d=sum(d), exog=exog, **options)
        best, table = by_order.best, by_order.table
    else:
        by_indices = select_indices(y, arguments.max_index, exog=exog, **options)
        best, table = by_indices.best, by_indices.table
    listing = table.to_string(index=False, float_format="{:.2f}".format)
    text = f"{listing}\n\nThe best by {options['criterion'].upper()}: {best.summary()}"
    return report(arguments, best, request, text, table, {"table": outputs.as_rows(table)})


def warm(arguments: Namespace) -> int:
    """Fill the disk cache."""
    count, folder = fitting.warm()
    print(f"{count} programs are ready in {folder}")
    return 0


def _check(arguments: Namespace, many: bool, saved: Fit | Fits | None = None) -> None:
    """Find what can be found wrong before the work starts."""
    inputs.check_paths(arguments)
    check_level(arguments.level)
    if arguments.steps is not None:
        checked_steps(arguments.steps)
    if not all(0 < q < 1 for q in getattr(arguments, "quantiles", None) or ()):
        raise ValueError("--quantiles takes probabilities between 0 and 1, such as 0.1 0.5 0.9")
    if getattr(arguments, "save_data", False) and not arguments.save:
        raise ValueError("--save-data needs --save")
    given = vars(arguments)
    if "totals" in given and saved is None:
        models.panel_options(arguments)
    for name in (name for name in ("residuals", "show") if given.get(name) and not many):
        raise ValueError(f"--{name} is for many series, and needs --id")
    if given.get("show") and not arguments.plot:
        raise ValueError("--show needs --plot")
    has_totals = saved._results.levels if isinstance(saved, Fits) else given.get("totals")
    if arguments.plot and many and not (arguments.steps and (has_totals or given.get("show"))):
        raise ValueError("--plot draws one fit, not many; or with a forecast, a total or --show ID")
    if arguments.plot:
        from .._reports.plots.canvas import check_format

        check_format(arguments.plot)
