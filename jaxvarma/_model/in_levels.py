"""What `stationary=False` cannot be combined with: anything that is not linear least squares."""

from collections.abc import Iterator

import numpy as np

from .forms.varma import Orders
from .model import Model


def check_in_levels(model: Model) -> None:
    """Raise unless the model is a VAR that least squares can fit."""
    for clash in _clashes(model):
        raise ValueError(f"stationary=False does not go with {clash}")


def _clashes(model: Model) -> Iterator[str]:
    s, sigma = model.structure, model.structure.block(model.known, "sigma")
    if not isinstance(model.specification, Orders):
        yield f"{type(model.specification).__name__}: it is for a VAR, with order=(p, 0)"
    if s.seasons:
        yield "seasonal_order: raise p, or put seasonal dummies in exog"
    if s.ma_degree:
        yield "MA terms: it is for a VAR, with order=(p, 0). ErrorCorrection takes them"
    if s.every_lag:
        yield "differencing: it is for a VAR in levels, with order=(p, 0)"
    if not s.shocks.is_normal:
        yield f"{s.shocks}: it is least squares"
    if model.method == "multistep":
        yield "method='multistep': it is least squares"
    if s.aggregation:
        yield "aggregate: it starts from complete rows"
    if model.shrinkage and any(model.shrinkage.drifts):
        yield "shrink['drifts']: the intercept has no prior"
    is_free, is_diagonal = np.isnan(sigma), (sigma[~np.eye(s.m, dtype=bool)] == 0).all()
    if is_free.any() and not is_free.all() and not is_diagonal:
        yield "fixed entries in a part of sigma: hold all of it, none, or all its covariances at 0"
