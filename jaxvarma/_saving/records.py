"""Fits as plain lists and dicts, and back."""

from typing import Any

import numpy as np

from .._calls.fit import Fit
from .._calls.fits import Fits
from .._data.labels import Labels
from .._data.panel import Member
from .._data.series import Series
from .._estimation.estimating import Estimates
from .._estimation.filter.filtering import FilterState
from .._estimation.status import Status
from .._model.model import Model, specify_structure
from . import indexes

_COUNTS = ("nobs", "iterations", "evaluations", "starts", "starts_at_best")


def plain(values: Any) -> Any:
    """Return numbers as nested lists, with `None` for any that JSON cannot hold."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


def _triangle(matrix: np.ndarray) -> Any:
    return plain(matrix[np.tril_indices(len(matrix))])


def _symmetric(triangle: Any, size: int) -> np.ndarray:
    matrix, lower = np.zeros((size, size)), np.tril_indices(size)
    matrix[lower] = matrix.T[lower] = np.array(triangle, float).reshape(len(lower[0]))
    return matrix


def to_record(result: Fit | Fits, data: bool) -> dict[str, Any]:
    """Return the content of a file."""
    model, s = result._model, result._model.structure
    if isinstance(result, Fit):
        members = [
            _member(result, result._state if result.status != Status.BAD_DATA else None, data)
        ]
    else:
        members = [
            {"id": indexes.label_record(key)}
            | _member(fit, result._state.take([i]) if fit.status != Status.BAD_DATA else None, data)
            for i, (key, fit) in enumerate(zip(result._ids, result, strict=True))
        ]
    return {
        "kind": "Fit" if isinstance(result, Fit) else "Fits",
        "model": {
            "series": model.series,
            "regressors": model.regressors,
            "order": s.order,
            "seasonal_order": s.seasonal_order,
            "mean": s.mean,
            "fixed": plain(model.fixed),
            "method": model.method,
            "truncate": model.truncate,
            "stderr": result._stderr_kind,
        },
        "members": members,
    }


def _member(fit: Fit, state: FilterState | None, data: bool) -> dict[str, Any]:
    e, labels = fit._estimates, fit._labels
    record = {
        "status": fit.status.name,
        "message": fit.message,
        "loglike": plain(fit.loglike),
        **{name: getattr(fit, name) for name in _COUNTS},
        "estimates": plain(e.x[0]),
        "gradient": plain(e.gradient[0]),
        "cov": _triangle(e.cov[0]),
        "columns": indexes.to_record(labels.columns),
        "index": indexes.to_record(labels.index),
    }
    if state:
        record["checks"] = fit._checks
        record["state"] = {
            "mean": plain(state.mean[0]),
            "cov": _triangle(state.cov[0]),
            "origin": plain(state.origin[0]),
            "rows": int(state.rows[0]),
        }
    if data:
        record["data"] = {"y": plain(fit._data.y[0]), "exog": plain(fit._data.exog[0])}
    return record


def from_record(content: dict[str, Any]) -> Fit | Fits:
    """Invert `to_record`."""
    form, records = content["model"], content["members"]
    series, regressors = tuple(form["series"]), tuple(form["regressors"])
    orders = form["order"], form["seasonal_order"]
    s = specify_structure(len(series), len(regressors), *orders, form["mean"])
    fixed = np.array(form["fixed"], float).reshape(s.size)
    model = Model(s, fixed, series, regressors, form["method"], form["truncate"])
    e = Estimates.blank(len(records), model, form["stderr"] is not None)
    state, members = FilterState.blank(s, len(records)), []
    for i, record in enumerate(records):
        e.status[i], e.message[i] = Status[record["status"]], record["message"]
        e.x[i], e.gradient[i], e.loglike[i] = (
            record["estimates"],
            record["gradient"],
            record["loglike"],
        )
        e.cov[i] = _symmetric(record["cov"], e.cov.shape[1])
        for name in _COUNTS:
            getattr(e, name)[i] = record[name]
        if saved := record.get("state"):
            state.mean[i], state.cov[i] = saved["mean"], _symmetric(saved["cov"], s.state_size)
            state.origin[i], state.rows[i] = saved["origin"], saved["rows"]
        data = record.get("data", {"y": [], "exog": []})
        y = np.array(data["y"], float).reshape(-1, s.m)
        exog = np.array(data["exog"], float).reshape(len(y), s.regressors)
        labels = Labels(series, *(indexes.from_record(record[k]) for k in ("columns", "index")))
        members.append(Member(y, exog, labels, regressors))
    has_data = "data" in records[0]
    checks = [[tuple(line) for line in record.get("checks", [])] for record in records]
    if content["kind"] == "Fit":
        whole = Series.of([members[0].y], [members[0].exog]) if has_data else None
        known: Any = None if has_data else checks[0]
        return Fit(model, e, members[0].labels, form["stderr"], whole, state, known)
    ids = [indexes.label_from(record["id"]) for record in records]
    return Fits(model, e, form["stderr"], ids, members, None if has_data else (state, checks))
