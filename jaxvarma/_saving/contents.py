"""Records as plain lists and dicts, and back."""

from typing import Any

import numpy as np

from .._analysis.diagnostics.checks import headline
from .._data.labels import Labels
from .._data.panel import Member
from .._data.series import Series
from .._estimation.estimates import COUNTS, Estimates
from .._estimation.filter.filtering import FilterState
from .._estimation.record import Record, Records
from .._estimation.status import Status
from .._model.model import Model
from . import indexes
from .factor_states import factor_state_content, factor_state_from
from .models import model_content, model_from
from .numbers import Content, plain
from .steps import steps_content, steps_from


def _triangle(matrix: np.ndarray) -> Any:
    return plain(matrix[np.tril_indices(len(matrix))])


def _symmetric(triangle: list, size: int) -> np.ndarray:
    matrix, lower = np.zeros((size, size)), np.tril_indices(size)
    matrix[lower] = matrix.T[lower] = np.array(triangle, float).reshape(len(lower[0]))
    return matrix


def to_content(record: Record | Records, data: bool) -> Content:
    """Return the content of a file."""
    if isinstance(record, Record):
        has_none = record.status == Status.BAD_DATA or record.noise or record.has_factors
        state = None if has_none else record.state
        kind, members = "Fit", [_member(record, state, data)]
    else:
        kind, members = "Fits", []
        for i, key in enumerate(record.ids):
            one = record.member(i)
            state = None if one.status == Status.BAD_DATA else record.state.take([i])
            members.append({"id": indexes.label_record(key)} | _member(one, state, data))
    model = model_content(record.model) | {"stderr": record.stderr_kind}
    return {"kind": kind, "model": model, "members": members}


def _member(record: Record, state: FilterState | None, data: bool) -> Content:
    e = record.estimates
    content = {
        "status": record.status.name,
        "message": e.message[0],
        "loglike": plain(e.loglike[0]),
        **{name: int(getattr(e, name)[0]) for name in COUNTS},
        "estimates": plain(e.x[0]),
        "gradient": plain(e.gradient[0]),
        "cov": _triangle(e.cov[0]),
        "parameters": plain(e.parameters[0]),
        "shrink": plain(e.shrink[0]),
        "degenerate": bool(e.degenerate[0]),
        "decisions": record.decisions,
        "updated": record.is_updated,
        "columns": indexes.to_record(record.labels.columns),
        "index": indexes.to_record(record.labels.index),
        **steps_content(record),
    }
    if not record.model.form.is_plain:
        content |= {"plain": plain(e.plain[0]), "jacobian": plain(e.jacobian[0])}
    if record.has_factors:
        content |= factor_state_content(record)
    elif state:
        content["state"] = {
            "mean": plain(state.mean[0]),
            "cov": _triangle(state.cov[0]),
            "origin": plain(state.origin[0]),
            "rows": int(state.rows[0]),
            "scale": plain(state.scale[0]),
            "window": int(state.window[0]),
        }
    if data:
        content["data"] = {"y": plain(record.table.y[0]), "exog": plain(record.table.exog[0])}
    else:
        content["checks"] = headline(record)
    return content


def from_content(content: Content) -> Record | Records:
    """Invert `to_content`."""
    model, kind = model_from(content["model"]), content["model"]["stderr"]
    saved = content["members"]
    estimates, state = _estimates_from(saved, model, kind is not None), _state_from(saved, model)
    members, has_data = [_member_from(one, model) for one in saved], "data" in saved[0]
    checks = [[(label, text) for label, text in one.get("checks", [])] for one in saved]
    factors = [factor_state_from(one, model) for one in saved]
    if content["kind"] == "Fits":
        ids = [indexes.label_from(one["id"]) for one in saved]
        lacking = () if has_data else ((state, checks), factors if any(factors) else None)
        return Records(model, estimates, kind, ids, members, *lacking)
    y, exog, labels, *_ = members[0]
    decisions = tuple((label, text) for label, text in saved[0]["decisions"])
    series, known = (
        Series.of([y], [exog]) if has_data else None,
        state if "state" in saved[0] else None,
    )
    past = (None if has_data else checks[0], decisions, bool(saved[0]["updated"]))
    others: dict[str, Any] = steps_from(saved[0]) | {"known_factors": factors[0]}
    return Record(model, estimates, kind, labels, series, known, *past, **others)


def _estimates_from(saved: list[Content], model: Model, with_errors: bool) -> Estimates:
    e = Estimates.blank(len(saved), model, with_errors)
    for i, one in enumerate(saved):
        e.status[i], e.message[i] = Status[one["status"]], one["message"]
        e.x[i], e.plain[i] = one["estimates"], one.get("plain", one["estimates"])
        e.jacobian[i] = one.get("jacobian", 0)
        e.cov[i] = _symmetric(one["cov"], e.cov.shape[1])
        for name in ("gradient", "loglike", "parameters", "shrink", "degenerate", *COUNTS):
            getattr(e, name)[i] = one[name]
    return e


def _state_from(saved: list[Content], model: Model) -> FilterState:
    s, count = model.structure, len(saved) * (model.method != "multistep")
    state = FilterState.blank(s, count)
    for i, one in enumerate(saved):
        if own := one.get("factors"):
            state.rows[i] = own["rows"]
        if own := one.get("state"):
            state.mean[i], state.cov[i] = own["mean"], _symmetric(own["cov"], s.state_size)
            state.origin[i], state.rows[i] = own["origin"], own["rows"]
            state.scale[i], state.window[i] = own.get("scale", 1), own.get("window", own["rows"])
    return state


def _member_from(saved: Content, model: Model) -> Member:
    data = saved.get("data", {"y": [], "exog": []})
    y = np.array(data["y"], float).reshape(-1, len(model.series))
    exog = np.array(data["exog"], float).reshape(len(y), len(model.regressors))
    labels = Labels(model.series, *(indexes.from_record(saved[k]) for k in ("columns", "index")))
    return Member(y, exog, labels, model.regressors)
