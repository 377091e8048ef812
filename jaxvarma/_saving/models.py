"""The description of a model as JSON, and back."""

from dataclasses import asdict, replace

import numpy as np

from .._model.model import Model
from .._model.shrinkage import Diagonal, Shrinkage
from .._model.specification import specify
from .numbers import Content, plain


def model_content(model: Model) -> Content:
    """Return what `model_from` needs."""
    return {
        "series": model.series,
        "regressors": model.regressors,
        "order": model.outline.order,
        "seasonal_order": model.setting.seasonal_order,
        "mean": model.setting.mean,
        "fixed": plain(model.fixed),
        "method": model.method,
        "truncate": model.truncate,
        "shocks": "t" if model.setting.student else "normal",
        "aggregate": model.aggregate,
        "shrinkage": model.shrinkage and asdict(model.shrinkage),
    }


def model_from(content: Content) -> Model:
    """Invert `model_content`."""
    names = tuple(content["series"]), tuple(content["regressors"])
    options = {k: content[k] for k in ("seasonal_order", "mean", "method", "truncate", "shocks")}
    model = specify(*names, content["order"], **options, aggregate=content["aggregate"])
    prior = content["shrinkage"]
    return replace(
        model,
        fixed=np.array(content["fixed"], float).reshape(model.form.size),
        shrinkage=prior and _shrinkage_from(prior),
    )


def _shrinkage_from(content: Content) -> Shrinkage:
    diagonals = tuple(Diagonal(*one) for one in content["diagonals"])
    return Shrinkage(tuple(content["scales"]), tuple(content["learned"]), diagonals)
