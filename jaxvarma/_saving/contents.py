"""Results as the lists and dicts of a saved file, and back."""

from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from .._analysis.diagnostics import headline
from .._data.labels import Index, Labels
from .._data.memo import remembered, remembering
from .._data.panel import Keys, Member
from .._data.series import Digests, Series
from .._families.encoding import Content, as_json, packed, symmetric, triangle, unpacked
from .._families.results import Estimated, PanelResults, Results
from .._model.forms.base import Orders, Specification
from .._model.forms.custom import CustomForm, SavedCustom
from .._model.forms.echelon import Echelon
from .._model.forms.error_correction import ErrorCorrection
from .._model.forms.factors import Factors
from .._model.model import Model
from .._model.shrinkage import Diagonal, Shrinkage
from .._model.specification import specify
from .._optimize.status import COUNTS, Estimates, Status
from .._prep.adstock import Adstock
from .._prep.calendar import Schedule
from .._prep.design import Design
from .._prep.life import Life, Spell
from .._prep.outliers import Outlier, Watch
from .._prep.preprocessing import BoxCox, Preprocessing
from .._prep.relations import Relations
from .._prep.support import Support
from . import indexes
from .catalogue import (
    bare,
    catalogue_content,
    catalogue_from,
    membership_content,
    membership_from,
    population_content,
    population_from,
)

_FORMS = {
    "echelon": Echelon,
    "error_correction": ErrorCorrection,
    "custom": SavedCustom,
    "factors": Factors,
}
Saved = Results | PanelResults
_index_content = remembered(indexes.index_content)


def model_content(model: Model) -> Content:
    """Return what `model_from` needs."""
    return {
        "series": model.series,
        "regressors": model.regressors,
        "order": model.order,
        "form": _form_content(model),
        "seasonal_order": bare(model.structure.seasons),
        "mean": model.mean,
        "fixed": as_json(model.fixed),
        "method": model.method,
        "truncate": model.truncate,
        **model.structure.shocks.options,
        "aggregate": model.aggregate,
        "stationary": model.structure.stationary,
        "shrinkage": model.shrinkage and bare(asdict(model.shrinkage)),
    }


def model_from(content: Content) -> Model:
    """Invert `model_content`."""
    names = tuple(content["series"]), tuple(content["regressors"])
    keys = ("seasonal_order", "mean", "method", "truncate", "shocks", "aggregate", "volatility")
    options = {key: content[key] for key in (*keys, "stationary")}
    options["noise"] = content.get("noise", False)
    model = specify(*names, _form_from(content) or content["order"], **options)
    prior = content["shrinkage"]
    return replace(
        model,
        fixed=np.array(content["fixed"], float).reshape(model.form.size),
        shrinkage=prior and _shrinkage_from(prior),
    )


def _shrinkage_from(content: Content) -> Shrinkage:
    return replace(Shrinkage(**content), diagonals=[Diagonal(*one) for one in content["diagonals"]])


def _form_content(model: Model) -> Content | None:
    specification, (p, _, q) = model.specification, model.order
    if isinstance(model.form, CustomForm):
        specification = SavedCustom(model.form.own_shapes, p, q)
    if isinstance(specification, Orders):
        return None
    (kind,) = (name for name, form in _FORMS.items() if isinstance(specification, form))
    return {"kind": kind, **vars(specification)}


def _form_from(content: Content) -> Specification | None:
    fields = dict(content["form"] or {})
    return _FORMS[fields.pop("kind")](**fields) if fields else None


def prep_content(prep: Preprocessing) -> Content:
    """Return what `prep_from` needs."""
    schedule, relations = prep.design.schedule, prep.relations
    content = {
        **vars(prep),
        "design": vars(prep.design) | {"schedule": schedule and asdict(schedule)},
        "coefficients": packed(prep.coefficients),
        "errors": packed(prep.errors),
        "lives": [
            life and {f.name: getattr(life, f.name) for f in fields(Life)} for life in prep.lives
        ],
        "relations": relations and [relations.aside, packed(relations.weights)],
    }
    return bare(content)


def prep_from(saved: Content) -> Preprocessing:
    """Invert `prep_content`."""
    saved = bare(saved)
    design, relations, watch = saved["design"], saved["relations"], saved["watch"]
    schedule = design["schedule"] and Schedule(**design["schedule"])
    adstocks = tuple(Adstock(*one) for one in design.get("adstocks", ()))
    return Preprocessing(
        tuple(BoxCox(*one) for one in saved["transforms"]),
        Design(**design | {"schedule": schedule, "adstocks": adstocks}),
        unpacked(saved["coefficients"]),
        unpacked(saved["errors"]),
        tuple(Support(*one) for one in saved["supports"]),
        tuple(one and _life_from(one) for one in saved["lives"]),
        relations and Relations(relations[0], unpacked(relations[1])),
        tuple(Outlier(*one) for one in saved["outliers"]),
        watch and Watch(*watch),
        saved["once"],
    )


def _life_from(saved: Content) -> Life:
    spells = tuple(Spell(*one) for one in saved["spells"])
    return replace(Life(**saved), spells=spells)


@remembering()
def to_content(results: Saved, data: bool) -> Content:
    """Return the content of a file."""
    if isinstance(results, Results):
        return {"kind": "Fit", "model": _model(results), "members": [_member(results, data)]}
    each = results.records()
    members = [
        {"id": indexes.label_content(key)} | _member(one, data, True)
        for key, one in zip(results.ids, each, strict=True)
    ]
    content = {"kind": "Fits", "keys": indexes.label_content(results.keys), "members": members}
    if own := results.catalogue:
        content["catalogue"] = catalogue_content(
            own, model_content(own.model) if own.model else None
        )
    if results.population:
        content["population"] = population_content(results.population)
    if results.batch:
        return content | {"model": _model(results.batch)}
    models: dict[str, tuple[int, Content]] = {}
    for member, one in zip(members, each, strict=True):
        model = _model(one)
        member["model"] = models.setdefault(repr(model), (len(models), model))[0]
    names = {"series": results.series, "regressors": results.regressors}
    return content | {"model": names, "models": [model for _, model in models.values()]}


