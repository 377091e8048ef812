"""From the flags that describe a model to a call that fits it."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._api.auto import auto
from .._api.fit import Fit
from .._api.fitting import fit
from .._data.reading.names import loosely
from .._model.aggregation import NAMED_WEIGHTS
from .._model.forms.echelon import Echelon
from .._model.forms.error_correction import ErrorCorrection
from .._model.forms.factors import Factors
from .._model.population import Pool
from .._model.specification import Order
from .._prep.calendar import Calendar
from .._prep.support import Bounds
from .inputs import note

_PASSED_ON = (
    *("seasonal_order", "mean", "cov", "method", "truncate"),
    *("stationary", "starts", "tol", "max_evals", "noise"),
)
CHOICES = ("transform", "calendar", "outliers", "shocks", "volatility")
PANEL_FLAGS = ("totals", "absent", "pool", "covariates")
_NOT_FOR_AUTO = (*_PASSED_ON, "fix", "stderr", "monitor", "resumed", "rank")


def order_of(arguments: Namespace) -> Order | None:
    """Return the order or the form that the flags ask for, or `None` for `auto`."""
    given = vars(arguments)
    order, indices, rank = (given.get(name) for name in ("order", "echelon", "rank"))
    if (k := given.get("factors")) is not None:
        if indices or rank is not None or arguments.period is not None or len(order or "pq") != 2:
            raise ValueError("--factors goes with --order P Q, not --echelon, --rank or --period")
        return Factors(k, *order or ())
    if indices and (order or rank is not None):
        raise ValueError("--echelon does not go with --order or --rank")
    if not (order or indices):
        for name in _NOT_FOR_AUTO:
            if given.get(name) is not None:
                flag = "--start" if name == "resumed" else "--" + name.replace("_", "-")
                raise ValueError(f"{flag} needs --order: without one, the model is chosen for you")
        return None
    if arguments.period is not None:
        raise ValueError("--period is for the automatic model; with an order, use --seasonal-order")
    if indices:
        return Echelon(indices)
    if rank is None:
        return order
    if len(arguments.order) != 2:
        raise ValueError("--rank takes --order P Q, with P the AR order in levels")
    return ErrorCorrection(arguments.order[0], arguments.order[1], rank)


def fitter(arguments: Namespace, **more: Any) -> Callable[..., Fit]:
    """Return a function of `y` and `exog` that fits what the flags describe."""
    order = order_of(arguments)
    if order is None:
        return partial(auto, **auto_options(arguments))
    return partial(fit, order=order, **fit_options(arguments) | more)


def _choices(arguments: Namespace) -> dict[str, Any]:
    given = {name: getattr(arguments, name) for name in CHOICES}
    given["bounds"] = _bounds(arguments.bounds) if arguments.bounds else None
    return {name: None if v == "none" else v for name, v in given.items() if v is not None}


def _bounds(entries: list[str]) -> Bounds:
    found: dict[str, Any] = {}
    for text in entries:
        name, _, pair = text.rpartition("=")
        try:
            lower, upper = (float(side) if side.strip() else None for side in pair.split(","))
        except ValueError:
            raise ValueError(
                f"--bounds takes LOW,HIGH or NAME=LOW,HIGH, such as 0,100 or 0, not {text!r}"
            ) from None
        found[name.strip()] = lower, upper
    if "" in found and len(entries) > 1:
        raise ValueError("--bounds takes one pair for all the series, or a name with each pair")
    return found.get("", found)


def auto_options(arguments: Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `auto`."""
    options = {"period": arguments.period, "holidays": arguments.holidays}
    return options | {"aggregate": _aggregate(arguments), **_choices(arguments)}


def panel_options(arguments: Namespace, keys: Any = None) -> dict[str, Any]:
    """Return the arguments that only a panel has, given the `keys` as the file spells them."""
    given = {name: getattr(arguments, name) for name in PANEL_FLAGS}
    options = {name: value for name, value in given.items() if value is not None}
    if options and not arguments.id:
        raise ValueError(f"--{next(iter(options))} is for many series, and needs --id")
    if order_of(arguments) is not None:
        for name in (name for name in ("totals", "absent") if name in options):
            raise ValueError(f"--{name} does not go with --order: it is for the automatic model")
        return options | {"pool": _pool(arguments.pool)} if options else {}
    if isinstance(arguments.pool, str) or arguments.covariates:
        flag = "--covariates" if arguments.covariates else f"--pool {arguments.pool}"
        raise ValueError(f"{flag} needs --order: without one, the model is chosen for you")
    if "totals" in options and keys is not None:
        names = {loosely(name): name for name in (keys if isinstance(keys, list) else [keys])}
        each = ([text] if loosely(text) in names else text.split(",") for text in arguments.totals)
        kept = ([names.get(loosely(name), name) for name in level] for level in each)
        options["totals"] = [[] if k == ["all"] and "all" not in names else k for k in kept]
    return options


def _pool(text: str | bool | None) -> Pool:
    if not isinstance(text, str):
        return "partial" if text else None
    pairs = (entry.replace(" ", "").partition("=") for entry in text.split(","))
    return {k: None if kind == "none" else kind for k, _, kind in pairs} if "=" in text else text


def fit_options(arguments: Namespace) -> dict[str, Any]:
    """Return the keyword arguments of `fit` that were given, less `order` and `start`."""
    given = {name: getattr(arguments, name) for name in _PASSED_ON}
    options = {name: value for name, value in given.items() if value is not None}
    options |= _choices(arguments)
    if arguments.holidays:
        if arguments.calendar == "none":
            raise ValueError("--holidays does not go with --calendar none")
        base = Calendar(trading_days=True) if arguments.calendar else Calendar(cycles=())
        options["calendar"] = replace(base, holidays=arguments.holidays)
    if arguments.stderr:
        options["stderr"] = None if arguments.stderr == "none" else arguments.stderr
    options["shrink"] = "auto" if arguments.shrink else None
    options["monitor"] = note if arguments.monitor else None
    options["fixed"] = dict(map(_fixed_entry, arguments.fix or ()))
    return options | {"aggregate": _aggregate(arguments)}


def _aggregate(arguments: Namespace) -> dict[str, list[float] | str]:
    if arguments.aggregate and arguments.log:
        raise ValueError("--log does not go with --aggregate: a sum's log is not the sum of logs")
    return dict(map(_aggregate_entry, arguments.aggregate or ()))


def _aggregate_entry(text: str) -> tuple[str, list[float] | str]:
    name, _, weights = text.rpartition("=")
    if name and weights.strip() in NAMED_WEIGHTS:
        return name.strip(), weights.strip()
    try:
        if name:
            return name.strip(), [_weight(*weight.split("/", 1)) for weight in weights.split(",")]
    except (ValueError, ZeroDivisionError):
        pass
    raise ValueError(
        f"--aggregate takes NAME=WEIGHTS, such as gdp=1,1,1 or gdp=1/3,1/3,1/3, not {text!r}"
    )


def _weight(numerator: str, denominator: str = "1") -> float:
    return float(numerator) / float(denominator)


def _fixed_entry(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    try:
        if name and np.isfinite(float(value)):
            return name.strip(), float(value)
    except ValueError:
        pass
    raise ValueError(f"--fix takes NAME=VALUE, such as 'phi1[b,a]=0', not {text!r}")
