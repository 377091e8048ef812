"""Records as plain lists and dicts, and back."""

from typing import Any

import numpy as np

from .._analysis.diagnostics.checks import headline
from .._data.digests import Digests
from .._data.kinds import Index
from .._data.labels import Labels
from .._data.memo import remembered, remembering
from .._data.panel import Keys, Member
from .._data.series import Series
from .._estimation.assortment import Assortment
from .._estimation.estimates import COUNTS, Estimates
from .._estimation.record import Checks, Record, Records
from .._estimation.status import Status
from .._families.base import family_of
from .._model.model import Model
from . import indexes
from .models import model_content, model_from
from .numbers import Content, packed, plain, symmetric, triangle, unpacked
from .steps import steps_content, steps_from

Saved = Record | Records | Assortment
_index_content = remembered(indexes.to_record)


@remembering()
def to_content(record: Saved, data: bool) -> Content:
    """Return the content of a file."""
    if isinstance(record, Record):
        return {"kind": "Fit", "model": _model(record), "members": [_member(record, data)]}
    each = Assortment.of(record)
    members = [
        {"id": indexes.label_record(key)} | _member(one, data)
        for key, one in zip(each.ids, each.records, strict=True)
    ]
    content = {"kind": "Fits", "keys": indexes.label_record(each.keys), "members": members}
    if isinstance(record, Records):
        return content | {"model": _model(record)}
    models: dict[str, tuple[int, Content]] = {}
    for member, one in zip(members, each.records, strict=True):
        model = _model(one)
        member["model"] = models.setdefault(repr(model), (len(models), model))[0]
    names = {"series": each.series, "regressors": each.regressors}
    return content | {"model": names, "models": [model for _, model in models.values()]}


def _model(record: Record | Records) -> Content:
    return model_content(record.model) | {"stderr": record.stderr_kind}


def _member(record: Record, data: bool) -> Content:
    e = record.estimates
    content = {
        "status": record.status.name,
        "message": e.message[0],
        "loglike": plain(e.loglike[0]),
        **{name: int(getattr(e, name)[0]) for name in COUNTS},
        "estimates": plain(e.x[0]),
        "gradient": plain(e.gradient[0]),
        "cov": triangle(e.cov[0]),
        "parameters": plain(e.parameters[0]),
        "shrink": plain(e.shrink[0]),
        "degenerate": bool(e.degenerate[0]),
        "decisions": record.decisions,
        "updated": record.is_updated,
        "columns": _index_content(record.labels.columns),
        "index": _index_content(record.labels.index),
        "steps": record.steps and steps_content(record.steps),
        "noise": None,
        "memory": None,
    }
    if not record.model.form.is_plain:
        content |= {"plain": plain(e.plain[0]), "jacobian": plain(e.jacobian[0])}
    if record.status != Status.BAD_DATA:
        content |= record.family.encode(record)
    if data:
        content["data"] = {"y": packed(record.table.y[0]), "exog": packed(record.table.exog[0])}
    else:
        content["checks"] = record.known_checks or headline(record)
        digests = record.digests
        if record.series is not None and record.labels.index is not None:
            digests = Digests.of(np.hstack([record.table.y[0], record.table.exog[0]]))
        content["digests"] = digests and [packed(part) for part in digests]
    return content


def from_content(content: Content) -> Saved:
    """Invert `to_content`."""
    saved, described, known = content["members"], content["model"], dict[str, Any]()
    if content["kind"] == "Fit":
        return _record_from(saved[0], known, model_from(described), described["stderr"])
    ids = [indexes.label_from(one["id"]) for one in saved]
    keys = Keys(*indexes.label_from(content.get("keys", [])))
    if "models" in content:
        models = [(model_from(one), one["stderr"]) for one in content["models"]]
        records = [_record_from(one, known, *models[one["model"]]) for one in saved]
        names = tuple(described["series"]), tuple(described["regressors"])
        return Assortment(ids, records, *names, keys)
    model, kind = model_from(described), described["stderr"]
    estimates = _estimates_from(saved, model, kind is not None)
    members = [_member_from(one, model, known) for one in saved]
    if "data" in saved[0]:
        return Records(model, estimates, kind, ids, members, keys=keys)
    states = [family_of(model).decode(one, model).get("known_state") for one in saved]
    ends = zip(states, map(_checks_from, saved), map(_digests_from, saved), strict=True)
    return Records(model, estimates, kind, ids, members, list(ends), keys)


def _record_from(saved: Content, known: dict[str, Any], model: Model, kind: str | None) -> Record:
    y, exog, labels, *_ = _member_from(saved, model, known)
    return Record(
        model,
        _estimates_from([saved], model, kind is not None),
        kind,
        labels,
        Series.of([y], [exog]) if "data" in saved else None,
        known_checks=_checks_from(saved) or None,
        decisions=tuple((label, text) for label, text in saved["decisions"]),
        is_updated=bool(saved["updated"]),
        steps=steps_from(saved["steps"]) if saved["steps"] else None,
        digests=_digests_from(saved),
        **family_of(model).decode(saved, model),
    )


def _checks_from(saved: Content) -> Checks:
    return [(label, text) for label, text in saved.get("checks", [])]


def _digests_from(saved: Content) -> Digests | None:
    return Digests(*map(unpacked, saved["digests"])) if saved.get("digests") else None


def _estimates_from(saved: list[Content], model: Model, with_errors: bool) -> Estimates:
    e = Estimates.blank(len(saved), model, with_errors)
    for i, one in enumerate(saved):
        e.status[i], e.message[i] = Status[one["status"]], one["message"]
        e.x[i], e.plain[i] = one["estimates"], one.get("plain", one["estimates"])
        e.jacobian[i] = one.get("jacobian", 0)
        e.cov[i] = symmetric(one["cov"], e.cov.shape[1])
        for name in ("gradient", "loglike", "parameters", "shrink", "degenerate", *COUNTS):
            getattr(e, name)[i] = one[name]
    return e


def _member_from(saved: Content, model: Model, known: dict[str, "Index | None"]) -> Member:
    data = saved.get("data", {"y": [], "exog": []})
    y = np.array(unpacked(data["y"]), float).reshape(-1, len(model.series))
    exog = np.array(unpacked(data["exog"]), float).reshape(len(y), len(model.regressors))
    texts = {key: repr(saved[key]) for key in ("columns", "index")}
    for key, text in texts.items():  # Members share the labels that are `known` from earlier ones.
        if text not in known:
            known[text] = indexes.from_record(saved[key])
    return Member(y, exog, Labels(model.series, *map(known.get, texts.values())), model.regressors)
