"""The description of a model as JSON, and back."""

from dataclasses import asdict, replace

import numpy as np

from .._model.forms.base import Specification
from .._model.forms.custom import CustomForm, SavedCustom
from .._model.forms.echelon import Echelon
from .._model.forms.error_correction import ErrorCorrection
from .._model.forms.factors import Factors
from .._model.forms.varma import Orders
from .._model.model import Model
from .._model.shrinkage import Diagonal, Shrinkage
from .._model.specification import specify
from .numbers import Content, plain

_FORMS = {
    "echelon": Echelon,
    "error_correction": ErrorCorrection,
    "custom": SavedCustom,
    "factors": Factors,
}


def model_content(model: Model) -> Content:
    """Return what `model_from` needs."""
    return {
        "series": model.series,
        "regressors": model.regressors,
        "order": model.order,
        "form": _form_content(model),
        "seasonal_order": model.structure.seasons,
        "mean": model.mean,
        "fixed": plain(model.fixed),
        "method": model.method,
        "truncate": model.truncate,
        **model.structure.shocks.options,
        "aggregate": model.aggregate,
        "stationary": model.structure.stationary,
        "shrinkage": model.shrinkage and asdict(model.shrinkage),
    }


def model_from(content: Content) -> Model:
    """Invert `model_content`."""
    names = tuple(content["series"]), tuple(content["regressors"])
    keys = ("seasonal_order", "mean", "method", "truncate", "shocks", "aggregate", "volatility")
    options = {key: content[key] for key in (*keys, "stationary")}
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