def _model(results: Estimated) -> Content:
    return model_content(results.model) | {"stderr": results.stderr_kind}


def _member(results: Results, data: bool, in_panel: bool = False) -> Content:
    e = results.estimates
    content = {
        "status": results.status.name,
        "message": e.message[0],
        "loglike": as_json(e.loglike[0]),
        **{name: int(getattr(e, name)[0]) for name in COUNTS},
        "estimates": as_json(e.x[0]),
        "gradient": as_json(e.gradient[0]),
        "cov": triangle(e.cov[0]),
        "parameters": as_json(e.parameters[0]),
        "shrink": as_json(e.shrink[0]),
        "degenerate": bool(e.degenerate[0]),
        "decisions": results.decisions,
        "updated": results.is_updated,
        "columns": _index_content(results.labels.columns),
        "index": _index_content(results.labels.index),
        "steps": results.prep and prep_content(results.prep),
        "noise": None,
        "memory": None,
    }
    if not results.model.form.is_reduced:
        content |= {"plain": as_json(e.reduced[0]), "jacobian": as_json(e.jacobian[0])}
    if results.status != Status.BAD_DATA:
        content |= results.family.encode(results)
    if results.membership:
        content["membership"] = membership_content(results, data, in_panel)
    if data:
        content["data"] = {"y": packed(results.table.y[0]), "exog": packed(results.table.exog[0])}
    else:
        content["checks"] = results.known_checks or headline(results)
        digests = results.digests
        if results.series is not None and results.labels.index is not None:
            digests = Digests.of(np.hstack([results.table.y[0], results.table.exog[0]]))
        content["digests"] = digests and [packed(part) for part in digests]
    return content


def from_content(content: Content) -> Saved:
    """Invert `to_content`."""
    saved, described, known = content["members"], content["model"], dict[str, Any]()
    names = tuple(described["series"]), tuple(described["regressors"])
    members: list[Any]
    if catalogue := content.get("catalogue"):
        catalogue = catalogue_from(catalogue, catalogue["model"] and model_from(catalogue["model"]))
        known["pool"] = catalogue.pool
    if "models" in content:
        models = [(model_from(one), one["stderr"]) for one in content["models"]]
        each = ((one, _estimated_from([one], *models[one["model"]])) for one in saved)
        batch, members = None, [_results_from(one, own, 0, known) for one, own in each]
    else:
        batch = _estimated_from(saved, model_from(described), described["stderr"])
        if content["kind"] == "Fit":
            return _results_from(saved[0], batch, 0, known)
        members = [
            _member_from(one, batch.model, known)
            if "data" in one
            else _results_from(one, batch, i, known)
            for i, one in enumerate(saved)
        ]
    ids = [indexes.label_from(one["id"]) for one in saved]
    keys = Keys(*indexes.label_from(content.get("keys", [])))
    if population := content.get("population"):
        population = population_from(population, catalogue)
    return PanelResults(ids, members, *names, keys, batch, catalogue, population)


def _labels_from(saved: Content, model: Model, known: dict[str, "Index | None"]) -> Labels:
    texts = {key: repr(saved[key]) for key in ("columns", "index")}
    for key, text in texts.items():  # Members share the labels that are `known` from earlier ones.
        if text not in known:
            known[text] = indexes.index_from(saved[key])
    return Labels(model.series, *map(known.get, texts.values()))


def _member_from(saved: Content, model: Model, known: dict[str, Any]) -> Member:
    y = np.array(unpacked(saved["data"]["y"]), float).reshape(-1, len(model.series))
    exog = np.array(unpacked(saved["data"]["exog"]), float).reshape(len(y), len(model.regressors))
    return Member(y, exog, _labels_from(saved, model, known), model.regressors)


def _results_from(saved: Content, batch: Estimated, i: int, known: dict[str, Any]) -> Results:
    """Return the results of the member whose estimates are at position `i` of the `batch`."""
    model = batch.model
    member = _member_from(saved, model, known) if "data" in saved else None
    return Results(
        model,
        batch.estimates.take(slice(i, i + 1)),
        batch.stderr_kind,
        member.labels if member else _labels_from(saved, model, known),
        Series.of([member.y], [member.exog]) if member else None,
        known_checks=[(label, text) for label, text in saved.get("checks", [])] or None,
        decisions=tuple((label, text) for label, text in saved["decisions"]),
        is_updated=bool(saved["updated"]),
        prep=prep_from(saved["steps"]) if saved["steps"] else None,
        digests=Digests(*map(unpacked, saved["digests"])) if saved.get("digests") else None,
        membership=membership_from(saved, known.get("pool")),
        **batch.family.decode(saved, model),
    )


def _estimated_from(saved: list[Content], model: Model, kind: str | None) -> Estimated:
    e = Estimates.blank(len(saved), model, kind is not None)
    for i, one in enumerate(saved):
        e.status[i], e.message[i] = Status[one["status"]], one["message"]
        e.x[i], e.reduced[i] = one["estimates"], one.get("plain", one["estimates"])
        e.jacobian[i] = one.get("jacobian", 0)
        e.cov[i] = symmetric(one["cov"], e.cov.shape[1])
        for name in ("gradient", "loglike", "parameters", "shrink", "degenerate", *COUNTS):
            getattr(e, name)[i] = one[name]
    return Estimated(model, e, kind)
